"""Times and events as people save them."""

import re

import numpy as np
import pandas as pd
import pyreadstat
import pytest

from studyrunner import StudyError
from support import analyze, assert_matches, censored, notes_of, trial, warnings_of

OPEN = censored(trial(50)).assign(t=lambda f: np.ceil(100 * f.t))
#: The same units, with follow-up that ends for all on day 150.
CLOSED = OPEN.assign(Y=OPEN.Y * (OPEN.t < 150), t=OPEN.t.clip(upper=150))
START = pd.Timestamp("2020-11-20") + pd.to_timedelta(CLOSED.g, "D")
DATED = CLOSED.assign(start=START, end=START + pd.to_timedelta(CLOSED.t, "D"))


def timed(frame, **options):
    return analyze(frame, **{"time": "t", "horizons": 100, "propensity": "logit"} | options)


def between(frame, **options):
    return timed(frame, time=["start", "end"], **options)


def written(form, frame=DATED):
    return frame.assign(start=frame.start.dt.strftime(form), end=frame.end.dt.strftime(form))


def assert_right(found, frame=CLOSED):
    plain = timed(frame)
    assert_matches(found.direct, plain.direct, 1e-10)
    assert warnings_of(found) == warnings_of(plain)


def test_how_the_event_was_read_is_always_said():
    assert "In 'Y', '1' is the event and '0' means that follow-up ended without one." in notes_of(timed(CLOSED))
    assert "'yes' is the event and 'no' means" in notes_of(timed(CLOSED.assign(Y=np.where(CLOSED.Y, "yes", "no"))))


@pytest.mark.parametrize("frame", [OPEN, CLOSED], ids=["open", "closed"])
@pytest.mark.parametrize("name", ["CNSR", "censored", "is_censored", "RightCensored", "alive", "CNSRFL"])
def test_a_flag_named_for_censoring_stops_the_run_until_the_event_is_named(name, frame):
    flagged = frame.assign(**{name: 1 - frame.Y})
    with pytest.raises(StudyError, match="flags the units that were censored.*Set data.event=0 if '1' means censored"):
        timed(flagged, outcome=name)
    assert_right(timed(flagged, outcome=name, event=0), frame)


def test_the_advice_spells_the_flags_own_values():
    flagged = CLOSED.assign(censored=np.where(CLOSED.Y, "No", "Yes"))
    with pytest.raises(StudyError, match="Set data.event=No if 'Yes' means censored"):
        timed(flagged, outcome="censored")
    assert_right(timed(flagged, outcome="censored", event="No"))


def test_a_name_that_is_used_both_ways_is_checked_against_the_end_of_follow_up():
    assert_right(timed(CLOSED.assign(cens=CLOSED.Y), outcome="cens"))
    with pytest.raises(StudyError, match="units with the longest time have '1'"):
        timed(CLOSED.assign(cens=1 - CLOSED.Y), outcome="cens")
    assert "suggests one of censoring" in warnings_of(timed(OPEN.assign(cens=OPEN.Y), outcome="cens"))


def test_a_reversed_flag_with_a_plain_name_shows_at_the_end_of_follow_up():
    assert "as those who are censored at the end" in warnings_of(timed(CLOSED.assign(Y=1 - CLOSED.Y)))


@pytest.mark.parametrize(
    "labels",
    [{0: "Event", 1: "Censored"}, {2: "2. Dead", 1: "1. Censored"}, {0: "Died", 1: "Alive"}, {1: "Ill", 0: "Censored"}],
)
def test_value_labels_say_which_code_is_the_event(labels):
    event, other = labels
    pyreadstat.write_dta(OPEN.assign(Y=np.where(OPEN.Y, event, other)), "t.dta", variable_value_labels={"Y": labels})
    assert_right(found := timed("t.dta"), OPEN)
    assert f"as its labels say, '{event}'" in notes_of(found)
    assert "Censored" not in labels[other] or "says that there was no event" in warnings_of(timed("t.dta", event=other))


def test_loss_to_follow_up_may_itself_be_the_event():
    pyreadstat.write_dta(OPEN, "t.dta", variable_value_labels={"Y": {0: "In care", 1: "Lost to follow-up"}})
    assert_right(timed("t.dta"), OPEN)


def test_a_description_of_the_codes_is_heeded():
    pyreadstat.write_dta(OPEN.assign(Y=1 - OPEN.Y), "t.dta", column_labels={"Y": "Status (0=ill, 1=censored)"})
    with pytest.raises(StudyError, match="Set data.event=0"):
        timed("t.dta")
    pyreadstat.write_dta(OPEN.assign(cens=OPEN.Y), "t.dta", column_labels={"cens": "Status (1=ill, 0=censored)"})
    assert_right(timed("t.dta", outcome="cens"), OPEN)


@pytest.mark.parametrize("name", ["Status (1=event, 0=censored)", "non_censored", "death_censored_graft_failure"])
def test_a_name_that_only_mentions_censoring_flags_the_event(name):
    assert_right(timed(OPEN.assign(**{name: OPEN.Y}), outcome=name), OPEN)


@pytest.mark.parametrize("event", ["CNSR == 0", "1 - CNSR", "!CNSR", "status != 'censored'"])
def test_a_calculation_is_not_judged_by_the_names_in_it(event):
    frame = OPEN.assign(CNSR=1 - OPEN.Y, status=np.where(OPEN.Y, "ill", "censored"))
    assert_right(timed(frame, outcome=event), OPEN)


