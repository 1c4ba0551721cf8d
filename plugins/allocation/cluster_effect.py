from collections.abc import Iterator

import numpy as np

from studyrunner.numerics import expit
from studyrunner.plugin import AllocationLaw, Array, Sample, register, require

from .._random_intercept import log_marginal
from ._logit_normal import LARGEST_SD, LogitNormalLaw, normal_rule
from .independent_logit import IndependentLogit


@register("cluster_effect")
class ClusterEffect(IndependentLogit):
    """As independent_logit, plus one normal effect on the log odds that the whole cluster shares."""

    sd: float = 1.0

    def __post_init__(self) -> None:
        require(0 <= self.sd <= LARGEST_SD, f"sd must be from 0 to {LARGEST_SD:g}.")

    def law(self, sample: Sample, predictor: Array, alpha: Array, seed: int) -> AllocationLaw:
        return _ClusterEffectLaw(sample.clusters, predictor, alpha, self.sd)


class _ClusterEffectLaw(LogitNormalLaw):
    def log_probability(self, treatment: Array) -> Array:
        return np.column_stack([log_marginal(self.clusters, treatment, x, self.sd) for x in self.location.T])

    def draw(self, rng: np.random.Generator, draws: int = 1) -> Array:
        shared = self.sd * rng.standard_normal((draws, len(self.clusters)))
        return self.draw_given(shared[:, self.clusters.of_unit], rng)

    def mixtures(self, rng: np.random.Generator) -> Iterator[tuple[Array, Array]]:
        # The number treated responds to the effect more sharply the larger the cluster is.
        nodes, mass = normal_rule(self.sd * np.sqrt(1 + min(self.clusters.sizes.max(), 200) / 4), 6.5 + self.sd)
        for location in self.location.T:
            yield expit(location[:, None] + self.sd * nodes), mass
