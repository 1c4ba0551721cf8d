import numpy as np

from studyrunner.numerics import expit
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

from .._exposure_regression import ExposureDesign
from .._leverage import leverage
from .._logistic_regression import fit_logistic, logistic_information, separating_terms
from .._phrases import terms

_RARE = 0.05  # of the mean response rate


@register("logit")
class LogitResponse(Response):
    """Responders are weighted by a logistic model of response on own treatment, the share of others and covariates.

    `formula` replaces the covariates in this model only.
    """

    formula: Formula | None = None

    def model(self, sample: Sample) -> ResponseModel:
        return _LogitResponseModel(sample, sample.design(self.formula))

    def description(self) -> Description:
        return Description(
            "We weighted the responders by their inverse probability of response, from a logistic regression on own "
            f"treatment, the share of others treated and {terms(self.formula)}."
        )


class _LogitResponseModel(ResponseModel):
    def __init__(self, sample: Sample, covariates: Covariates) -> None:
        self._asked = sample.target_weight > 0
        exposure = Covariates(
            np.column_stack([sample.treatment, sample.share_of_others]), ("own treatment", "share of others treated")
        )
        self._design = ExposureDesign(sample, exposure, covariates, self._asked, "response model")
        self._matrix = self._design.basis.matrix
        self._responded = 1.0 * (sample.outcome_weight > 0)[self._asked]
        optimum = fit_logistic(
            self._matrix, self._responded, np.ones(len(self._matrix)), np.zeros(self._matrix.shape[1])
        )
        require(optimum.converged, "The response model did not converge. Give it fewer terms with response.formula.")
        super().__init__(sample, optimum.parameters)
        fitted = expit(self._matrix @ self.parameters)
        if unheard := np.count_nonzero(fitted < 1e-6):
            terms = ", ".join(separating_terms(self._design.basis, optimum, fitted >= 0)) or "the covariates"
            warn(
                f"No outcome is observed for {unheard:,} units that {terms} sets apart, so the estimates do not speak "
                "for them. Fill in any values that are known. If a baseline covariate sets them apart, leave them "
                "out of data.target, or compare with response.formula=1."
            )
        elif (least := fitted[self._responded > 0].min()) < _RARE * fitted.mean():
            warn(
                f"One responder stands for {1 / least:,.0f} units in the response model, against "
                f"{1 / fitted.mean():.3g} on average. Compare with fewer terms in response.formula."
            )

    def probability(self, parameters: Array) -> Array:
        return expit(self._design.matrix @ parameters)

    def refit(self, counts: Array) -> Array:
        weight = self.sample.clusters.expand(counts)[self._asked]
        optimum = fit_logistic(self._matrix, self._responded, weight, self.parameters)
        require(optimum.converged, "The response model did not converge.")
        return optimum.parameters

    def influence(self) -> Array:
        fitted, residual = self.probability(self.parameters)[self._asked], np.zeros(len(self._asked))
        residual[self._asked] = self._responded - fitted
        scores = self.sample.clusters.sum(self._design.matrix * residual[:, None])
        information = logistic_information(self._matrix, fitted, np.ones(len(fitted)))
        return scores @ np.linalg.pinv(information, 1e-12, hermitian=True)

    def fit_leverage(self) -> Array:
        p, asked = self.probability(self.parameters), self._asked
        residual = asked * ((self.sample.outcome_weight > 0) - p)
        return leverage(self.sample.clusters, self._design.matrix, asked * p * (1 - p), residual)
