"""The clustering interface."""

from abc import abstractmethod
from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from studyrunner.numerics import Array
from studyrunner.plugin.base import Plugin
from studyrunner.plugin.data.sample import Units


@dataclass(frozen=True, kw_only=True)
class Clustering(Plugin):
    """Decides which units may affect each other.

    With a `margin`, only the outcomes of units at least that far from every other cluster count.
    """

    kind = "clustering"
    #: False if it leaves every unit on its own, so that the study needs other neighbours.
    forms_clusters: ClassVar[bool] = True
    margin: float = 0.0

    @abstractmethod
    def labels(self, units: Units, rng: np.random.Generator) -> Array:
        """A whole number or text for each unit, (n,). Units with the same label form a cluster."""
