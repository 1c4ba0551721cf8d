"""Each unit with those of its neighbours that can be treated, laid out for working with their probabilities."""

import copy
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import sparse

from studyrunner import limits
from studyrunner.errors import require
from studyrunner.numerics import Array
from studyrunner.plugin.data.sample import Sample

_PANEL_CELLS = 60_000


class NeighbourPanel(NamedTuple):
    """m units with up to D neighbours each.

    Attributes:
        units: Their positions, (m,).
        members: Their neighbours' positions among the eligible, (D, m), by cluster and with the unit's own cluster
            last. Padding is −1, and comes first.
    """

    units: Array
    members: Array


class Pieces(NamedTuple):
    """R parts of neighbourhoods, by unit: its neighbours in one cluster. An eligible unit has one for its own."""

    unit: Array  # (R,)
    cluster: Array  # (R,)
    is_own: Array  # (R,) booleans: whether the unit itself is an eligible member of that cluster
    members: sparse.csr_array  # (R, e), without the unit itself


class Neighbourhoods:
    """Each of n units with its neighbours among the e eligible ones. Members and clusters are numbered among those.

    Attributes:
        links: A sparse (n, e), which is 1 at each unit's neighbours.
        own: Each unit's own position among the eligible, or −1, (n,).
        own_treatment: Each unit's treatment as a whole number, (n,).
        treatment: The treatments of the eligible, (e,).
        degree: How many eligible neighbours each unit has, (n,).
        count: How many of them are treated, (n,).
        cluster: The cluster of each eligible unit, (e,). Without clusters, all are in one.
        whole_clusters: The clusters of all n units, if each unit's neighbours are the rest of its own; and else None.
    """

    def __init__(self, sample: Sample) -> None:
        eligible, self._sample = sample.can_be_treated, sample
        self.own = np.where(eligible, np.cumsum(eligible) - 1, -1)
        self.own_treatment, self.treatment = sample.treatment.astype(np.intp), sample.treatment[eligible]
        self.degree, self.count = sample.eligible_others, sample.neighbours.sum(sample.treatment).astype(np.intp)
        numbers = np.cumsum(sample.eligible_sizes > 0)[sample.clusters.of_unit[eligible]] - 1
        self.cluster = 0 * numbers if sample.is_unclustered else numbers
        self.whole_clusters = sample.clusters if sample.network is None else None

    @cached_property
    def links(self) -> sparse.csr_array:
        matrix, eligible = self._sample.links.matrix, self._sample.can_be_treated
        return matrix if eligible.all() else sparse.csr_array(matrix[:, eligible])

    def __len__(self) -> int:
        return len(self.own)

    def within(self, cluster: Array) -> "Neighbourhoods":
        """The same with other clusters for the eligible units, (e,), such as a lottery's strata."""
        regrouped = copy.copy(self)
        regrouped.cluster, regrouped.whole_clusters = cluster, None
        for by_cluster in ("panels", "pieces"):
            vars(regrouped).pop(by_cluster, None)
        return regrouped

    @property
    def can_be_counted(self) -> bool:
        """Whether no unit has too many neighbours for the whole distribution of their count."""
        return bool(self.degree.max() <= limits.COUNTED_CLUSTER)

    def require_countable(self) -> None:
        """An error unless they `can_be_counted`."""
        require(
            self.can_be_counted,
            f"Counting treated neighbours handles up to {limits.COUNTED_CLUSTER:,} of them, and one unit has "
            f"{self.degree.max():,}. Give that unit fewer neighbours.",
        )

    def of_own(self, values: Array, otherwise: float) -> Array:
        """Values for the eligible, (e, ...), as values for all units, (n, ...)."""
        if len(values) == len(self):
            return values
        every = np.full((len(self), *values.shape[1:]), otherwise, dtype=values.dtype)
        every[self.own >= 0] = values
        return every

    def within_own_cluster(self, weights: sparse.csr_array) -> sparse.csr_array:
        """Of the links' weights (n, e), those that lead from an eligible unit to another of its cluster."""
        own_cluster = np.repeat(self.of_own(self.cluster, -1), np.diff(weights.indptr))
        kept = weights.data * (self.cluster[weights.indices] == own_cluster)
        return sparse.csr_array((kept, weights.indices, weights.indptr), shape=weights.shape)

    @cached_property
    def _by_link(self) -> tuple[Array, Array]:
        """The unit and the member of every link, with a stand-in as often as it counts."""
        times = self.links.data.astype(np.intp)
        return np.repeat(np.arange(len(self)), self.degree), np.repeat(self.links.indices, times)

    @cached_property
    def panels(self) -> list[NeighbourPanel]:
        """Units of like degree side by side, so that a hub widens only its own panel."""
        self.require_countable()
        unit, member = self._by_link
        if self.cluster.max() > 0:
            cluster = self.cluster[member]
            member = member[np.lexsort([cluster, cluster == self.of_own(self.cluster, -1)[unit], unit])]
        member, ends = np.append(member, -1), np.cumsum(self.degree)
        panels, left = [], np.argsort(-self.degree, kind="stable")
        while len(left):
            width = self.degree[left[0]]
            units = left[: max(1, _PANEL_CELLS // (width + 1))]
            units = units[2 * self.degree[units] + 8 > width]
            back = np.arange(width, 0, -1)[:, None]
            panels.append(NeighbourPanel(units, member[np.where(back <= self.degree[units], ends[units] - back, -1)]))
            left = left[len(units) :]
        return panels

    @cached_property
    def pieces(self) -> Pieces:
        unit, member = self._by_link
        n_clusters, eligible = int(self.cluster.max()) + 1, np.flatnonzero(self.own >= 0)
        keys = np.concatenate([unit * n_clusters + self.cluster[member], eligible * n_clusters + self.cluster])
        distinct, piece = np.unique(keys, return_inverse=True)
        is_own = np.zeros(len(distinct), dtype=bool)
        is_own[piece[len(unit) :]] = True
        shape = (len(distinct), len(self.cluster))
        members = sparse.csr_array((np.ones(len(unit)), (piece[: len(unit)], member)), shape=shape)
        return Pieces(distinct // n_clusters, distinct % n_clusters, is_own, members)
