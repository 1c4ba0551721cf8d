"""Checked data, as plugins receive it."""

import dataclasses
import itertools
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, Self

import numpy as np

from studyrunner.consoles import quoted
from studyrunner.errors import StudyError, listing, require, rows_named, unknown
from studyrunner.memory import require_memory
from studyrunner.messages import warn
from studyrunner.numerics import Array, Clusters
from studyrunner.plugin.data.assignment import Assignment, taking_arm_and_block
from studyrunner.plugin.data.follow_up import FollowUp
from studyrunner.plugin.data.labels import Labels
from studyrunner.plugin.data.network import Network
from studyrunner.plugin.data.structure import ClusterMates, Groups

_EARTH_RADIUS_KM = 6371.0


@dataclass(frozen=True, eq=False)
class Covariates:
    """Numeric columns (n, p) and their names. Categories are dummy-coded, and there is no intercept."""

    values: Array
    terms: tuple[str, ...]

    def __getitem__(self, units: Array | slice) -> "Covariates":
        return Covariates(self.values[units], self.terms)

    def only(self, columns: Array) -> "Covariates":
        """The columns that the booleans (p,) choose."""
        return Covariates(self.values[:, columns], tuple(itertools.compress(self.terms, columns)))

    def arrange(self, coefficients: Mapping[str, float] | Sequence[float], key: str) -> Array:
        """Coefficients given by term (0 where left out) or in order, as (p,). Errors name the option `key`."""
        if isinstance(coefficients, Mapping):
            for name in coefficients.keys() - set(self.terms):
                raise unknown(f"term in {key}:", name, self.terms)
            return np.array([coefficients.get(term, 0.0) for term in self.terms])
        require(
            len(coefficients) == len(self.terms),
            f"{key} needs one slope for each of the {len(self.terms)} terms ({listing(self.terms)}), "
            f"and has {len(coefficients)}.",
        )
        return np.array(coefficients, dtype=float)


@dataclass(frozen=True, eq=False)
class Coordinates:
    """Locations (n, 2): longitude and latitude in degrees if `geographic`, else planar x and y."""

    values: Array
    geographic: bool

    def __getitem__(self, units: Array | slice) -> "Coordinates":
        return Coordinates(self.values[units], self.geographic)

    @property
    def points(self) -> Array:
        """Cartesian points: x and y as given, or (n, 3) in km on the sphere, so that distances are chords."""
        if not self.geographic:
            return self.values
        longitude, latitude = np.radians(self.values).T
        ring = np.cos(latitude)
        return _EARTH_RADIUS_KM * np.column_stack(
            [ring * np.cos(longitude), ring * np.sin(longitude), np.sin(latitude)]
        )

    def distances(self) -> Array:
        """Planar or great-circle (km) distances between all pairs, in SciPy's condensed order."""
        from scipy.spatial.distance import pdist

        size = len(self.values)  # each pair takes 8 bytes, and a clustering makes a copy
        require_memory(8 * size**2, f"The distances between all {size:,} units", "Use clustering=kmeans.")
        return self.along_surface(pdist(self.points))

    def straight(self, distance: float) -> float:
        """A planar or great-circle distance as one between `points`."""
        if not self.geographic:
            return distance
        return float(2 * _EARTH_RADIUS_KM * np.sin(min(distance / (2 * _EARTH_RADIUS_KM), np.pi / 2)))

    def with_slack(self, distance: Array | float) -> Array:
        """A distance between `points`, widened by what rounding can leave in one. That grows with the coordinates."""
        largest = _EARTH_RADIUS_KM if self.geographic else np.abs(self.values).max()
        return np.asarray(distance) * (1 + 1e-9) + 8 * np.finfo(float).eps * largest

    def along_surface(self, distance: Array) -> Array:
        """Distances between `points` as planar or great-circle ones. The array is overwritten."""
        if self.geographic:
            distance /= 2 * _EARTH_RADIUS_KM
            np.arcsin(np.minimum(distance, 1, out=distance), out=distance)
            distance *= 2 * _EARTH_RADIUS_KM
        return distance


