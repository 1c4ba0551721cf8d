"""The functions of formulas and conditions that depend on the clustering or the neighbours."""

from typing import NamedTuple

import numpy as np

from studyrunner.errors import require
from studyrunner.numerics import Array
from studyrunner.plugin import Network

BY_CLUSTER = ("cluster_size", "cluster_mean", "others_mean")


class Surroundings(NamedTuple):
    """Of n units."""

    cluster: Array  # (n,) numbered from 0
    network: Network | None = None
    #: Booleans for the table's rows, if the units are only some of them.
    rows: Array | None = None

    def evaluate(self, function: str, values: Array) -> Array:
        """One of those functions, of a value for each row. The others of a unit that has none have the mean 0."""
        if self.rows is None:
            return self._of_units(function, values)
        every = np.zeros(len(values))
        every[self.rows] = self._of_units(function, values[self.rows])
        return every

    def _of_units(self, function: str, values: Array) -> Array:
        if function == "others_mean" and self.network is not None:
            require(
                not self.network.stand_ins or self._are_alike(values),
                "others_mean needs to know who the neighbours are, and neighbours=counts does not say. Compute the "
                "neighbours' mean as a column of your table, and use that column in its place.",
            )
            return self.network.sum(values) / np.maximum(self.network.degrees, 1)
        total, size = np.bincount(self.cluster, values)[self.cluster], np.bincount(self.cluster)[self.cluster]
        if function == "others_mean":
            return (total - values) / np.maximum(size - 1, 1)
        return total / size if function == "cluster_mean" else 1.0 * size

    def _are_alike(self, values: Array) -> bool:
        """Whether all the stand-ins have one value, as they do of being eligible."""
        assert self.network is not None
        return bool(np.ptp(values[self.network.matrix.indices]) == 0)
