import dataclasses
from collections.abc import Iterator

import numpy as np

from studyrunner.numerics import expit
from studyrunner.plugin import (
    Allocation,
    AllocationLaw,
    Array,
    Description,
    FittedPropensity,
    Sample,
    register,
    require,
    warn,
)

from .._mixed_logit.random_intercept import log_marginal
from ._logit_normal import LARGEST_SD, LogitNormalLaw, normal_rule
from .independent_logit import IndependentLogit


@register("cluster_effect")
class ClusterEffect(IndependentLogit):
    """As independent_logit, plus one normal effect on the log odds that the whole cluster shares.

    `sd=None` takes the sd of the propensity's random intercept.
    """

    sd: float | None = 1.0

    def __post_init__(self) -> None:
        require(self.sd is None or 0 <= self.sd <= LARGEST_SD, f"sd must be from 0 to {LARGEST_SD:g}, or null.")

    def with_propensity(self, propensity: FittedPropensity) -> Allocation:
        if self.sd is not None:
            return self
        sd = propensity.summary.sd
        require(
            sd <= LARGEST_SD,
            f"allocation.sd=null takes the propensity's sd, {sd:.3g}, which is over {LARGEST_SD:g}. "
            "Give a number up to that.",
        )
        if sd == 0:
            warn(
                "allocation.sd=null takes the propensity's sd, which is 0, so the allocation is independent: it does "
                "not correlate the treatments within a cluster. For correlated treatments, set allocation.sd to a "
                "positive number."
            )
        return dataclasses.replace(self, sd=sd)

    def _effect(self) -> str:
        spread = (
            "the fitted random intercept's standard deviation" if self.sd is None else f"standard deviation {self.sd:g}"
        )
        return f"a normal effect on the log odds, with {spread}"

    def law(self, sample: Sample, predictor: Array, alpha: Array, seed: int) -> AllocationLaw:
        assert self.sd is not None
        return _ClusterEffectLaw(sample.clusters, predictor, alpha, self.sd)

    def description(self) -> Description:
        return self.fitted_description(None)

    def fitted_description(self, model: Sample | None) -> Description:
        whose = "all" if model is not None and model.is_unclustered else "a cluster's"
        return Description(f"In the counterfactual, {self._log_odds(model)}; {whose} units share {self._effect()}.")


class _ClusterEffectLaw(LogitNormalLaw):
    has_exact_mixtures = True

    def log_probability(self, treatment: Array) -> Array:
        return np.column_stack([log_marginal(self.clusters, treatment, column, self.sd) for column in self.location.T])

    def selection(self) -> Array:
        return self.location

    def draw(self, rng: np.random.Generator, draws: int = 1) -> Array:
        shared = self.sd * rng.standard_normal((draws, len(self.clusters)))
        return self.draw_given(shared[:, self.clusters.of_unit], rng)

    def mixtures(self, rng: np.random.Generator) -> Iterator[tuple[Array, Array]]:
        # The number treated responds to the effect more sharply the larger the cluster is.
        nodes, mass = normal_rule(self.sd * np.sqrt(1 + min(self.clusters.sizes.max(), 200) / 4), 6.5 + self.sd)
        for location in self.location.T:
            yield expit(location[:, None] + self.sd * nodes), mass