@dataclass(frozen=True, eq=False)
class Origin:
    """How the user knows the units, for errors."""

    rows: Array  # (n,) the number by which to look for each in the table
    row_word: str
    treated: str  # being treated, as a condition
    #: The study's own `where`, `eligible` and `target`, if it has them, spelled to stand inside another condition.
    conditions: Mapping[str, str] = field(default_factory=dict)
    #: The values of each label column that an option names, in the order that its file gives them.
    orders: Mapping[str, Array] = field(default_factory=dict)
    #: For those columns, the file's label for each value that has one.
    value_labels: Mapping[str, Mapping[str, str]] = field(default_factory=dict)
    #: Warnings about the coordinates, which matter only to a method that asks for those.
    doubts_of_places: tuple[str, ...] = ()

    def __getitem__(self, units: Array | slice) -> "Origin":
        return dataclasses.replace(self, rows=self.rows[units])


@taking_arm_and_block
@dataclass(frozen=True, eq=False, kw_only=True)
class Units:
    """n checked units before clustering, in the order of the table's rows. Arrays are (n,) unless a shape is given.

    Attributes:
        outcome: A finite stand-in takes the place of one that is not observed.
        treatment: 0.0 or 1.0. With non-compliance it is the treatment assigned.
        covariates: Those of `data.covariates`, as numbers.
        coordinates: The units' locations, if the study has any. `locations` gives them, or an error.
        cluster_labels: The labels in `data.cluster`, if that is set.
        columns: The columns that plugins' options name, by their names.
        formulas: The terms of the formulas that plugins' options hold. Read them through `design`.
        eligible: Booleans that say who can be treated, or None if all can. `can_be_treated` is never None.
        weight: Sampling weights, which are 0 outside the target, or None if all are 1. `target_weight` is never None.
        observed: Booleans that say whose outcome is known, or None if all are. `outcome_weight` allows for it.
        subgroups: Booleans for each subgroup, by its name.
        parent: If the target is a subgroup, booleans for the main target of which it is a part.
        received: The treatment received, with NaN where it is unknown, if the study has `data.received`.
        follow_up: The times, if the outcome is an event by some horizon. `observed` is then who is not censored.
        assignment: The clusters' arms and blocks, if there are any. They are set once the propensity is fitted.
        group: Labels of the independent groups, if those are not the clusters. Read them through `Sample.groups`.
        origin: How the user knows the rows and columns. `where` and `narrowing` use it to word errors.
        lot: For cross-fitting, the cluster's place in a seeded shuffle, as a share. Read it through `Sample.folds`.
        has_outcomes_elsewhere: Whether the outcomes are those of a second table's rows, which are the ineligible units.
        edges: The table of links that a neighbours plugin asked for. A `Sample` has none.
    """

    outcome: Array
    treatment: Array
    covariates: Covariates
    coordinates: Coordinates | None = None
    cluster_labels: Array | None = None
    columns: Mapping[str, Array] = field(default_factory=dict)
    formulas: Mapping[str, Covariates] = field(default_factory=dict)
    eligible: Array | None = None
    weight: Array | None = None
    observed: Array | None = None
    subgroups: Mapping[str, Array] = field(default_factory=dict)
    parent: Array | None = None
    received: Array | None = None
    follow_up: FollowUp | None = None
    assignment: Assignment | None = None
    group: Array | None = None
    origin: Origin | None = None
    lot: Array | None = None
    has_outcomes_elsewhere: bool = False
    edges: Network | None = None

    @property
    def arm(self) -> Array | None:
        """`assignment.arm`, or None if there are no arms."""
        return None if self.assignment is None else self.assignment.arm

    @property
    def block(self) -> Array | None:
        """`assignment.block`, or None if there are no blocks."""
        return None if self.assignment is None else self.assignment.block

    def where(self, units: Array) -> str:
        """Where the user finds the units that the booleans (n,) choose, as in 'line 12 (cluster 7)'."""
        origin = self.origin or Origin(np.arange(1, len(units) + 1), "unit", "")
        place = rows_named(origin.row_word, np.sort(origin.rows[units]))
        if self.cluster_labels is None:
            return place
        return f"{place} ({rows_named('cluster', list(dict.fromkeys(self.cluster_labels[units].tolist())))})"

    def labels(self, column: str) -> Labels:
        """The values that these units have in a label column that an option names."""
        present = np.unique(self.columns[column]).tolist()
        if self.origin is None or column not in self.origin.orders:
            return Labels(present, {})
        in_order = [value for value in self.origin.orders[column].tolist() if value in present]
        return Labels(in_order, self.origin.value_labels.get(column, {}))

    def narrowing(self, key: str, condition: str) -> str:
        """For advice: the setting, quoted for a shell, that adds a condition to any that `data.KEY` already has."""
        given = self.origin.conditions.get(key) if self.origin else None
        setting = f"data.{key}=({given}) and ({condition})" if given else f"data.{key}={condition}"
        return quoted(setting)

    def larger_than(self, size: int) -> str:
        """For advice: the condition that a unit's cluster has more than so many eligible units."""
        eligible = self.origin.conditions.get("eligible") if self.origin else None
        return f"cluster_size() * cluster_mean({eligible}) > {size}.5" if eligible else f"cluster_size() > {size}"

    @property
    def target_weight(self) -> Array:
        """How much each unit belongs to the target population, (n,)."""
        return np.ones(len(self.outcome)) if self.weight is None else self.weight

    @property
    def outcome_weight(self) -> Array:
        """`target_weight` where the outcome is observed, and 0 elsewhere, (n,)."""
        return self.target_weight if self.observed is None else self.target_weight * self.observed

    @property
    def can_be_treated(self) -> Array:
        """`eligible` as booleans (n,), also where all are."""
        return np.ones(len(self.outcome), dtype=bool) if self.eligible is None else self.eligible

    @property
    def counted_outcomes(self) -> Array:
        """The outcomes that are observed and in the target."""
        return self.outcome[self.outcome_weight > 0]

    @property
    def is_censored(self) -> bool:
        """Whether some of the target's times to the event are."""
        return self.follow_up is not None and bool(self.target_weight[self.follow_up.censored].any())

    def followed(self, follow_up: FollowUp) -> Self:
        """With the event by that follow-up's horizon as the outcome."""
        censored = follow_up.censored
        observed = ~censored if censored.any() else None
        return dataclasses.replace(self, follow_up=follow_up, outcome=follow_up.outcome, observed=observed)

    def design(self, formula: str | None) -> Covariates:
        """The columns of a `Formula` option, or the study's covariates if it is None."""
        return self.covariates if formula is None else self.formulas[formula]

    def locations(self, user: str) -> Coordinates:
        """The coordinates, or an error that says that `user` needs them."""
        require(
            self.coordinates is not None,
            f"{user} needs coordinates. Set data.longitude and data.latitude, or data.x and data.y.",
        )
        assert self.coordinates is not None
        for doubt in self.origin.doubts_of_places if self.origin else ():
            warn(doubt)
        return self.coordinates

    def arranged(self, units: Array | slice, clusters: Clusters) -> "Sample":
        """The chosen units, in the order given, as the consecutive `clusters`, and without any network."""

        def pick(value: Any) -> Any:
            if isinstance(value, Mapping):
                return {name: item[units] for name, item in value.items()}
            return None if value is None else value[units]

        names = {item.name for item in dataclasses.fields(Units)} - {"edges", "has_outcomes_elsewhere"}
        by_unit = {name: pick(getattr(self, name)) for name in names}
        return Sample(clusters=clusters, has_outcomes_elsewhere=self.has_outcomes_elsewhere, **by_unit)


