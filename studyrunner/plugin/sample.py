"""Checked data, as plugins receive it."""

import dataclasses
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np

from studyrunner.errors import listing, require, unknown
from studyrunner.numerics import Array, Clusters

_EARTH_RADIUS_KM = 6371.0


@dataclass(frozen=True, eq=False)
class Covariates:
    """Numeric columns (n, p) and their names. Categories are dummy-coded, and there is no intercept."""

    values: Array
    terms: tuple[str, ...]

    def __getitem__(self, units: Array | slice) -> "Covariates":
        return Covariates(self.values[units], self.terms)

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

        distance = pdist(self.points)
        if self.geographic:
            distance /= 2 * _EARTH_RADIUS_KM
            np.arcsin(np.minimum(distance, 1, out=distance), out=distance)
            distance *= 2 * _EARTH_RADIUS_KM
        return distance


@dataclass(frozen=True, eq=False, kw_only=True)
class Units:
    """n units before clustering, in the table's row order."""

    outcome: Array  # (n,)
    treatment: Array  # (n,) of 0.0 and 1.0
    covariates: Covariates
    coordinates: Coordinates | None = None
    cluster_labels: Array | None = None  # (n,) from data.cluster
    columns: Mapping[str, Array] = field(default_factory=dict)  # those that plugins' options name
    formulas: Mapping[str, Covariates] = field(default_factory=dict)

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
        return self.coordinates

    def arranged(self, units: Array | slice, clusters: Clusters) -> "Sample":
        """The chosen units, in the order given, as the consecutive `clusters`."""

        def pick(value: Any) -> Any:
            if isinstance(value, Mapping):
                return {name: item[units] for name, item in value.items()}
            return None if value is None else value[units]

        picked = {item.name: pick(getattr(self, item.name)) for item in dataclasses.fields(Units)}
        return Sample(clusters=clusters, **picked)


@dataclass(frozen=True, eq=False, kw_only=True)
class Sample(Units):
    """n units sorted into N clusters. Change one with `dataclasses.replace`."""

    clusters: Clusters

    @cached_property
    def coverage(self) -> Array:
        """The share of each cluster that is treated, (N,)."""
        return self.clusters.mean(self.treatment)

    def take(self, chosen: Array) -> "Sample":
        """The chosen clusters. One chosen twice becomes two."""
        return self.arranged(self.clusters.units_of(chosen), Clusters(self.clusters.sizes[chosen]))
