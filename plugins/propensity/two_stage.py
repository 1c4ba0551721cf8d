import dataclasses
import math
from typing import ClassVar

import numpy as np
from scipy.special import logsumexp, xlogy

from studyrunner.plugin import (
    Array,
    Description,
    Propensity,
    PropensityModel,
    Sample,
    StudyError,
    register,
    require,
    warn,
)

from .. import _thresholds as thresholds
from .._fixed_counts import log_arrangements
from .._wording.phrases import numbers
from ._advice import TRIAL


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
        require(
            self.levels and min(self.levels) < 1 and max(self.levels) > 0,
            "levels must allow both treatments, so they cannot be all 0 or all 1.",
        )
        if (chances := self.probabilities) is not None:
            require(len(chances) == len(self.levels), "probabilities needs one number for each of the levels.")
            require(
                min(chances) > 0 and math.isclose(sum(chances), 1, abs_tol=2e-3),
                "probabilities must be positive and sum to 1.",
            )

    def model(self, sample: Sample) -> PropensityModel:
        chances = np.array(self.probabilities or [1.0] * len(self.levels))
        return _TwoStageModel(sample, np.array(self.levels), chances / chances.sum())

    def description(self) -> Description:
        chances = (
            "equal probabilities" if self.probabilities is None else f"probabilities {numbers(self.probabilities)}"
        )
        return Description(
            f"Clusters were randomised to coverage levels of {numbers(self.levels)}, with {chances}, "
            "and their units were then treated independently."
        )


class _TwoStageModel(PropensityModel):
    randomised = True

    def __init__(self, sample: Sample, levels: Array, chances: Array) -> None:
        super().__init__(sample)
        self._levels, self._chances = levels, chances

    def log_propensity(self, parameters: Array) -> Array:
        clusters = self.sample.clusters
        given_level = self._given_level(clusters.sizes[:, None], clusters.sum(self.sample.treatment)[:, None])
        return logsumexp(given_level + np.log(self._chances), axis=1)

    def _given_level(self, size: Array, treated: Array) -> Array:
        """The log probability (m, L), at each level, of one vector of treatments with so many treated (m, 1)."""
        return xlogy(treated, self._levels) + xlogy(size - treated, 1 - self._levels)

    def selection(self, parameters: Array) -> Array:
        return np.zeros(self.sample.clusters.n_units)

    def treatment_chances(self, parameters: Array) -> Array:
        return np.full(self.sample.clusters.n_units, self._levels @ self._chances)

    def fit(self) -> Array:
        impossible = self.sample.clusters.expand(~np.isfinite(self.log_propensity(self.start)))
        if impossible.any():
            raise StudyError(
                f"No level gives the treatments in {self.sample.where(impossible)}: they are impossible at each of "
                f"the probabilities of treatment listed. Check propensity.levels. {TRIAL}"
            )
        low, high = thresholds.TWO_STAGE_DISPERSION
        if not low < self._dispersion() < high:
            warn(
                "The numbers treated do not scatter about the levels as coin flips would, so two_stage gives wrong "
                f"estimates and intervals. Check propensity.levels. {TRIAL}"
            )
        return self.start

    def _dispersion(self) -> float:
        """How far the counts lie from their likeliest levels, in standard deviations of what the model expects."""
        sizes = self.sample.clusters.sizes
        treated = self.sample.clusters.sum(self.sample.treatment).astype(int)
        excess = variance = 0.0
        for size in np.unique(sizes).tolist():
            counts = np.arange(size + 1)[:, None]
            mass = np.exp(log_arrangements(np.array(size), counts) + self._given_level(size, counts)) * self._chances
            level = self._levels[mass.argmax(axis=1)]
            random = (level > 0) & (level < 1)  # the other levels leave nothing to chance
            seen = treated[sizes == size]
            if (seen := seen[random[seen]]).size:
                distance = (counts[:, 0] - size * level) ** 2 / np.where(random, size * level * (1 - level), 1)
                chance = mass.sum(axis=1) * random / (mass.sum(axis=1) @ random)
                excess += np.sum(distance[seen] - chance @ distance)
                variance += len(seen) * (chance @ (distance - chance @ distance) ** 2)
        return excess / np.sqrt(variance) if variance > 1e-9 else 0.0

    def redraw(self, parameters: Array, rng: np.random.Generator) -> Sample:
        clusters = self.sample.clusters
        level = clusters.expand(rng.choice(self._levels, len(clusters), p=self._chances))
        return dataclasses.replace(self.sample, treatment=(rng.random(len(level)) < level).astype(float))
