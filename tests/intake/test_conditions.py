from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import studyrunner
from studyrunner import StudyError
from studyrunner.intake.expressions.conditions import Condition
from studyrunner.intake.values.variables import VariableReader
from studyrunner.readers.table import table_of_frame
from support import QUICK, analyze, assert_matches, trial, warnings_of

TABLE = pd.DataFrame(
    {
        "year": [1997, 1998, 1998, 1999],
        "arm": ["placebo", "drug", "placebo", "a, b"],
        "Age (years)": [3.5, 40, np.nan, 70],
        "poor": ["yes", "no", "yes", "no"],
        "id": np.arange(4) + 2**60,
        "code": [1, 2, 2, 1],
        "old": ["placebo", "placebo", "drug", "a, b"],
    }
)


def select(text):
    condition = Condition(text, "data.where")
    table = table_of_frame(TABLE, condition.columns, [])
    if "code" in table.columns:
        table.columns["code"] = table.columns["code"].declaring({1: "north", 2: "south"}, [])
    return "".join(str(int(chosen)) for chosen in condition.decided(VariableReader(table, "auto", [])))


@pytest.mark.parametrize(
    ("text", "chosen"),
    [
        ("year == 1998 and arm != 'placebo'", "0100"),
        ('year == 1997 or not(arm in ["drug", "placebo"])', "1001"),
        ("year not in (1997, 1999)", "0110"),
        ("year %in% c(1997, 1998) & !poor | arm == 'a, b'", "0101"),
        ("1997 < year <= 1999 - 1", "0110"),
        ("sqrt(abs(year - 1998)) * 2^2 > 3", "1001"),
        ("poor", "1010"),
        ("poor == TRUE and poor == 'yes'", "1010"),
        ("not missing(`Age (years)`) and `Age (years)` > 18", "0101"),
        ("year != 1998 and `Age (years)` > 18", "0001"),
        ("poor or `Age (years)` > 50", "1011"),
        ("is.na(`Age (years)`)", "0010"),
        (f"id == {2**60 + 1}", "0100"),
        ("code == 'south' and code == 2", "0110"),
        ("arm == old", "1001"),
    ],
)
def test_conditions(text, chosen):
    assert select(text) == chosen


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("`Age (years)` > 18", "a value is missing in row 3"),
        ("year > 2000", "selects nobody"),
        ("arm != 'placbo'", "Did you mean 'placebo'"),
        ("arm == placebo", "Unknown column 'placebo'"),
        ("year = 1998", "write == to compare"),
        ("year != NA", "write missing"),
        ("year >", "incomplete"),
        ("year", "must be binary"),
        ("year + 1 or poor", "a number where true or false"),
        ("arm > 3", "should hold numbers"),
        ("arm > 'a'", "text can only be compared"),
        ("log(year - 1998) < 0", "undefined in row 1"),
        ("open('made', 'w') == 1", "Unknown function 'open'"),
        ("year.__class__ == 1", "Unknown column"),
        ("arm[0] == 'p'", "text can only be compared"),
        ("(lambda: 1)() == 1", "not allowed"),
        ("9**9**9**9 < year", "selects nobody"),
    ],
)
def test_refusals(text, cause):
    with pytest.raises(StudyError, match=cause):
        select(text)
    assert not Path("made").exists()


def test_the_advice_for_a_missing_value_works():
    with pytest.raises(StudyError) as error:
        select("`Age (years)` > 18")
    assert select(str(error.value).partition("write: ")[2]) == "0101"


FRAME = trial(60)


def test_rows_outside_where_are_not_even_read():
    frame = pd.concat([FRAME.assign(Y="?", A=7, year=1), FRAME.assign(year=2)])
    results = analyze(frame, where="year == 2")
    assert_matches(results.direct, analyze(FRAME).direct, 1e-12)
    assert results.unit.values[0] == len(FRAME)


def test_a_treatment_is_a_column_if_one_has_its_name_and_else_a_condition():
    frame, expected = FRAME.assign(dose=FRAME.A * 5).drop(columns="A"), analyze(FRAME).direct[0]
    assert_matches(analyze(frame, treatment="dose > 0").direct[0], expected, 1e-12)
    both = frame.assign(**{"dose < 1": FRAME.A})
    assert_matches(analyze(both, treatment="dose < 1").direct[0], expected, 1e-12)


def test_a_cluster_of_several_columns():
    frame = FRAME.assign(
        district=np.array(["a", "a/b"])[FRAME.g % 2],
        village=np.where(FRAME.g % 2, "", "b/") + (FRAME.g // 2).astype(str),
    )
    results = analyze(frame, cluster=["district", "village"])
    assert results.sizes["cluster"] == 60
    assert_matches(results.direct, analyze(FRAME).direct, 1e-9)


def test_the_event():
    sick = FRAME.Y > 4
    expected, frame = analyze(FRAME.assign(Y=sick)).direct_ratio, FRAME.assign(Y=np.where(sick, "ill", "well"))
    assert_matches(analyze(frame, event="ill").direct_ratio, expected, 1e-12)
    assert_matches(analyze(FRAME.assign(Y=2 - sick), event=1).direct_ratio, expected, 1e-12)
    assert "'unsure', 'well' as 0" in warnings_of(
        analyze(frame.assign(Y=frame.Y.mask(frame.index == 0, "unsure")), event="ill")
    )
    with pytest.raises(StudyError, match="data.event=sick does not occur"):
        analyze(frame, event="sick")


def test_conditions_need_no_quoting_on_the_command_line(cli):
    options = [
        "data.where=age > 20 and region in ['east', 'west']",
        "data.treatment=vaccinated == 1",
        "data.cluster=[region, village]",
    ]
    cli(
        "run",
        "-m",
        *QUICK,
        *options,
        "data.target=region != 'east',not (income < 30),village in [1,2,3] or age > 40",
        "output=out",
    )
    sweep = studyrunner.load("out")
    assert sweep["data.target"].values.tolist() == [
        "region != 'east'",
        "not (income < 30)",
        "village in [1,2,3] or age > 40",
    ]
    assert sweep.cluster.values[0, 0].startswith("east/")
    assert "agree exactly" in cli("reproduce", "out").out


def test_a_target_made_from_the_treatments_column_is_warned_of():
    frame = trial(60)
    frame["dose"] = frame.A * np.random.default_rng(0).integers(1, 4, len(frame))
    assert "made from 'dose'" in warnings_of(analyze(frame, treatment="dose > 0", target="dose < 3"))
    assert "made from" not in warnings_of(analyze(frame, treatment="dose > 0", target="x1 < 1"))


def test_a_column_can_be_both_a_number_and_a_label():
    frame = trial(80)
    frame["chance"] = np.where(frame.g % 2, 0.3, 0.6)
    policy = {"name": "stratified", "column": "chance"}
    known = {"name": "known", "column": "chance"}
    twice = analyze(frame, propensity=known, f_alpha=policy)
    apart = analyze(frame.assign(kind=frame.chance), propensity=known, f_alpha=policy | {"column": "kind"})
    np.testing.assert_array_equal(twice.policy_outcome, apart.policy_outcome)
