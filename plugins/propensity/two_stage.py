import dataclasses
import math
from typing import ClassVar

import numpy as np
from scipy.special import logsumexp, xlogy

from studyrunner.plugin import Array, Propensity, PropensityModel, Sample, register, require


@register("two_stage")
class TwoStage(Propensity):
    """A saturation trial: each cluster draws a coverage level, and its units are treated independently.

    `probabilities` are the chances of the `levels`, and equal if None.
    """

    levels: tuple[float, ...]
    probabilities: tuple[float, ...] | None = None
    example: ClassVar = {"levels": [0.0, 0.3, 0.7], "probabilities": [0.2, 0.3, 0.5]}

    def __post_init__(self) -> None:
        require(all(0 <= level <= 1 for level in self.levels), "levels must be from 0 to 1.")
        require(self.levels and min(self.levels) < 1 and max(self.levels) > 0, "levels must allow both treatments.")
        if (chances := self.probabilities) is not None:
            require(len(chances) == len(self.levels), "probabilities needs one number for each of the levels.")
            require(
                min(chances) > 0 and math.isclose(sum(chances), 1, abs_tol=2e-3),
                "probabilities must be positive and sum to 1.",
            )

    def model(self, sample: Sample) -> PropensityModel:
        chances = np.array(self.probabilities or [1.0] * len(self.levels))
        return _TwoStageModel(sample, np.array(self.levels), chances / chances.sum())


class _TwoStageModel(PropensityModel):
    def __init__(self, sample: Sample, levels: Array, chances: Array) -> None:
        super().__init__(sample)
        self._levels, self._chances = levels, chances

    def log_propensity(self, parameters: Array) -> Array:
        treated = self.sample.clusters.sum(self.sample.treatment)[:, None]
        untreated = self.sample.clusters.sizes[:, None] - treated
        given_level = xlogy(treated, self._levels) + xlogy(untreated, 1 - self._levels)
        return logsumexp(given_level + np.log(self._chances), axis=1)

    def redraw(self, parameters: Array, rng: np.random.Generator) -> Sample:
        clusters = self.sample.clusters
        level = clusters.expand(rng.choice(self._levels, len(clusters), p=self._chances))
        return dataclasses.replace(self.sample, treatment=(rng.random(len(level)) < level).astype(float))
