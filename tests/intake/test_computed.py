"""An outcome or a time that is worked out from other columns."""

import numpy as np
import pandas as pd
import pyreadstat
import pytest

import studyrunner
from studyrunner import StudyError
from support import analyze, assert_matches, censored, notes_of, trial, warnings_of, words_of

FRAME = trial().assign(before=lambda f: 20 + f.x1, after=lambda f: f.before + f.Y)


@pytest.mark.parametrize(
    ("text", "by_hand"),
    [
        ("after - before", lambda f: f.after - f.before),
        ("log(after / before)", lambda f: np.log(f.after / f.before)),
        ("after > 24 and x2 < 1", lambda f: (f.after > 24) & (f.x2 < 1)),
        ("-Y", lambda f: -f.Y),
        ("-Y^2", lambda f: -(f.Y**2)),
    ],
)
def test_it_equals_the_column_made_by_hand(text, by_hand):
    found = analyze(FRAME, outcome=text)
    assert_matches(found.direct, analyze(FRAME.assign(Y=by_hand(FRAME))).direct, 1e-12)
    assert f"{text!r} is worked out from" in notes_of(found) and not warnings_of(found)


def test_a_column_of_that_name_comes_first():
    found = analyze(FRAME.assign(**{"after - before": 2 * FRAME.Y}), outcome="after - before")
    assert_matches(found.direct, 2 * analyze(FRAME).direct, 1e-12)


def test_one_that_has_nearly_that_name_does_too_with_a_warning_whose_advice_gives_the_subtraction():
    frame = FRAME.assign(after_before=FRAME.x2)
    assert "write (after - before)" in warnings_of(analyze(frame, outcome="after - before"))
    assert_matches(analyze(frame, outcome="(after - before)").direct, analyze(FRAME).direct, 1e-9)


def test_arithmetic_on_codes_for_yes_and_no_is_warned_of():
    pyreadstat.write_dta(FRAME.assign(b=1 + (FRAME.Y < 4)), "t.dta", variable_value_labels={"b": {1: "Yes", 2: "No"}})
    assert "write (b == 1) in its place" in warnings_of(analyze("t.dta", outcome="100 * b"))
    found = analyze("t.dta", outcome="100 * (b == 1)")
    assert_matches(found.direct[0], 100 * analyze("t.dta", outcome="b").direct[0], 1e-9)


def test_it_runs_from_a_file_beside_a_treatment_that_is_a_condition(cli):
    FRAME.to_csv("t.csv", index=False)
    roles = ["data.outcome=after - before", "data.treatment=A > 0", "data.cluster=g", "data.covariates=[before,x2]"]
    assert "studyrunner run study=main" in cli("init", "s", "data.path=t.csv", *roles).out
    cli("run", "data.path=t.csv", *roles, "alpha.values=[0.3,0.5]", "inference=sandwich", "output=out", "report=false")
    found = studyrunner.load("out")
    assert_matches(found.direct, analyze(FRAME).direct, 1e-6)
    assert "on after - before among" in " ".join(words_of(found).split())


def test_a_missing_part_is_a_missing_outcome_and_its_codes_are_noticed():
    coded = FRAME.assign(after=FRAME.after.mask(FRAME.index % 9 == 0, 999))
    assert "'after' is 999" in warnings_of(analyze(coded, outcome="after - before"))
    found = analyze(coded, outcome="after - before", missing="drop", missing_codes=["after=999"])
    lacking = FRAME.assign(Y=FRAME.Y.mask(FRAME.index % 9 == 0))
    assert_matches(found.direct, analyze(lacking, missing="drop").direct, 1e-9)


def test_an_undefined_value_is_never_taken_for_a_missing_one():
    frame = FRAME.assign(after=FRAME.after.mask(FRAME.index == 4, 0))
    with pytest.raises(StudyError, match=r"data.outcome \(log\(after\)\): it is undefined in row 5"):
        analyze(frame, outcome="log(after)", missing="drop")
    assert np.isfinite(analyze(frame.assign(k=frame.index), outcome="log(after)", target="k != 4").direct).all()


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"outcome": "after - befor"}, "Unknown column 'befor'. Did you mean 'before'"),
        ({"outcome": "after (kg)"}, "Did you mean 'after'. Or did you mean a calculation"),
        ({"outcome": "1 + 2"}, "Unknown column '1 . 2'"),
        ({"outcome": "Y * A"}, "cannot be both the outcome and the treatment"),
        ({"outcome": "log(after)", "covariates": ["after"]}, "cannot be a covariate too"),
        ({"outcome": "Y - cluster_mean(Y)"}, "the clusters are not formed yet"),
    ],
)
def test_a_mistake_is_named(options, cause):
    with pytest.raises(StudyError, match=cause):
        analyze(FRAME, **options)


def test_the_outcome_of_a_second_table_can_be_computed():
    units = FRAME.drop(columns=["Y", "before", "after"]).assign(id=FRAME.index)
    rows = pd.DataFrame({"key": FRAME.index, "a": FRAME.after, "b": FRAME.before})
    found = analyze(units, outcome="a - b", outcome_table=rows, outcome_key="key", id="id", missing_codes=["a=999"])
    assert_matches(found.direct, analyze(FRAME).direct, 1e-9)
    assert not warnings_of(found)


def test_so_can_a_time_and_an_event():
    frame = censored(trial())
    stored = frame.assign(left=1 - frame.Y, born=40 + frame.x2, last=40 + frame.x2 + frame.t)
    found = analyze(stored, outcome="left == 0", time="last - born", horizons=1)
    assert_matches(found.direct, analyze(frame, time="t", horizons=1).direct, 1e-9)
