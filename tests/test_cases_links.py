"""Each row of shared/cases/links and shared/cases/times."""

import json
import re
import shlex

import pytest

import studyrunner
from support import notes_of, warnings_of

ROLES = ["data.cluster=village", "data.treatment=A", "propensity=logit", "allocation=bernoulli"]
LINKED = [*ROLES, "data.id=id", "data.outcome=Y", "alpha.values=[0.35,0.65]"]
EDGES = [*LINKED, "neighbours=edges", "neighbours.directed=true"]
ON_A_MAP = [*LINKED, "data.longitude=lon", "data.latitude=lat", "neighbours=radius", "neighbours.distance=1"]
TIMED = [*ROLES, "alpha.values=[0.4,0.6]", "data.horizons=[100,200]", "data.outcome=status"]
DATED = [*TIMED, "data.event=ill", "data.competing=[died]", "data.time=[start,end]"]
TRIAL = [
    "study=trial",
    "data.outcome=ev",
    "data.cluster=cl",
    "data.treatment=z",
    "propensity.arm=z",
    "cluster_weights=size",
]


@pytest.fixture
def run(cli, shared):
    """The results, or with a status of 2 the error."""

    def run_case(data, *keys, links=None, status=0):
        paths = [f"data.path={shared}/cases/{data}"] + [f"neighbours.path={shared}/cases/links/{links}"] * bool(links)
        outcome = cli("run", *paths, *keys, "output=out", "overwrite=true", "report=false", status=status)
        return " ".join(outcome.err.split()) if status else studyrunner.load("out")

    return run_case


def spillover(results):
    return round(results.indirect.sel(stat="estimate", treatment=0, alpha_from=0.35, alpha_to=0.65).item(), 3)


def first_setting(message):
    return next(word for word in shlex.split(message.partition(" set ")[2].partition(". ")[0]) if "=" in word)


@pytest.mark.parametrize(
    ("units", "links", "said"),
    [
        ("units.csv", "wide_friend1_id.csv", "from 'id' to 'friend1_id', 'friend2_id', 'friend3_id'"),
        ("units.csv", "friend_then_id.csv", "from 'id' to 'friend_id'"),
        ("units.csv", "wide_village_second.csv", "from 'id' to 'friend1', 'friend2', 'friend3'"),
        ("units.csv", "third_is_weight.csv", "whatever it has in 'V3'"),
        ("units.csv", "encoded.dta", "by their value labels"),
        ("units.csv", "no_header.txt", "has no header"),
        ("units.csv", "adjacency.csv", "a matrix labelled with the units' ids"),
        ("units_zeros.csv", "links_ok.csv", "differ by leading zeros"),
    ],
)
def test_a_table_is_read_rightly_and_says_how(run, units, links, said):
    plain = run("links/units.csv", *EDGES, links="links_ok.csv")
    found = run(f"links/{units}", *EDGES, links=links)
    assert spillover(found) == spillover(plain) == 0.551
    assert said in notes_of(found) and warnings_of(found) == warnings_of(plain)


@pytest.mark.parametrize(
    ("units", "links", "cause"),
    [
        ("units.csv", "dyads.csv", "'link' is 0 in 1,920 rows"),
        ("units_within_village.csv", "links_within_village.csv", "The ids start again in each 'village'"),
    ],
)
def test_the_setting_in_an_error_gives_the_right_result(run, units, links, cause):
    error = run(f"links/{units}", *EDGES, links=links, status=2)
    setting = first_setting(error.removesuffix("."))
    assert cause in error and spillover(run(f"links/{units}", *EDGES, setting, links=links)) == 0.551


@pytest.mark.parametrize("silencing", [[], ["data.missing_codes=[id=0]"]])
def test_counting_from_zero_is_refused_whatever_is_declared_missing(run, silencing):
    error = run("links/units.csv", *EDGES, *silencing, links="from_zero.csv", status=2)
    assert "seem to count from 0, and those of 'id' count from 1" in error


def test_units_at_zero_zero_are_warned_of(run):
    assert "10 units are at (0, 0)" in warnings_of(run("links/zero_zero.csv", *ON_A_MAP))
    assert "units are at" not in warnings_of(run("links/map.csv", *ON_A_MAP))


@pytest.mark.parametrize("alpha", ["[0.35,0.65]", "null"])
def test_a_radius_in_metres_is_named(run, alpha):
    error = run("links/map.csv", *ON_A_MAP, "neighbours.distance=1000", f"alpha.values={alpha}", status=2)
    assert "neighbours.distance=1000 is in km" in error and "alpha" not in error


def direct(results):
    return round(100 * results.direct.sel(stat="estimate").values[0], 1)


def test_dates_as_digits_give_the_same_events(run):
    plain, digits = (run(f"times/{name}.csv", *DATED) for name in ("dates_ok", "yyyymmdd"))
    assert "79 of 240 units had the event" in notes_of(digits) and direct(digits) == direct(plain) == -32.9
    assert warnings_of(digits) == warnings_of(plain)


def test_labels_say_that_the_event_is_0(run):
    found = run("times/event_is_0.dta", *TIMED, "data.time=time")
    assert "'0' (Event) is the event" in notes_of(found) and direct(found) < 0
    assert direct(found) == direct(run("times/event_is_0.dta", *TIMED, "data.time=time", "data.event=0"))


def test_an_end_in_9999_is_warned_of(run):
    assert "'end' is far from the other dates, such as 9999-12-31" in warnings_of(run("times/end_9999.csv", *DATED))


def test_two_digit_years_are_named(run):
    assert "Its year has two digits" in run("times/two_digit_years.csv", *DATED, status=2)


@pytest.mark.parametrize(("time", "said"), [("[start,stop]", "is subtracted from"), ("stop", "It is not used")])
def test_late_entry_is_said_not_to_be_handled(run, time, said):
    (warning,) = json.loads(run("times/entry.csv", *TRIAL, f"data.time={time}", "data.horizons=[6]").attrs["warnings"])
    assert said in warning and "does not handle late entry" in warning


@pytest.mark.parametrize("declared", [[], ["data.id=id"]])
def test_split_follow_up_is_refused(run, declared):
    error = run("times/split.csv", *TRIAL, *declared, "data.time=t", "data.horizons=[3]", status=2)
    assert re.search("Judging by 'id', the 1,205 rows are those of only 909 units.*Give each unit one row", error)


def test_a_difference_of_ages_loses_no_event(run):
    found = run("times/near.rds", *TRIAL, "data.time=years", "data.horizons=[3]")
    assert found.marginal_outcome.sel(stat="estimate").round(3).values.tolist() == [0.360, 0.261]
    assert "340 of" in notes_of(found)
