"""Locations, checked for the usual slips."""

import re
from collections.abc import Iterator

import numpy as np

from studyrunner.errors import counted, require
from studyrunner.intake.values.header_words import says
from studyrunner.numerics import Array
from studyrunner.plugin import Coordinates
from studyrunner.readers.table import Column, Table
from studyrunner.settings import DataSettings

LATITUDE = r"latit|\b(gps|geo|hh|dec|intpt)?lat(num|dd|deg|dec)?\b|breite"
LONGITUDE = r"longit|\b(gps|geo|hh|dec|intpt)?(lon|long|lng)(num|dd|deg|dec)?\b|\b(lange|laenge)"
_NORTHING = r"\b(y|n|ycoord|ycord|north|northing)\b"
_EASTING = r"\b(x|e|xcoord|xcord|east|easting)\b"
_LIKE_A_CODE = re.compile(r"0|-1|-?99+")
#: A code is no place if the nearest unit is so many times further from it than nearly any place is from its own.
_TIMES_FURTHER = 10
#: Units pile up at a place if it has so many, and so many times as many as nearly any other place.
_A_PILE, _TIMES_MORE = 5, 5
_NEARLY_ANY = 0.9


def checked_coordinates(
    axes: list[Array], columns: list[Column], data: DataSettings, table: Table
) -> Coordinates | None:
    """`columns` are those that the `axes` were read from."""
    if not axes:
        return None
    if data.longitude is not None:
        longitude, latitude = axes
        is_turned = (
            np.abs(longitude).max() <= 90 < np.abs(latitude).max() <= 360 and (np.abs(latitude) > 90).mean() > 0.05
        )
        require(
            not is_turned and not _are_named_in_reverse(columns, LONGITUDE, LATITUDE),
            f"data.longitude={data.longitude} and data.latitude={data.latitude} look swapped. Exchange them.",
        )
        for name, outside in ((data.latitude, np.abs(latitude) > 90), (data.longitude, np.abs(longitude - 90) > 270)):
            require(
                not outside.any(),
                f"{name!r} is out of range for degrees in {table.where(outside)}. "
                "Correct it, or give projected coordinates as data.x and data.y, in place of longitude and latitude.",
            )
    return Coordinates(np.column_stack(axes), geographic=data.longitude is not None)


def _are_named_in_reverse(columns: list[Column], first: str, second: str) -> bool:
    """Whether some name or description suits the other axis, and none suits its own."""

    def suits(column: Column, own: str, other: str) -> bool:
        return any(says(own, text) and not says(other, text) for text in (column.name, column.label))

    across, up = columns
    is_in_order = suits(across, first, second) or suits(up, second, first)
    return not is_in_order and (suits(across, second, first) or suits(up, first, second))


def doubts_of(coordinates: Coordinates, columns: list[Column], cluster: Array | None, table: Table) -> Iterator[str]:
    """The warnings for a method that uses the places. `cluster` (n,) numbers any that the data give."""
    across, up = (column.name for column in columns)
    is_named = says(LONGITUDE, across) or says(LATITUDE, up)
    could_be_swapped = coordinates.geographic and not is_named and np.abs(coordinates.values[:, 0]).max() <= 90
    if could_be_swapped and _are_named_in_reverse(columns, _EASTING, _NORTHING):
        yield (
            f"data.longitude={across} and data.latitude={up} look swapped, since x or east is usually the longitude. "
            "If they are, every distance is wrong, so exchange them."
        )
    yield from _pile_ups(coordinates, cluster, table)


def _pile_ups(coordinates: Coordinates, cluster: Array | None, table: Table) -> Iterator[str]:
    places, of_unit, sizes = np.unique(coordinates.values @ [1, 1j], return_inverse=True, return_counts=True)
    if len(places) < 2 * _A_PILE:
        return
    is_a_pile = sizes >= max(_A_PILE, _TIMES_MORE * np.quantile(sizes, _NEARLY_ANY))
    if cluster is not None:
        # A large village at one point is no pile-up, and a point that several villages share is, unless many are.
        n_clusters = np.bincount(np.unique(of_unit * (cluster.max() + 1) + cluster) // (cluster.max() + 1))
        is_shared = (n_clusters > 2) & (np.quantile(n_clusters, _NEARLY_ANY) == 1)
        is_a_village = (n_clusters == 1) & (np.bincount(of_unit, np.bincount(cluster)[cluster]) == sizes**2)
        is_a_pile = (is_a_pile & ~(is_a_village & (is_a_village.mean() > 0.5))) | is_shared
    is_a_pile |= _are_far_off_codes(places)
    for place in sorted(np.flatnonzero(is_a_pile), key=lambda place: -sizes[place])[:1]:
        count, further = int(sizes[place]), int(is_a_pile.sum()) - 1
        elsewhere = f", and others pile up at {counted(further, 'more point')}" if further else ""
        yield (
            f"{counted(count, 'unit')} {'is' if count == 1 else 'are'} at ({places[place].real:.10g}, "
            f"{places[place].imag:.10g}), in {table.where(of_unit == place)}"
            f"{elsewhere}. That counts as a real "
            "place. If it stands in for an unknown one, the wrong units are neighbours: put in the real coordinates, "
            "or empty those cells and set data.missing=drop."
        )


def _are_far_off_codes(places: Array) -> Array:
    """Booleans for distinct places, as complex numbers: whether it is such as (0, 0), and far from all the others."""
    is_far = np.zeros(len(places), dtype=bool)
    on_the_diagonal = np.flatnonzero((places.real == places.imag) & (places.real % 1 == 0))
    codes = [place for place in on_the_diagonal if _LIKE_A_CODE.fullmatch(f"{places[place].real:.0f}")]
    if codes:
        from scipy.spatial import KDTree

        points = np.column_stack([places.real, places.imag])
        nearest = KDTree(points, balanced_tree=False).query(points, 2)[0][:, 1]
        is_far[codes] = nearest[codes] > _TIMES_FURTHER * np.quantile(nearest, _NEARLY_ANY)
    return is_far