@taking_arm_and_block
@dataclass(frozen=True, eq=False, kw_only=True)
class Sample(Units):
    """n units sorted into N clusters, with all the attributes of `Units`. Change one with `dataclasses.replace`.

    Attributes:
        clusters: Their layout. Its `sum` and `mean` go from units to clusters, and its `expand` goes back.
        network: The links, if a unit's neighbours are not simply the rest of its cluster. `neighbours` is never None.
        is_unclustered: Whether the units form one network without clusters. Each is then held as a cluster of its own.
        exposure_is_share: Whether slopes are to be for each term's share treated. `exposure` itself is always a sum.
    """

    clusters: Clusters
    network: Network | None = None
    is_unclustered: bool = False
    exposure_is_share: bool = False

    @cached_property
    def coverage(self) -> Array:
        """The share of each cluster's eligible units that are treated, (N,). NaN if it has none."""
        with np.errstate(invalid="ignore"):
            return self.clusters.sum(self.treatment) / self.eligible_sizes

    @cached_property
    def eligible_sizes(self) -> Array:
        """How many units of each cluster can be treated, (N,)."""
        return self.clusters.sizes if self.eligible is None else self.clusters.sum(self.eligible).astype(np.intp)

    @property
    def neighbours(self) -> ClusterMates | Network:
        """The units whose treatments can affect each one."""
        return self.network or ClusterMates(self.clusters)

    @cached_property
    def links(self) -> Network:
        """The `neighbours` as a network, even if they are the rest of each cluster."""
        return self.network or Network.within(self.clusters.of_unit)

    @property
    def follows_links(self) -> bool:
        """Whether some unit's neighbours are not the rest of its cluster, or links have weights."""
        if self.network is None:
            return False
        is_whole = np.array_equal(self.network.degrees, self.clusters.expand(self.clusters.sizes) - 1)
        return not is_whole or self.network.is_weighted or self.network.share_crossing(self.clusters.of_unit) > 0

    @cached_property
    def groups(self) -> Groups:
        """What is independent of what. By default each cluster is a group."""
        if self.group is None:
            return Groups(np.arange(len(self.clusters)))
        return Groups.of_labels(self.group[self.clusters.starts])

    def randomised_together(self, cell: Array) -> Groups:
        """The groups if each lies in one `cell` (N,), which is an arm of a block; and otherwise the clusters.

        A cluster in the cell −1 was not randomised, and stays alone.
        """
        alone = np.arange(len(self.clusters))
        groups = Groups.of_labels(np.where(cell < 0, -1 - alone, self.groups.of_cluster))
        is_mixed = groups.expand(groups.shared(cell + 1) < 0)
        return Groups(alone) if is_mixed.any() else groups

    @property
    def eligible_others(self) -> Array:
        """How many of each unit's neighbours can be treated, (n,)."""
        if self.network is not None and self.eligible is None:
            return self.network.degrees
        return self.neighbours.sum(self.can_be_treated).astype(np.intp)

    @property
    def share_of_others(self) -> Array:
        """The share of those that are treated, and 0 if there are none, (n,)."""
        return self.neighbours.sum(self.treatment) / np.maximum(self.eligible_others, 1)

    @property
    def exposure(self) -> Array:
        """Each term's weighted number of treated neighbours, (n, E). `neighbours.term_names` names the terms."""
        return self.neighbours.exposure(self.treatment)

    @property
    def local_coverage(self) -> Array:
        """The share treated among each unit and its neighbours, if any of them is eligible, and else NaN: (n,)."""
        with np.errstate(invalid="ignore"):
            return (self.neighbours.sum(self.treatment) + self.treatment) / (self.eligible_others + self.can_be_treated)

    def cluster_values(self, column: str) -> Array:
        """Each cluster's value (N,) of a column that an option names, or an error if it varies within one."""
        values = self.columns[column]
        firsts = values[self.clusters.starts]
        if (differs := values != self.clusters.expand(firsts)).any():
            raise StudyError(
                f"{column!r} must be the same throughout a cluster, and varies in "
                f"{np.count_nonzero(self.clusters.sum(differs))} of them: see {self.where(differs)}. Correct those "
                "rows if they are mistakes. If different clusters share a label, give each its own in data.cluster."
            )
        return firsts

    def folds(self, count: int) -> Array:
        """Each unit's fold, (n,), from 0. Whole clusters fall alike for every plugin, whatever the order of rows."""
        lot = self.clusters.of_unit / len(self.clusters) if self.lot is None else self.lot
        return (lot * count).astype(np.intp)

    def take(self, chosen: Array) -> "Sample":
        """The chosen clusters. One chosen twice becomes two."""
        return self.arranged(self.clusters.units_of(chosen), Clusters(self.clusters.sizes[chosen]))
