from studyrunner.plugin import (
    Description,
    Formula,
    PropensityModel,
    PropensitySummary,
    Sample,
    register,
    require,
)

from .._wording.phrases import terms
from ._logit_model import LogitModel
from ._with_formula import PropensityWithFormula


@register("logit")
class Logit(PropensityWithFormula):
    """Logistic regression, with units treated independently.

    `penalty` is the precision of a normal prior on each standardised slope.
    """

    formula: Formula | None = None
    penalty: float = 0.0

    def __post_init__(self) -> None:
        require(self.penalty >= 0, "penalty must not be negative.")

    def _prior_in_words(self) -> str:
        return f" (with a normal prior of precision {self.penalty:g} on each standardised slope)" * bool(self.penalty)

    def _regression(self, fit: PropensitySummary | None = None) -> str:
        if fit is not None and fit.covariates is not None and not fit.covariates.terms:
            return "logistic regression without covariates"
        return f"logistic regression on {terms(self.formula)}{self._prior_in_words()}"

    def model(self, sample: Sample) -> PropensityModel:
        return LogitModel(sample, self.formula, self.penalty)

    def description(self) -> Description:
        return self.fitted_description(None)

    def fitted_description(self, model: PropensitySummary | None) -> Description:
        regression = self._regression(model)
        return Description(f"We modelled each unit's treatment, independently of the others', by {regression}.")
