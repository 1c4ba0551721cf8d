from typing import Literal

import numpy as np

from studyrunner.plugin import Description, Estimation, Inference, Sample, Uncertainty, register, require, warn

from .. import _thresholds as thresholds
from ._groups import count_in_words, groups_in_words, n_varying_parameters
from ._propensity_effect import ScaledFit, propensity_effect


@register("sandwich")
class Sandwich(Inference):
    """The paper's large-sample variance, with normal intervals. Too narrow unless clusters are many."""

    information: Literal["outer_product", "hessian"] = "outer_product"
    handles_groups = True

    def uncertainty(self, estimation: Estimation, rng: np.random.Generator) -> Uncertainty:
        groups = estimation.groups
        parameters = n_varying_parameters(estimation)
        sizes = f"The sandwich has {count_in_words(estimation)} for {parameters} propensity parameters"
        require(
            parameters < len(groups),
            f"{sizes}, and needs more than it has parameters to estimate their covariance. Use inference=jackknife.",
        )
        fewest = max(thresholds.SANDWICH_CLUSTERS_PER_PARAMETER * parameters, thresholds.SANDWICH_FEWEST_CLUSTERS)
        if len(groups) < fewest:
            warn(f"{sizes}, so its intervals are likely to be too narrow. Use inference=jackknife.")
        linear = estimation.linearize()
        if not parameters:
            return Uncertainty(groups.sum(linear.by_count), direction=1)
        fit = ScaledFit(estimation, outer_product=self.information != "hessian")
        return Uncertainty(groups.sum(linear.by_count + propensity_effect(fit, linear)), direction=1)

    def description(self) -> Description:
        return self.fitted_description(None)

    def fitted_description(self, model: Sample | None) -> Description:
        return Description(
            f"Standard errors came from the sandwich variance over {groups_in_words(self, model)}, which allows for "
            f"the estimation of any fitted models, and {100 * self.level:g}% intervals from the normal distribution."
        )
