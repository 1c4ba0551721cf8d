"""A trial without clusters, in which a set number of all the units were treated at random."""

import dataclasses

import numpy as np

from studyrunner.plugin import (
    Array,
    Dependence,
    NeighbourhoodLaw,
    Neighbourhoods,
    PropensityModel,
    PropensitySummary,
    Sample,
)

from .._fixed_count_law import ArmDraw, FixedCountLaw
from .._fixed_counts import log_arrangements


class SetNumberModel(PropensityModel):
    randomised = True

    def __init__(self, sample: Sample) -> None:
        super().__init__(sample)
        self._size, self._treated = np.array([len(sample.treatment)]), np.array([sample.treatment.sum()])

    def log_propensity(self, parameters: Array) -> Array:
        """Each unit has an equal part of it."""
        return np.repeat(-log_arrangements(self._size, self._treated) / self._size, self._size)

    def treatment_chances(self, parameters: Array) -> Array:
        return np.full(len(self.sample.treatment), self.sample.treatment.mean())

    def dependence(self) -> Dependence:
        size = len(self.sample.treatment)
        return Dependence(np.arange(size), np.zeros(size, dtype=np.intp))

    def neighbourhood_law(self, parameters: Array, hoods: Neighbourhoods) -> NeighbourhoodLaw:
        return FixedCountLaw(self._size, self._treated[:, None], ArmDraw.certain(1))

    def summary(self, parameters: Array) -> PropensitySummary:
        return PropensitySummary(arms=np.repeat(np.round(self._treated / self._size, 12), self._size))

    def redraw(self, parameters: Array, rng: np.random.Generator) -> Sample:
        return dataclasses.replace(self.sample, treatment=rng.permutation(self.sample.treatment))
