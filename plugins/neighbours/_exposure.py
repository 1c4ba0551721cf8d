"""The options that turn a unit's neighbours into its exposure, for every source of links."""

import math
from dataclasses import dataclass
from itertools import pairwise

import numpy as np
from scipy import sparse

from studyrunner.plugin import Array, LabelColumn, LinkList, Neighbours, Network, NumberColumn, Units, require, warn

from .._wording.phrases import joined

_MOST_TERMS = 20


@dataclass(frozen=True, kw_only=True)
class WithShare(Neighbours):
    share: bool = False

    @property
    def exposure_is_share(self) -> bool:
        return self.share


@dataclass(frozen=True, kw_only=True)
class WithDistances(WithShare):
    """For links that may have lengths, and may join clusters."""

    rings: tuple[float, ...] = ()
    decay: float | None = None
    other_clusters: bool = False

    def __post_init__(self) -> None:
        super().__post_init__()
        require(
            all(inner < outer for inner, outer in pairwise((0, *self.rings))),
            "rings must be the increasing distances at which one ring ends and the next starts, such as [5,10]. The "
            "first ring starts at 0, so leave that out.",
        )
        require(self.decay is None or self.decay > 0, "decay must be a positive distance.")

    @property
    def uses_lengths(self) -> bool:
        return bool(self.rings) or self.decay is not None

    def network_of(self, units: Units, links: LinkList, furthest: float = math.inf) -> Network:
        """Links without a length get the distance between their ends. None is longer than `furthest`."""
        if self.other_clusters:
            links = _between_clusters(units, links)
        if self.uses_lengths and links.length is None:
            links = links._replace(length=_distances(units, links))
        weight = links.weight
        if self.decay is not None:
            weight = np.exp(-np.asarray(links.length) / self.decay) * (1 if weight is None else weight)
        if not self.rings and links.kind is None:
            return Network.of_links(len(units.outcome), links.unit, links.neighbour, weight)
        return self._in_terms(units, links._replace(weight=weight), furthest)

    def _in_terms(self, units: Units, links: LinkList, furthest: float) -> Network:
        ends = [0.0, *(end for end in self.rings if end < furthest), furthest]
        spans = dict(zip(_ring_names(ends), pairwise(ends), strict=True)) if self.rings else {"": (0.0, 0.0)}
        kinds = links.kinds or ("",)
        require(
            len(kinds) * len(spans) <= _MOST_TERMS,
            f"The exposure would have {len(kinds) * len(spans):,} terms, and each needs a slope. The limit is "
            f"{_MOST_TERMS}, so use fewer rings, or fewer values in neighbours.by.",
        )
        term = np.zeros(len(links.unit), dtype=np.int8) if links.kind is None else links.kind * len(spans)
        advice = "Change neighbours.by."
        if self.rings and links.length is not None:  # a link at exactly a ring's end is inside it, despite rounding
            term = term + np.searchsorted(np.array(ends[1:-1]) * (1 + 1e-9), links.length)
            lengths = links.length[links.unit != links.neighbour]
            require(len(lengths), "No unit has a neighbour, so every ring is empty. Let the links reach further.")
            shortest, longest = float(lengths.min()), float(lengths.max())
            spans = {name: (start, end if end < math.inf else longest) for name, (start, end) in spans.items()}
            advice = f"The links are from {shortest:.3g} to {longest:.3g} long. Change neighbours.rings."
        named = {", ".join(filter(None, [kind, ring])): span for kind in kinds for ring, span in spans.items()}
        require("own" not in named, "neighbours.by has the value 'own', which names own treatment's slope. Rename it.")
        matrices = {name: _matrix(links.only(term == position), units) for position, name in enumerate(named)}
        for name, matrix in matrices.items():
            require(
                np.any(matrix @ units.can_be_treated),
                f"No link in {name!r} leads to a unit that can be treated. {advice}",
            )
        network = Network.of_terms(matrices)
        network.spans = named if self.rings else {}
        return network

    def exposure_in_words(self, weights: list[str], kinds: str | None) -> str:
        """Sentences for a methods section, each with a space before it."""
        weights = weights if self.decay is None else [*weights, f"exp(−distance / {self.decay:g})"]
        splits = [f"into rings at the distances {joined(f'{end:g}' for end in self.rings)}"] if self.rings else []
        splits += [f"by {kinds}"] if kinds else []
        return (
            " Only neighbours in other clusters counted." * self.other_clusters
            + f" A link's weight was {' times '.join(weights)}." * bool(weights)
            + f" We divided the links {' and '.join(splits)}." * bool(splits)
        )


