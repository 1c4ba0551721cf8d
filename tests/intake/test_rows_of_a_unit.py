"""Panels given as cross-sections, and data.where, which may remove other units or only other times."""

import re
import shlex

import numpy as np
import pandas as pd
import pytest

from studyrunner import StudyError
from support import analyze, as_trial, assert_matches, censored, in_blocks, on_a_map, trial, warnings_of, within_radius

UNITS = trial(40, sizes=(6, 10)).assign(id=lambda f: f.index + 1, sex=lambda f: f.index % 2)
PANEL = pd.concat([UNITS.assign(year=2001, Y=UNITS.Y + UNITS.x2), UNITS.assign(year=2002)], ignore_index=True)
REPEATED, CUT = "rows are those of only", "data.where leaves out rows that would be neighbours"


@pytest.mark.parametrize(
    "panel",
    [
        PANEL,
        PANEL.rename(columns={"id": "USUBJID", "year": "visit"}),
        PANEL.assign(id=PANEL.groupby(["g", "year"]).cumcount()),
        PANEL.drop(columns="id"),
        PANEL.assign(record_id=PANEL.index),
        PANEL.assign(year=PANEL.year.map({2001: "baseline", 2002: "endline"})).rename(columns={"year": "round"}),
    ],
    ids=["plain", "other names", "ids within clusters", "by the covariates", "beside a row's id", "words"],
)
def test_a_panel_is_noticed_and_the_advice_gives_its_last_wave(panel):
    said = warnings_of(analyze(panel))
    assert f"the {len(PANEL)} {REPEATED} {len(UNITS)} units, with a row for each" in said
    (setting,) = shlex.split(re.search(r"""as in (['"].*?['"])\. If""", said)[1])
    found = analyze(panel, where=setting.removeprefix("data.where="))
    assert_matches(found.direct, analyze(UNITS).direct, 1e-12)
    assert warnings_of(found) == warnings_of(analyze(UNITS))


def test_without_a_column_of_periods_a_repeated_person_is_still_noticed():
    assert "keep one row for each unit" in warnings_of(analyze(PANEL.drop(columns="year")))
    varying = PANEL.drop(columns="year").assign(A=np.append(UNITS.A, UNITS.A[::-1])).rename(columns={"id": "patient"})
    assert REPEATED in warnings_of(analyze(varying))


def test_it_is_refused_if_data_id_says_who_is_who_and_accepted_if_that_tells_the_rows_apart():
    with pytest.raises(StudyError, match=REPEATED):
        analyze(PANEL, id="id")
    assert REPEATED not in warnings_of(analyze(PANEL, id=["id", "year"]))


@pytest.mark.parametrize(
    ("frame", "options"),
    [
        (UNITS.assign(id=UNITS.g), {}),
        (UNITS.assign(id=UNITS.g), {"id": "id"}),
        (UNITS.assign(id=UNITS.groupby("g").cumcount()), {"id": "id"}),
        (UNITS.assign(id=UNITS.index // 3, year=np.random.default_rng(0).integers(2000, 2008, len(UNITS))), {}),
        (UNITS.assign(hhid=UNITS.index // 2, person=UNITS.sex).drop(columns="id"), {}),
        (UNITS.assign(wave=UNITS.sex), {}),
        (UNITS.assign(student_id=UNITS.groupby("g").cumcount() % 3).drop(columns="id"), {}),
        (UNITS.assign(mother_id=UNITS.index // 2, year=UNITS.sex).drop(columns="id"), {}),
        (UNITS.assign(id=UNITS.id.replace(5, 4)), {}),
    ],
    ids=[
        "a cluster's id",
        "so declared",
        "within clusters",
        "a household's",
        "in a household",
        "waves of entry",
        "within classes",
        "a mother's",
        "a slip",
    ],
)
def test_other_ids_that_repeat_are_no_panel(frame, options):
    assert warnings_of(analyze(frame, **options)) == warnings_of(analyze(UNITS))


def test_follow_up_in_pieces_is_refused_even_if_few_units_have_two():
    frame = censored(UNITS).assign(tstart=0.0)
    long = frame[frame.t > 1.5][:8]
    pieces = pd.concat([frame.drop(long.index), long.assign(t=0.5, Y=0), long.assign(tstart=0.5)])
    with pytest.raises(StudyError, match=f"{REPEATED} {len(frame)} units.*Give each unit one row"):
        analyze(pieces, time="t", horizons=1)


@pytest.mark.parametrize("clustering", ["column", {"name": "ward", "n_clusters": 40}])
def test_thinning_the_clusters_is_warned_of_and_a_target_is_not(clustering):
    assert CUT in warnings_of(analyze(UNITS, where="sex == 1", clustering=clustering))
    assert CUT not in warnings_of(analyze(UNITS, target="sex == 1", clustering=clustering))


def test_a_year_that_is_no_period_cuts_neighbours():
    assert CUT in warnings_of(analyze(UNITS.assign(year=UNITS.sex), where="year == 1"))
    assert CUT in warnings_of(analyze(PANEL, where="year == 2002 and sex == 1"))


def test_nothing_is_cut_with_whole_clusters_with_untreated_rows_or_where_clusters_were_treated_whole():
    assert CUT not in warnings_of(analyze(UNITS, where="g > 5"))
    assert CUT not in warnings_of(analyze(UNITS.assign(A=UNITS.A * UNITS.sex), where="sex == 1"))
    assert CUT not in warnings_of(as_trial(in_blocks([[0, 1] * 10]), x=None, y=None, where="x2 > -1"))
    by_name = {"treatment": None, "propensity": {"name": "trial", "arm": "arm", "control": "0"}}
    assert CUT not in warnings_of(as_trial(in_blocks([[0, 1] * 10]), x=None, y=None, where="x2 > -1", **by_name))


def test_a_target_is_not_advised_for_rows_that_lack_a_treatment():
    said = warnings_of(analyze(UNITS.assign(A=UNITS.A.mask(UNITS.id % 9 == 0)), where="not missing(A)"))
    assert CUT in said and "data.target" not in said


def test_on_a_map_another_period_is_no_neighbour_and_a_unit_may_lose_all_of_its_own():
    frame = on_a_map(300)
    panel = pd.concat([frame.assign(wave=1), frame.assign(wave=2)])
    assert CUT not in warnings_of(within_radius(panel, where="wave == 1"))
    apart = frame[:2].assign(east=[100, 100.5], north=0, keep=[1, 0])
    assert f"{CUT} of at least 1 unit." in warnings_of(
        within_radius(pd.concat([frame.assign(keep=1), apart]), where="keep")
    )