def test_a_condition_that_pools_a_competing_event_with_censoring_is_warned_of():
    frame = OPEN.assign(cause=OPEN.Y * (1 + OPEN.index % 2))
    assert "'0' and '2' all mean that follow-up ended without" in warnings_of(timed(frame, outcome="cause == 1"))


@pytest.mark.parametrize("form", ["%Y%m%d", "%d%m%Y", "%m%d%Y", "%Y%m%d%H%M%S"])
@pytest.mark.parametrize("kind", [str, int, float])
def test_dates_as_digits_are_dates(form, kind):
    frame = written(form).astype({"start": kind, "end": kind})
    assert_right(found := between(frame))
    assert "are read as dates written as" in notes_of(found)
    assert_right(computed := timed(frame, time="end - start"))
    assert "Follow-up runs from 'start' to 'end', in days." in notes_of(computed)


def test_digits_may_stand_beside_real_dates_and_compare_as_numbers():
    frame = DATED.assign(start=written("%Y%m%d").start.astype(int))
    assert_right(between(frame))
    assert between(frame, where="start >= 20201201").sizes["unit"] == (DATED.start >= "2020-12-01").sum()


@pytest.mark.parametrize("origin", [0, 18_500, 22_300, 40_200, 44_197, 1_600_000_000])
def test_counts_of_days_are_not_taken_for_digits(origin):
    assert_right(between(CLOSED.assign(start=origin + 100 + CLOSED.g, end=origin + 100 + CLOSED.g + CLOSED.t)))


@pytest.mark.parametrize(
    ("frame", "cause"),
    [
        *(
            (written(form), "dates written as digits, and do not show a day and a year")
            for form in ("%y%m%d", "%d%m%y", "%m%d%y", "%Y%m")
        ),
        *(
            (written(form), "Its year has two digits")
            for form in ("%d/%m/%y", "%y-%m-%d", "%d-%b-%y", "%d%b%y", "%d.%m.%y")
        ),
        (written("%Y%m%d").replace({"start": {"20201130": "20201131"}}), "YYYYMMDD, but has 20201131 in rows"),
    ],
)
def test_dates_that_leave_something_open_are_refused(frame, cause):
    with pytest.raises(StudyError, match=cause):
        between(frame)


def test_one_column_of_digits_is_no_time():
    with pytest.raises(StudyError, match="holds dates or clock times"):
        timed(written("%Y%m%d"), time="end")


@pytest.mark.parametrize(
    ("column", "date"), [("end", "9999-12-31"), ("end", "2099-12-31"), ("start", "1900-01-01"), ("start", "1970-01-01")]
)
@pytest.mark.parametrize("form", ["%Y-%m-%d", "%Y%m%d"])
def test_a_far_off_date_is_warned_of(column, date, form):
    frame = written(form)
    frame.loc[frame.t == 150, column] = date if "-" in form else date.replace("-", "")
    assert f"{column!r} is far from the other dates, such as {date}, in rows" in warnings_of(between(frame))
    assert f"such as {date}" in warnings_of(timed(frame, time="(end - start) / 7", horizons=10))


def test_so_is_one_among_a_spreadsheets_counts_of_days():
    frame = CLOSED.assign(start=44_000 + CLOSED.g, end=(44_000 + CLOSED.g + CLOSED.t).mask(CLOSED.t == 150, 2_958_465))
    assert "such as 2958465" in warnings_of(between(frame))


def test_a_long_tail_of_real_dates_and_a_common_start_are_no_placeholders():
    start = pd.Timestamp("2015-01-01")
    for days in (OPEN.t * 10, OPEN.t + 2000):
        found = between(OPEN.assign(start=start, end=start + pd.to_timedelta(days, "D")), horizons=days.median())
        assert "far from" not in warnings_of(found)


def test_a_start_and_a_stop_that_could_be_late_entry_are_asked_about():
    frame = CLOSED.assign(start=CLOSED.g, end=CLOSED.g + CLOSED.t)
    asked = warnings_of(between(frame))
    assert "'start' is subtracted from 'end'" in asked and "does not handle late entry" in asked
    assert_right(timed(frame, time=re.search("'data.time=(.*)'", asked)[1]))
    assert_right(from_zero := between(frame.assign(start=1, end=1 + CLOSED.t)))
    assert "Follow-up is 'end' minus 'start'" in notes_of(from_zero)


@pytest.mark.parametrize("precision", [np.float64, np.float32])
def test_a_difference_of_ages_is_at_the_horizon_that_it_was_meant_to_be(precision):
    years = CLOSED.assign(t=np.ceil(CLOSED.t / 30))
    born = np.random.default_rng(0).uniform(20, 70, len(years)).round(1)
    ages = years.assign(t=(born + years.t).astype(precision) - born.astype(precision))
    assert (ages.t > 3).sum() > (years.t > 3).sum()
    found, exact = timed(ages, horizons=[3, 5]), timed(years, horizons=[3, 5])
    assert_matches(found.horizon_mean_outcome, exact.horizon_mean_outcome, 1e-10)
    assert "only by rounding" in notes_of(found)
    assert re.findall(r"By time.*", notes_of(found)) == re.findall(r"By time.*", notes_of(exact))


def test_real_times_near_a_horizon_stay_as_they_are():
    frame = censored(trial(50))
    frame.loc[0, ["t", "Y"]] = 1 + 2e-6, 1
    assert f"{((frame.t <= 1) & (frame.Y == 1)).sum()} of" in notes_of(timed(frame, horizons=1))
