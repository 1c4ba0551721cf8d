"""Who affects whom, when that is not simply the rest of the cluster."""

import copy
from collections.abc import Mapping
from types import MappingProxyType
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from studyrunner import limits
from studyrunner.errors import require
from studyrunner.memory import require_memory
from studyrunner.numerics import Array, Clusters

_BYTES_FOR_A_LINK = 40
#: The name of the term of an exposure that has one.
ONLY_TERM = "neighbours"


class EdgeColumns(NamedTuple):
    """How to read a table of links. A column that is None is found from the headers and the values.

    `weight`, `length` and `kind` name further columns to read, which then arrive in the `listed` links of
    `units.edges`.
    """

    path: str | None
    source: str | None
    targets: tuple[str, ...] | None
    directed: bool | None  # None decides from the table
    weight: str | None = None
    length: str | None = None
    kind: str | None = None


class LinkList(NamedTuple):
    """L links, each in one direction. A pair of units may have one of each kind. All arrays are (L,).

    Attributes:
        unit: The position of the unit that each link affects.
        neighbour: The position of the unit whose treatment affects it.
        weight: Its strength, if links have any.
        length: The distance that it spans, if that is known.
        kind: The position of its kind in `kinds`, if links have kinds.
        kinds: Their names.
    """

    unit: Array
    neighbour: Array
    weight: Array | None = None
    length: Array | None = None
    kind: Array | None = None
    kinds: tuple[str, ...] = ()

    def only(self, chosen: Array) -> "LinkList":
        """Those that the booleans or the positions choose."""
        return LinkList._make(part[chosen] if isinstance(part, np.ndarray) else part for part in self)


def check_link_count(count: float, advice: str) -> None:
    """Refuse a network that is over the size limit, or that this machine cannot hold, before it is built.

    Args:
        count: About how many links it would have.
        advice: A sentence that says how to get fewer.

    Example:
        >>> from studyrunner.plugin import check_link_count
        >>> check_link_count(1e12, "Lower neighbours.distance.")
        Traceback (most recent call last):
        studyrunner.errors.StudyError: That is about 1,000,000,000,000 links, ... Lower neighbours.distance.
    """
    require(count <= limits.LINKS, f"That is about {count:,.0f} links, over the limit of {limits.LINKS:,}. {advice}")
    require_memory(_BYTES_FOR_A_LINK * count, f"About {count:,.0f} links", advice)


