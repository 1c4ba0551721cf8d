"""A trial's arms as files hold them: in several columns, or with a blank for one of them."""

import re

import numpy as np
import pyreadstat
import pytest

import studyrunner
from studyrunner import StudyError
from support import as_trial, assert_matches, in_blocks, randomised, warnings_of, words_of

FACTORIAL = in_blocks([["0/0", "0/1", "1/0", "1/1"] * 5]).assign(
    cash=lambda f: f.arm.str[0].astype(int), visit=lambda f: f.arm.str[2].astype(int)
)
SATURATED = randomised(arms=(0, 0.25, 0.75)).assign(
    offer=lambda f: 1 * (f.arm > 0), sat=lambda f: (100 * f.arm).where(f.arm > 0)
)


def with_arms(frame, treatment="A", **options):
    return as_trial(frame, x=None, y=None, treatment=treatment, propensity={"name": "trial"} | options)


def test_each_combination_of_two_columns_is_an_arm():
    found = with_arms(FACTORIAL.drop(columns="arm"), None, arm=["cash", "visit"], control="0/0")
    assert found.arm.values.tolist() == ["0/0", "0/1", "1/0", "1/1"]
    np.testing.assert_allclose(found.arm_marginal_outcome.sel(stat="estimate"), FACTORIAL.groupby("arm").Y.mean())
    assert_matches(found.arm_overall, with_arms(FACTORIAL, None, arm="arm", control="0/0").arm_overall, 1e-12)
    assert "the effect of cash/visit on Y" in " ".join(words_of(found).split())


def test_value_labels_name_the_combinations(cli):
    labels = {"cash": {0: "none", 1: "cash"}, "visit": {0: "no", 1: "visit"}}
    pyreadstat.write_dta(FACTORIAL.drop(columns="arm"), "t.dta", variable_value_labels=labels)
    roles = ["data.path=t.dta", "data.outcome=Y", "data.cluster=g", "propensity.arm=[cash,visit]", "output=out"]
    cli("run", "study=trial", *roles, "propensity.control=none/no", "report=false")
    assert studyrunner.load("out").arm.values.tolist() == ["none/no", "none/visit", "cash/no", "cash/visit"]
    cli("reproduce", "out")


def test_the_advice_to_leave_out_a_lone_combination_can_be_followed():
    frame = FACTORIAL[(FACTORIAL.arm != "1/1") | (FACTORIAL.g == 3)]
    options = {"name": "trial", "arm": ["cash", "visit"], "control": "0/0"}
    with pytest.raises(StudyError, match=r"data.where=`cash/visit` not in"):
        as_trial(frame, x=None, y=None, propensity=options)
    found = as_trial(frame, x=None, y=None, propensity=options, where="`cash/visit` not in ['1/1']")
    assert found.sizes["arm"] == 3


@pytest.mark.parametrize(
    ("arm", "blank", "levels"),
    [
        ("sat", "NA", {"NA": 0, "25": 0.25, "75": 0.75}),
        (["offer", "sat"], "0/NA", {"0/NA": 0, "1/25": 0.25, "1/75": 0.75}),
    ],
)
def test_blanks_that_fill_whole_clusters_are_offered_a_name_which_keeps_them(arm, blank, levels):
    with pytest.raises(
        StudyError, match=f"blank in whole clusters. If those are an arm, keep them by calling it {blank} "
    ):
        with_arms(SATURATED, arm=arm)
    dropping = {"name": "trial", "arm": arm, "levels": [0.25, 0.75]}
    assert f"calling it {blank} " in warnings_of(as_trial(SATURATED, propensity=dropping, missing="drop"))
    assert_matches(with_arms(SATURATED, arm=arm, levels=levels).indirect, as_trial(SATURATED).indirect, 1e-12)


def test_an_empty_name_is_the_blank_too():
    found = with_arms(SATURATED, arm="sat", control="")
    assert found.sizes["unit"] == len(SATURATED) and found.arm.values.tolist() == ["NA", "25", "75"]


def test_blanks_in_two_columns_are_never_pooled_into_one_arm(cli):
    FACTORIAL.assign(**FACTORIAL[["cash", "visit"]].replace(0, np.nan)).to_csv("t.csv", index=False)
    with pytest.raises(StudyError, match="Unknown value of propensity.control: 'NA'"):
        with_arms("t.csv", None, arm=["cash", "visit"], control="NA")
    found = with_arms("t.csv", None, arm=["cash", "visit"], control="NA/NA")
    assert sorted(found.arm.values.tolist()) == ["1/1", "1/NA", "NA/1", "NA/NA"]


def test_a_blank_arm_that_is_not_the_control_is_named_in_the_levels():
    found = with_arms(SATURATED, arm="sat", control="25", levels={"NA": 0, "25": 0.25, "75": 0.75})
    assert found.arm.values.tolist() == ["25", "75", "NA"]


def test_init_finds_arms_of_which_one_is_blank(cli):
    SATURATED.drop(columns=["arm", "offer"]).to_csv("t.csv", index=False)
    out = cli("init", "s", "data.path=t.csv", "data.outcome=Y", "data.treatment=A", "data.cluster=g").out
    assert re.search(r"say so:\s+studyrunner init s propensity.arm=sat 'propensity.levels=.*NA:0}'", out)


def test_a_stray_blank_is_only_missing():
    with pytest.raises(StudyError, match=r"has 1 \(row 1\)\. Fill them in"):
        with_arms(FACTORIAL.assign(cash=FACTORIAL.cash.mask(FACTORIAL.index == 0)), arm=["cash", "visit"])
