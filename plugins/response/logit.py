import numpy as np
from scipy.special import chdtrc

from studyrunner.numerics import expit, softplus
from studyrunner.plugin import (
    Array,
    Covariates,
    Description,
    Formula,
    Response,
    ResponseModel,
    Sample,
    register,
    require,
    warn,
)

from .. import _thresholds as thresholds
from .._regression.exposure import ExposureDesign, named_columns
from .._regression.leverage import leverage
from .._regression.logistic import fit_logistic, logistic_information, separating_terms
from .._wording.phrases import fitted_terms, terms
from ._design_terms import Terms, candidate_terms, usual_terms
from .censoring import Censoring

#: A further term enters if a score test finds it at this level, and there are so many of both kinds of unit to test on.
_LEVEL, _FEWEST_TO_TEST = 0.01, 10


@register("logit")
class LogitResponse(Response):
    """Responders are weighted by a logistic model of response on treatments, the design and covariates.

    `formula` replaces the covariates in this model only.
    """

    formula: Formula | None = None

    def model(self, sample: Sample) -> ResponseModel:
        return _LogitResponseModel(sample, sample.design(self.formula))

    def for_censoring(self) -> Response:
        return Censoring(formula=self.formula)

    def description(self) -> Description:
        return _described(f"own treatment, the share of others treated, the design and {terms(self.formula)}")

    def fitted_description(self, model: ResponseModel) -> Description:
        assert isinstance(model, _LogitResponseModel)
        return _described(fitted_terms(model.design.other_terms, model.design.covariate_terms))


def _described(inputs: str) -> Description:
    return Description(
        f"We weighted the responders by their inverse probability of response, from a logistic regression on {inputs}."
    )


class _Fit:
    """The regression of having responded on some terms, among the target's units."""

    def __init__(self, sample: Sample, covariates: Covariates, design_terms: Terms) -> None:
        self._sample = sample
        self._covariates = covariates
        self._design_terms = design_terms
        self.asked = sample.target_weight > 0
        self.responded = 1.0 * (sample.outcome_weight > 0)[self.asked]
        treatment = Covariates(sample.treatment[:, None], ("own treatment",))
        self.design = ExposureDesign(sample, treatment, covariates, self.asked, "response model", design_terms)
        self.matrix = self.design.basis.matrix
        ones = np.ones(len(self.matrix))
        self.optimum = fit_logistic(self.matrix, self.responded, ones, np.zeros(self.matrix.shape[1]))
        require(self.optimum.converged, "The response model did not converge. Give it fewer terms in response.formula.")
        self.fitted = expit(self.matrix @ self.optimum.parameters)

    def with_terms(self, further: Terms) -> "_Fit":
        return _Fit(self._sample, self._covariates, self._design_terms | further)

    @property
    def aic(self) -> float:
        log_odds = self.matrix @ self.optimum.parameters
        return 2 * (self.matrix.shape[1] + np.sum(softplus(log_odds) - self.responded * log_odds))

    def needs(self, further: Terms) -> bool:
        """Whether a score test finds that response depends on these terms too."""
        columns = named_columns(len(self.asked), further).values[self.asked]
        columns -= columns.mean(axis=0)
        size = self.matrix.shape[1]
        information = logistic_information(np.hstack([self.matrix, columns]), self.fitted, np.ones(len(columns)))
        shared = information[size:, :size]
        known = np.linalg.pinv(information[:size, :size], 1e-12, hermitian=True)
        variance, axes = np.linalg.eigh(information[size:, size:] - shared @ known @ shared.T)
        new = variance > 1e-8 * len(columns)  # the directions that the fit does not span already
        score = ((self.responded - self.fitted) @ columns @ axes)[new]
        return bool(new.any() and chdtrc(new.sum(), np.sum(score**2 / variance[new])) < _LEVEL)


def _chosen_fit(sample: Sample, covariates: Covariates) -> _Fit:
    """With the usual terms, and then one at a time the best of the further ones that it needs."""
    fit = _Fit(sample, covariates, usual_terms(sample))
    if min(fit.responded.sum(), (1 - fit.responded).sum()) < _FEWEST_TO_TEST:
        return fit
    candidates = list(candidate_terms(sample))
    while wider := [fit.with_terms(further) for further in candidates if fit.needs(further)]:
        best = min(wider, key=lambda candidate: candidate.aic)
        if best.aic >= fit.aic:
            break
        fit = best
    return fit


def _warn_of_extremes(fit: _Fit) -> None:
    if unheard := np.count_nonzero(fit.fitted < thresholds.NO_RESPONSE):
        terms = ", ".join(separating_terms(fit.design.basis, fit.optimum, fit.fitted >= 0)) or "the covariates"
        warn(
            f"No outcome is observed for {unheard:,} units that {terms} sets apart, so the estimates do not speak "
            "for them. Fill in any values that are known. If a baseline covariate or a block sets them apart, "
            "leave them out of data.target."
        )
    elif (least := fit.fitted[fit.responded > 0].min()) < thresholds.RARE_RESPONSE * fit.fitted.mean():
        warn(
            f"One responder stands for {1 / least:,.0f} units in the response model, against "
            f"{1 / fit.fitted.mean():.3g} on average. Check the rarest responders' covariates."
        )


class _LogitResponseModel(ResponseModel):
    def __init__(self, sample: Sample, covariates: Covariates) -> None:
        fit = _chosen_fit(sample, covariates)
        _warn_of_extremes(fit)
        super().__init__(sample, fit.optimum.parameters)
        self.design = fit.design
        self._fit = fit

    def probability(self, parameters: Array) -> Array:
        return expit(self.design.matrix @ parameters)

    def refit(self, counts: Array) -> Array:
        weight = self.sample.clusters.expand(counts)[self._fit.asked]
        optimum = fit_logistic(self._fit.matrix, self._fit.responded, weight, self.parameters)
        require(optimum.converged, "The response model did not converge.")
        return optimum.parameters

    def influence(self) -> Array:
        fitted = self.probability(self.parameters)[self._fit.asked]
        residual = np.zeros(len(self._fit.asked))
        residual[self._fit.asked] = self._fit.responded - fitted
        scores = self.sample.clusters.sum(self.design.matrix * residual[:, None])
        information = logistic_information(self._fit.matrix, fitted, np.ones(len(fitted)))
        return scores @ np.linalg.pinv(information, 1e-12, hermitian=True)

    def fit_leverage(self) -> Array:
        p = self.probability(self.parameters)
        asked = self._fit.asked
        residual = asked * ((self.sample.outcome_weight > 0) - p)
        return leverage(self.sample.clusters, self.design.matrix, asked * p * (1 - p), residual)