@dataclass(frozen=True, kw_only=True)
class OnAMap(WithDistances):
    """For links that follow from the units' places. Their weights and kinds are those of the neighbour."""

    weight: NumberColumn | None = None
    by: LabelColumn | None = None

    def of_pairs(self, units: Units, unit: Array, neighbour: Array, furthest: float = math.inf) -> Network:
        links = LinkList(unit, neighbour)
        if self.weight is not None:
            links = links._replace(weight=sizes_of(units, self.weight)[neighbour])
        if self.by is not None:
            kinds, kind = np.unique(units.columns[self.by][units.can_be_treated], return_inverse=True)
            of_unit = np.zeros(len(units.outcome), dtype=np.intp)
            of_unit[units.can_be_treated] = kind
            links = links._replace(
                kind=of_unit[neighbour],
                kinds=tuple(f"{self.by}={value}".removesuffix(".0") for value in kinds.tolist()),
            )
        return self.network_of(units, links, furthest)

    def options_in_words(self) -> str:
        weights = [f"the neighbour's {self.weight}"] if self.weight else []
        return self.exposure_in_words(weights, self.by and f"the neighbour's {self.by}")


def ends_of_links(units: Units) -> tuple[Array, Array]:
    """The positions of the units that may have neighbours, and of those that may be one."""
    if units.has_outcomes_elsewhere:
        return np.flatnonzero(~units.can_be_treated), np.flatnonzero(units.can_be_treated)
    return (np.arange(len(units.outcome)),) * 2


def sizes_of(units: Units, column: str) -> Array:
    """How much each unit emits, (n,)."""
    sizes = units.columns[column]
    require(
        sizes.min() >= 0,
        f"{column!r} says how much each unit counts as a neighbour, and is negative in {units.where(sizes < 0)}. "
        "Correct it.",
    )
    return sizes


def _between_clusters(units: Units, links: LinkList) -> LinkList:
    cluster = np.asarray(units.cluster_labels)
    require(
        len(np.unique(cluster)) < len(cluster),
        "neighbours.other_clusters keeps the links between clusters, and there are no clusters. Set data.cluster and "
        "clustering=column, or remove it.",
    )
    treated, size = np.bincount(cluster, units.treatment), np.bincount(cluster)
    if np.any((treated > 0) & (treated < size)) and not units.has_outcomes_elsewhere:
        warn(
            "Only links between clusters count, yet some clusters have both treated and untreated units. So the "
            "effects leave out any spillover within a cluster, or put it down to a unit's own treatment, and are "
            "biased if there is any. To count it, remove neighbours.other_clusters."
        )
    links = links.only(cluster[links.unit] != cluster[links.neighbour])
    require(
        len(links.unit), "No link joins two clusters. Remove neighbours.other_clusters, or let links reach further."
    )
    return links


def _distances(units: Units, links: LinkList) -> Array:
    coordinates = units.locations("neighbours.rings or neighbours.decay, without neighbours.length,")
    squares = sum((axis[links.unit] - axis[links.neighbour]) ** 2 for axis in coordinates.points.T)
    return coordinates.along_surface(np.sqrt(squares))


def _ring_names(ends: list[float]) -> list[str]:
    return [f"{start:g} to {end:g}" if end < math.inf else f"over {start:g}" for start, end in pairwise(ends)]


def _matrix(links: LinkList, units: Units) -> sparse.csr_array:
    return next(iter(Network.of_links(len(units.outcome), links.unit, links.neighbour, links.weight).terms.values()))
