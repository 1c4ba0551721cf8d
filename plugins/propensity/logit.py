from studyrunner.plugin import Formula, Propensity, PropensityModel, Sample, register, require

from ._logistic_models import LogitModel


@register("logit")
class Logit(Propensity):
    """Logistic regression, with units treated independently.

    `penalty` is the precision of a normal prior on each standardised slope.
    """

    formula: Formula | None = None
    penalty: float = 0.0

    def __post_init__(self) -> None:
        require(self.penalty >= 0, "penalty must not be negative.")

    def model(self, sample: Sample) -> PropensityModel:
        return LogitModel(sample, self.formula, self.penalty)
