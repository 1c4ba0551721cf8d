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

    Define `labels`. It is given the `Units` in the order of the table's rows, and must form the same clusters in any
    order of them. It must not look at treatments or outcomes. `units.locations(...)` gives their coordinates.

    `studyrunner plugins check` tests that, and that the same `rng` gives the same clusters.

    Attributes:
        margin: An option of every clustering. Only the outcomes of units at least that far from every other cluster
            count.
        forms_clusters: False if it leaves every unit on its own, so that the study needs other neighbours.
    """

    kind = "clustering"
    forms_clusters: ClassVar[bool] = True
    margin: float = 0.0

    @abstractmethod
    def labels(self, units: Units, rng: np.random.Generator) -> Array:
        """A whole number or text for each unit, (n,). Units with the same label form a cluster."""
