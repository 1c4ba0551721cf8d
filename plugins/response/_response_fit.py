"""The logistic regression of having responded, among a target's units."""

from collections.abc import Sequence

import numpy as np
from scipy.special import chdtrc

from studyrunner.numerics import expit, softplus
from studyrunner.plugin import Covariates, Sample, require

from .. import _thresholds as thresholds
from .._regression.exposure import ExposureDesign, named_columns
from .._regression.glm import LOGIT, fit_glm, logistic_information
from .._terms.of_loss import units_lost_or_kept
from .._terms.of_the_design import further_terms
from .._terms.of_the_units import UnitTerms
from .._terms.term import Term, columns_by_name, factors_of

_LEVEL_WITHOUT_ALL_TERMS = 0.01


class ResponseFit:
    """On the covariates, and those of the terms that they do not span: a formula may well repeat the design."""

    def __init__(self, sample: Sample, covariates: Covariates, terms: Sequence[Term]) -> None:
        self._sample, self._covariates, self._terms = sample, covariates, terms
        self.asked = sample.target_weight > 0
        self.responded = 1.0 * (sample.outcome_weight > 0)[self.asked]
        columns, no_exposure = columns_by_name(terms, factors_of(sample)), named_columns(len(self.asked), {})
        self.design = ExposureDesign(sample, no_exposure, covariates, self.asked, "response model", columns)
        self.matrix = self.design.basis.matrix
        ones = np.ones(len(self.matrix))
        self.optimum = fit_glm(LOGIT, self.matrix, self.responded, ones, np.zeros(self.matrix.shape[1]))
        require(self.optimum.converged, "The response model did not converge. Give it fewer terms in response.formula.")
        self.fitted = expit(self.matrix @ self.optimum.parameters)

    def with_terms(self, further: Sequence[Term]) -> "ResponseFit":
        return ResponseFit(self._sample, self._covariates, [*self._terms, *further]) if further else self


def with_design_terms_by_aic(sample: Sample, covariates: Covariates, fit: ResponseFit) -> ResponseFit:
    """The choice of all_terms=false, which takes units as independent. Stored results need it to reproduce."""
    if units_lost_or_kept(sample) < thresholds.FEWEST_LOST_TO_TEST:
        return fit
    candidates = [*further_terms(sample), *UnitTerms(sample, covariates).sampling_weight]
    while wider := [fit.with_terms([term]) for term in candidates if _needs(fit, term)]:
        if _aic(best := min(wider, key=_aic)) >= _aic(fit):
            break
        fit = best
    return fit


def _aic(fit: ResponseFit) -> float:
    log_odds = fit.matrix @ fit.optimum.parameters
    return float(2 * (fit.matrix.shape[1] + np.sum(softplus(log_odds) - fit.responded * log_odds)))


def _needs(fit: ResponseFit, term: Term) -> bool:
    """By a score test."""
    columns, size = term.values[fit.asked] - term.values[fit.asked].mean(axis=0), fit.matrix.shape[1]
    information = logistic_information(np.hstack([fit.matrix, columns]), fit.fitted, np.ones(len(columns)))
    shared, known = information[size:, :size], np.linalg.pinv(information[:size, :size], 1e-12, hermitian=True)
    variance, axes = np.linalg.eigh(information[size:, size:] - shared @ known @ shared.T)
    new = variance > 1e-8 * len(columns)  # the directions that the fit does not span already
    score = ((fit.responded - fit.fitted) @ columns @ axes)[new]
    return bool(new.any() and chdtrc(new.sum(), np.sum(score**2 / variance[new])) < _LEVEL_WITHOUT_ALL_TERMS)
