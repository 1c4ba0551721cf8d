"""Who affects whom, when that is not simply the rest of the cluster."""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from studyrunner import limits
from studyrunner.errors import require
from studyrunner.memory import require_memory
from studyrunner.numerics import Array, Clusters

_BYTES_FOR_A_LINK = 40


class EdgeColumns(NamedTuple):
    """How to read a table of links. A column that is None is found from the headers and the values."""

    path: str | None
    source: str | None
    targets: tuple[str, ...] | None
    directed: bool | None  # None decides from the table


def check_link_count(count: float, advice: str) -> None:
    """Refuse a network before it is built."""
    require(count <= limits.LINKS, f"That is about {count:,.0f} links, over the limit of {limits.LINKS:,}. {advice}")
    require_memory(_BYTES_FOR_A_LINK * count, f"About {count:,.0f} links", advice)


class Network:
    """The neighbours of n units. Row j of `matrix` (n, n) is 1 at the units whose treatments can affect j."""

    def __init__(self, matrix: sparse.csr_array, stand_ins: bool = False) -> None:
        self.matrix = matrix
        #: Whether only each unit's counts are known. An entry then says for how many neighbours that unit stands.
        self.stand_ins = stand_ins

    @classmethod
    def of_links(cls, n_units: int, unit: Array, neighbour: Array) -> "Network":
        """From the positions at the two ends of each link. Repeats count once, and a link to oneself not at all."""
        check_link_count(len(unit), "Give each unit fewer neighbours.")
        kept = np.asarray(unit) != np.asarray(neighbour)
        ends = tuple(np.asarray(end)[kept].astype(np.int32) for end in (unit, neighbour))
        matrix = sparse.csr_array((np.ones(len(ends[0])), ends), shape=(n_units, n_units))
        matrix.data[:] = 1
        return cls(matrix)

    @classmethod
    def within(cls, cluster: Array) -> "Network":
        """Every other unit of the same cluster, for each unit's cluster (n,), numbered from 0."""
        clusters, order = Clusters(np.bincount(cluster)), np.argsort(cluster, kind="stable")
        check_link_count(
            clusters.sizes @ (clusters.sizes - 1), "The clusters are too large to list their units' links."
        )
        unit = np.repeat(np.arange(len(cluster)), clusters.sizes[cluster])
        return cls.of_links(len(cluster), unit, order[clusters.units_of(cluster)])

    def sum(self, values: Array) -> Array:
        """For each unit, the total of values (n,) or (n, K) over its neighbours."""
        return self.matrix @ np.asarray(values, dtype=float)

    @property
    def degrees(self) -> Array:
        """How many neighbours each unit has, (n,)."""
        return self.sum(np.ones(self.matrix.shape[0])).astype(np.intp)

    @property
    def ends(self) -> tuple[Array, Array]:
        """The positions of the unit and of the neighbour, for each link."""
        return np.repeat(np.arange(self.matrix.shape[0]), np.diff(self.matrix.indptr)), self.matrix.indices

    def share_crossing(self, label: Array) -> float:
        """The share of the links whose ends differ in a label (n,)."""
        unit, neighbour = self.ends
        return float(np.count_nonzero(label[unit] != label[neighbour]) / max(len(unit), 1))

    def reordered(self, order: Array) -> "Network":
        """For the units at these positions, in that order."""
        if np.array_equal(order, np.arange(self.matrix.shape[0])):
            return self
        return Network(sparse.csr_array(self.matrix[order][:, order]), self.stand_ins)
