from typing import ClassVar

import numpy as np

from studyrunner.numerics import expit
from studyrunner.plugin import Array, Description, Formula, Response, ResponseModel, Sample, register, require, warn

from .. import _thresholds as thresholds
from .._regression.glm import LOGIT, fit_glm, logistic_information, separating_terms
from .._regression.leverage import leverage
from .._terms.of_loss import terms_of_loss
from .._terms.of_the_design import exposure_terms
from .._terms.screen import Regression
from .._wording.phrases import fitted_terms, terms
from ._response_fit import ResponseFit, with_design_terms_by_aic
from .censoring import Censoring


@register("logit")
class LogitResponse(Response):
    """Responders are weighted by a logistic model of response on treatments, the design and covariates.

    `formula` replaces the covariates in this model only. With `all_terms`, it gains any term of the catalogue that
    the data call for, such as a covariate's product with treatment. Without, it gains only those of the design.
    """

    formula: Formula | None = None
    all_terms: bool = True
    earlier: ClassVar = {"all_terms": False}
    # A resample keeps the whole sample's terms, where a fit to copied clusters would choose its own.
    example: ClassVar = {"all_terms": False}

    def model(self, sample: Sample) -> ResponseModel:
        covariates, asked = sample.design(self.formula), 1.0 * (sample.target_weight > 0)
        fit = ResponseFit(sample, covariates, exposure_terms(sample))
        if not self.all_terms:
            return _LogitResponseModel(sample, with_design_terms_by_aic(sample, covariates, fit))
        regression = Regression(1.0 * (sample.outcome_weight > 0), fit.design.matrix, asked, LOGIT)
        return _LogitResponseModel(sample, fit.with_terms(terms_of_loss(sample, covariates, regression, "response")))

    def for_censoring(self) -> Response:
        return Censoring(formula=self.formula, all_terms=self.all_terms)

    def description(self) -> Description:
        return _described(f"own treatment, the share of others treated, the design and {terms(self.formula)}")

    def fitted_description(self, model: ResponseModel) -> Description:
        assert isinstance(model, _LogitResponseModel)
        return _described(fitted_terms(model.design.other_terms, model.design.covariate_terms))


def _described(inputs: str) -> Description:
    return Description(
        f"We weighted the responders by their inverse probability of response, from a logistic regression on {inputs}."
    )


def _warn_of_extremes(fit: ResponseFit) -> None:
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
            f"{1 / fit.fitted.mean():.3g} on average, so the estimates lean heavily on its outcome. Check for errors "
            "in the covariates of the responders who were least likely to respond."
        )


class _LogitResponseModel(ResponseModel):
    def __init__(self, sample: Sample, fit: ResponseFit) -> None:
        _warn_of_extremes(fit)
        super().__init__(sample, fit.optimum.parameters)
        self.design = fit.design
        self._fit = fit

    def probability(self, parameters: Array) -> Array:
        return expit(self.design.matrix @ parameters)

    def refit(self, counts: Array) -> Array:
        weight = self.sample.clusters.expand(counts)[self._fit.asked]
        optimum = fit_glm(LOGIT, self._fit.matrix, self._fit.responded, weight, self.parameters)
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