class Network:
    """Whose treatments can affect each of n units, and how strongly: an exposure mapping.

    A unit's exposure has E terms, and each is a weighted sum of its neighbours' treatments. Plain links are one term
    whose weights are all 1. Links with other weights, or with several terms such as rings of distance or kinds of tie,
    are refused by an estimator that does not handle "weighted_links".

    Build one with `of_links` or `of_terms`, or from a single matrix (n, n) of weights, which may be sparse.

    Attributes:
        matrix: A sparse (n, n), whose row j is 1 at every unit that can affect j, through any term and any weight.
        terms: For each term by its name, a sparse (n, n) of its links' weights.
        is_weighted: Whether there are several terms, or a weight other than 1.
        stand_ins: Whether only each unit's counts of neighbours are known. An entry of `matrix` then says for how many
            neighbours that unit stands, and is not a weight.
        spans: For each term that is a ring, the distances at which it starts and ends. A report draws slopes by them.
        listed: For `units.edges`, the links with the further columns that `EdgeColumns` asked for, if it asked for any.
    """

    spans: Mapping[str, tuple[float, float]] = MappingProxyType({})
    listed: LinkList | None = None

    def __init__(self, matrix: Any, stand_ins: bool = False) -> None:
        self.stand_ins = stand_ins
        self._hold({ONLY_TERM: matrix})

    def _hold(self, terms: Mapping[str, Any]) -> None:
        self.terms = {str(name): _as_links(matrix) for name, matrix in terms.items()}
        require(len({term.shape for term in self.terms.values()}) == 1, "A network needs terms, all of one shape.")
        self.matrix, *others = self.terms.values()
        self.is_weighted = bool(others) or not (self.stand_ins or (self.matrix.data == 1).all())
        if self.is_weighted:
            self.matrix = sum(map(abs, others), abs(self.matrix))
            self.matrix.data[:] = 1

    @classmethod
    def of_terms(cls, terms: Mapping[str, Any]) -> "Network":
        """From a matrix (n, n) of weights for each term, by its name. A weight of 0 is no link."""
        network = cls.__new__(cls)
        network.stand_ins = False
        network._hold(terms)
        return network

    @classmethod
    def of_links(
        cls, n_units: int, unit: Array, neighbour: Array, weight: Array | None = None, term: Array | None = None
    ) -> "Network":
        """From the positions at the two ends of each of L links. A link to oneself is left out.

        Args:
            n_units: How many units there are.
            unit: The position of the unit that each link affects, (L,).
            neighbour: The position of the unit whose treatment affects it, (L,). List a mutual link both ways.
            weight: Each link's weight, (L,). Without weights, a link that is repeated counts once.
            term: A label for each link's term, (L,). The terms are in the order of their sorted labels.
        """
        check_link_count(len(unit), "Give each unit fewer neighbours.")
        for name, values in {"neighbour": neighbour, "weight": weight, "term": term}.items():
            require(values is None or np.shape(values) == np.shape(unit), f"{name} must have one value for each link.")
        to_others = np.asarray(unit) != np.asarray(neighbour)

        def matrix_of(links: Array) -> sparse.csr_array:
            ends = tuple(np.asarray(end)[links].astype(np.int32) for end in (unit, neighbour))
            entries = np.ones(len(ends[0])) if weight is None else np.asarray(weight, dtype=float)[links]
            matrix = sparse.csr_array((entries, ends), shape=(n_units, n_units))
            if weight is None:
                matrix.data[:] = 1
            require(
                weight is None or matrix.nnz == len(entries),
                "Some links with weights are listed more than once in one term. List each once, with its whole weight.",
            )
            return matrix

        if term is None:
            return cls(matrix_of(to_others))
        return cls.of_terms({name: matrix_of(to_others & (np.asarray(term) == name)) for name in np.unique(term)})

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
        """For each unit, the total of values (n,) or (n, K) over its neighbours, whatever their weights."""
        return self.matrix @ np.asarray(values, dtype=float)

    @property
    def term_names(self) -> tuple[str, ...]:
        return tuple(self.terms)

    def exposure(self, values: Array) -> Array:
        """Each term's weighted total of values (n,) or (n, K) over a unit's neighbours: (n, E) or (n, E, K)."""
        return np.stack([term @ np.asarray(values, dtype=float) for term in self.terms.values()], axis=1)

    @property
    def degrees(self) -> Array:
        """How many neighbours each unit has, (n,)."""
        counts = self.sum(np.ones(self.matrix.shape[0])) if self.stand_ins else np.diff(self.matrix.indptr)
        return counts.astype(np.intp)

    @property
    def ends(self) -> tuple[Array, Array]:
        """The positions of the unit and of the neighbour, for each link."""
        return np.repeat(np.arange(self.matrix.shape[0]), np.diff(self.matrix.indptr)), self.matrix.indices

    def share_crossing(self, label: Array) -> float:
        """The share of the links whose ends differ in a label (n,)."""
        crosses = np.repeat(label, np.diff(self.matrix.indptr)) != label[self.matrix.indices]
        return float(np.count_nonzero(crosses) / max(len(crosses), 1))

    def reordered(self, order: Array) -> "Network":
        """For the units at these positions, in that order."""
        # Read again even if the order is the same, since a plugin may have put weights into the matrix of plain links.
        terms = self.terms if self.is_weighted else dict.fromkeys(self.terms, self.matrix)
        if not np.array_equal(order, np.arange(self.matrix.shape[0])):
            terms = {name: sparse.csr_array(term)[order][:, order] for name, term in terms.items()}
        reordered = copy.copy(self)
        reordered._hold(terms)
        return reordered


def _as_links(given: Any) -> sparse.csr_array:
    """As sparse numbers, without entries of 0."""
    matrix = sparse.csr_array(given, dtype=float)
    require(np.isfinite(matrix.data).all(), "Some links' weights are not finite numbers.")
    if not matrix.data.all():
        matrix = matrix.copy()
        matrix.eliminate_zeros()
    return matrix
