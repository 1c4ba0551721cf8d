"""The clustering interface."""

from abc import abstractmethod

import numpy as np

from studyrunner.numerics import Array
from studyrunner.plugin.base import Plugin
from studyrunner.plugin.sample import Units


class Clustering(Plugin):
    """Decides which units may affect each other."""

    kind = "clustering"

    @abstractmethod
    def labels(self, units: Units, rng: np.random.Generator) -> Array:
        """A whole number or text for each unit, (n,). Units with the same label form a cluster."""
