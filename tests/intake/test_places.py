"""Coordinates that are not what they seem."""

import numpy as np
import pandas as pd
import pyreadstat
import pytest

from studyrunner import StudyError
from support import analyze, on_a_map, trial, warnings_of, within_radius

MAP = on_a_map(300).assign(lon=lambda f: 36.5 + f.east / 111, lat=lambda f: -1.5 + f.north / 111)
GLOBE = {"x": None, "y": None, "longitude": "lon", "latitude": "lat"}


def moved(rows, place, frame=MAP):
    frame = frame.copy()
    frame.loc[rows, ["lon", "lat"]] = place
    return frame


@pytest.mark.parametrize(
    ("rows", "place", "said"),
    [
        (range(0, 300, 30), (0, 0), "10 units are at (0, 0), in rows 1, 31"),
        ([7], (0, 0), "1 unit is at (0, 0)"),
        ([7, 8], (-1, -1), "2 units are at (-1, -1)"),
        (range(0, 300, 25), (36.55, -1.45), "12 units are at (36.55, -1.45)"),
    ],
)
def test_a_pile_up_is_warned_of_and_the_advice_leaves_those_units_out(rows, place, said):
    assert said in warnings_of(within_radius(moved(rows, place), **GLOBE))
    assert said in warnings_of(within_radius(moved(rows, place), neighbours="nearest", **GLOBE))
    emptied = within_radius(moved(rows, np.nan), missing="drop", **GLOBE)
    assert np.array_equal(emptied.unit_neighbours, within_radius(MAP.drop(index=rows), **GLOBE).unit_neighbours)


def test_it_matters_only_to_methods_that_use_the_places():
    frame = trial().assign(
        east=lambda f: f.east.mask(f.index % 20 == 0, -99), north=lambda f: f.north.mask(f.east == -99, -99)
    )
    assert "are at" not in warnings_of(analyze(frame))
    assert "units are at (-99, -99)" in warnings_of(analyze(frame, clustering={"name": "ward", "n_clusters": 20}))


def test_housemates_villages_at_one_point_and_a_grid_from_the_origin_are_no_pile_ups():
    rng = np.random.default_rng(0)
    homes = MAP.assign(
        **MAP[["east", "north"]].iloc[np.repeat(range(300), rng.integers(1, 8, 300))[:300]].reset_index(drop=True)
    )
    grid = MAP.assign(east=MAP.index % 20, north=MAP.index // 20)
    assert all(
        "are at" not in (said := warnings_of(within_radius(frame))) and "is at" not in said for frame in (homes, grid)
    )
    villages = pd.concat([trial(), trial(1, sizes=(60, 60)).assign(g=99)], ignore_index=True)
    villages[["east", "north"]] = villages.groupby("g")[["east", "north"]].transform("first")
    assert "are at" not in warnings_of(analyze(villages, clustering={"name": "ward", "n_clusters": 20}))


@pytest.mark.parametrize(
    ("longitude", "latitude"),
    [
        ("LONGNUM", "LATNUM"),
        ("GPSLongitude", "GPSLatitude"),
        ("lng1", "lat1"),
        ("Longitud", "Latitud"),
        ("hhlon", "hhlat"),
        ("a", "lat_dd"),
    ],
)
def test_swapped_columns_are_refused_under_their_usual_names(longitude, latitude):
    frame = MAP.rename(columns={"lon": longitude, "lat": latitude})
    assert "swapped" not in warnings_of(within_radius(frame, **GLOBE | {"longitude": longitude, "latitude": latitude}))
    with pytest.raises(StudyError, match="look swapped"):
        within_radius(frame, **GLOBE | {"longitude": latitude, "latitude": longitude})


def test_so_they_are_by_their_descriptions_and_x_and_y_are_asked_about():
    frame = MAP.rename(columns={"lon": "POINT_X", "lat": "POINT_Y"})
    assert "look swapped" in warnings_of(
        within_radius(frame, **GLOBE | {"longitude": "POINT_Y", "latitude": "POINT_X"})
    )
    assert "swapped" not in warnings_of(within_radius(frame, **GLOBE | {"longitude": "POINT_X", "latitude": "POINT_Y"}))
    described = {"q1": "Latitude of the dwelling", "q2": "Longitude of the dwelling"}
    pyreadstat.write_dta(MAP.rename(columns={"lat": "q1", "lon": "q2"}), "t.dta", column_labels=described)
    with pytest.raises(StudyError, match="look swapped"):
        within_radius("t.dta", **GLOBE | {"longitude": "q1", "latitude": "q2"})


@pytest.mark.parametrize(("axes", "unit"), [(GLOBE, "km"), ({}, "the units of data.x and data.y")])
def test_a_radius_that_takes_in_most_units_is_refused_with_its_unit(axes, unit):
    with pytest.raises(StudyError, match=f"distance=500 is in {unit}, and takes in 299 of a typical unit's 299 others"):
        within_radius(MAP, neighbours={"name": "radius", "distance": 500}, **axes)


@pytest.mark.parametrize("spacing", [0.1, 0.3, 0.7, 2.4])
@pytest.mark.parametrize("name", ["radius", "nearest"])
def test_a_unit_at_exactly_the_distance_is_a_neighbour_at_utm_magnitudes(name, spacing):
    column, row = np.divmod(np.arange(300), 15)
    frame = MAP.assign(east=(612_345.67 + spacing * column).round(2), north=(9_876_543.21 + spacing * row).round(2))
    found = within_radius(frame, neighbours={"name": name} | ({"distance": spacing} if name == "radius" else {"k": 1}))
    assert np.array_equal(found.unit_neighbours, 4 - (column % 19 == 0) - (row % 14 == 0))
