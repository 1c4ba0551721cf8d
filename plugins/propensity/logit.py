from studyrunner.plugin import Description, Formula, Propensity, PropensityModel, Sample, register, require

from .._wording.phrases import terms
from ._logit_model import LogitModel


@register("logit")
class Logit(Propensity):
    """Logistic regression, with units treated independently.

    `penalty` is the precision of a normal prior on each standardised slope.
    """

    formula: Formula | None = None
    penalty: float = 0.0

    def __post_init__(self) -> None:
        require(self.penalty >= 0, "penalty must not be negative.")

    def _prior_in_words(self) -> str:
        return f" (with a normal prior of precision {self.penalty:g} on each standardised slope)" * bool(self.penalty)

    def _regression(self) -> str:
        return f"logistic regression on {terms(self.formula)}{self._prior_in_words()}"

    def model(self, sample: Sample) -> PropensityModel:
        return LogitModel(sample, self.formula, self.penalty)

    def description(self) -> Description:
        return Description(f"We modelled each unit's treatment, independently of the others', by {self._regression()}.")
