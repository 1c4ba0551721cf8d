from typing import ClassVar, Literal

import numpy as np

from studyrunner.plugin import Description, Estimation, Inference, Sample, Uncertainty, register, require, warn

from .. import _thresholds as thresholds
from ._groups import count_in_words, groups_in_words, n_varying_parameters
from ._one_step import OneStep
from ._refits import changes_within, refit

_FEWEST_FOR_A_PARAMETER = 4


@register("jackknife")
class Jackknife(Inference):
    """Leave out one cluster, or group of them, at a time and refit the propensity, with t intervals.

    Past `exact_up_to` groups, derivatives stand in for the refits. The groups that matter most are still refitted,
    until what they show of the error left in any standard error is under `tolerance`. With None, only a group
    with over half of an estimate's weight or over 5% of the units is. With `refine`, the predictions follow an
    outcome model to second order too, which spares most refits.
    Each contrast has its own `degrees_of_freedom`, or with `clusters` all have one fewer than there are groups.
    """

    proportions: Literal["logit", "clip", "plain"] = "logit"
    exact_up_to: int = 30
    degrees_of_freedom: Literal["contrast", "clusters"] = "contrast"
    tolerance: float | None = 0.01
    refine: bool = True
    earlier: ClassVar = Inference.earlier | {"degrees_of_freedom": "clusters", "tolerance": None, "refine": False}
    handles_groups = True

    def __post_init__(self) -> None:
        super().__post_init__()
        require(self.tolerance is None or self.tolerance > 0, "tolerance must be positive, or null.")

    def uncertainty(self, estimation: Estimation, rng: np.random.Generator) -> Uncertainty:
        n = len(estimation.groups)
        parameters = n_varying_parameters(estimation)
        if n <= self.exact_up_to or (self.tolerance is not None and n < _FEWEST_FOR_A_PARAMETER * parameters):
            changes = np.empty((n, *estimation.estimate.shape))
            refit(estimation, changes, np.arange(n))
        elif self.tolerance is not None:
            changes = changes_within(self.tolerance, estimation, self.refine)
        else:
            step = OneStep(estimation)
            changes = step.first_order()
            if n < thresholds.ONE_STEP_CLUSTERS_PER_PARAMETER * parameters:
                warn(
                    f"The one-step jackknife has {count_in_words(estimation)} for {parameters} propensity parameters, "
                    f"so its intervals may be too narrow or too wide. Set inference.exact_up_to={n}."
                )
            refit(estimation, changes, np.flatnonzero(step.dominant))
        if estimation.resamples and np.isnan(changes).any():
            changes = np.where(np.isnan(changes), OneStep(estimation).first_order(), changes)
            warn(
                "Where a jackknife refit failed, one Newton step from the full fit took its place. That approximates "
                "the effect of leaving those clusters out, so the standard errors are less exact."
            )
        changes -= changes.mean(axis=0)
        changes *= np.sqrt((n - 1) / n)
        return Uncertainty(changes, n - 1, by_cluster=self.degrees_of_freedom == "contrast", direction=-1)

    def description(self) -> Description:
        return self.fitted_description(None)

    def fitted_description(self, model: Sample | None) -> Description:
        groups = groups_in_words(self, model)
        counted = groups if groups in ("clusters", "blocks") else "groups"
        degrees = "its own effective" if self.degrees_of_freedom == "contrast" else f"the {counted}' N − 1"
        where = "for all but the most influential" if self.tolerance is None else "where those were accurate enough"
        shortcut = f" (past {self.exact_up_to:,} {counted}, by derivatives {where})"
        if model is not None and len(model.groups) <= self.exact_up_to:
            shortcut = ""
        return Description(
            f"Standard errors came from the jackknife over {groups}, in which any fitted models were updated"
            f"{shortcut}, and each {100 * self.level:g}% interval from a t distribution with {degrees} degrees of "
            "freedom."
        )
