from studyrunner.plugin import Description, PropensityModel, PropensitySummary, Sample, register, require

from ._mixed_logit_model import MixedLogitModel
from .logit import Logit


@register("mixed_logit")
class MixedLogit(Logit):
    """Logistic regression with a normal random intercept for each cluster.

    `quadrature_points=1` fits by the Laplace approximation, as lme4::glmer does by default.
    None uses as many adaptive points as the sd calls for.
    """

    quadrature_points: int | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        points = self.quadrature_points
        require(points is None or 1 <= points <= 200, "quadrature_points must be from 1 to 200, or null.")

    def _regression(self, fit: PropensitySummary | None = None) -> str:
        rules = {None: "adaptive quadrature", 1: "the Laplace approximation"}
        rule = rules.get(self.quadrature_points, f"{self.quadrature_points}-point adaptive quadrature")
        return f"{super()._regression(fit)}, with a normal random intercept for each cluster, fitted by {rule}"

    def model(self, sample: Sample) -> PropensityModel:
        return MixedLogitModel(sample, self.formula, self.penalty, self.quadrature_points)

    def description(self) -> Description:
        return self.fitted_description(None)

    def fitted_description(self, model: PropensitySummary | None) -> Description:
        return Description(f"We modelled treatment by {self._regression(model)}.")
