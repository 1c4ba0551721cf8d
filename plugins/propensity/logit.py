from studyrunner.plugin import Formula, Propensity, PropensityModel, Sample, register

from ._logistic_models import LogitModel


@register("logit")
class Logit(Propensity):
    """Logistic regression, with units treated independently."""

    formula: Formula | None = None

    def model(self, sample: Sample) -> PropensityModel:
        return LogitModel(sample, sample.design(self.formula))
