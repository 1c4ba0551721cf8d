"""Advice that names a setting is safe to follow: it leads to the right number, and not to the same message."""

import re
import shlex
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy.special import expit

import studyrunner
from support import field_study, randomised, trial, warnings_of

STUDY = [
    "run",
    "data.path=study.csv",
    "data.outcome=Y",
    "data.cluster=g",
    "report=false",
    "output=out",
    "overwrite=true",
]
TRIAL = ["study=trial", "propensity.arm=arm"]


def settings_in(message, start):
    """The settings that a user would paste, from `start` to the end of that line."""
    line = message[message.index(start) + len(start) :].splitlines()[0].rstrip(".")
    return [word for word in shlex.split(line) if re.match(r"[\w.]+=", word)]


def assert_holds(effect, truth):
    assert effect[2] < truth < effect[3] and effect[1] < 0.2


def named_arms(effects):
    rng, names = np.random.default_rng(0), list(effects)
    frame = pd.DataFrame({"g": np.arange(1400) // 10})
    frame["arm"] = np.array(names)[frame.g % len(names)]
    frame.assign(Y=frame.arm.map(effects) + rng.normal(0, 0.5, len(frame)), year=frame.g // 70).to_csv("study.csv")
    return [*STUDY, *TRIAL, "data.treatment=arm=='drug'"]


@pytest.mark.parametrize("others", [["diet"], ["a", "b", "c", "d", "e"]])
def test_the_hint_for_levels_pools_no_arms(cli, others):
    command = named_arms(dict.fromkeys([*others, "drug"], 1) | {"none": 0})
    error = cli(*command, status=2).err
    assert all(f"{name} (0% treated)" in error for name in others)
    cli(*command, *settings_in(error, "as in"))
    against_none = studyrunner.load("out").arm_overall.sel(arm_from="none", arm_to=[*others, "drug"])
    assert (abs(against_none[0] - 1) < 4 * against_none[1]).all() and (against_none[1] < 0.1).all()


def test_that_hint_keeps_the_studys_own_rows(cli):
    command = named_arms({"diet": 1, "drug": 1, "none": 0})
    command.append("data.where=year == 1")
    error = cli(*command, status=2).err
    cli(*command, *settings_in(error, "as in"))
    assert studyrunner.load("out").sizes["unit"] == len(pd.read_csv("study.csv").query("year == 1"))


def test_arms_that_the_user_pools_are_named(cli):
    command = named_arms({"diet": 1, "drug": 1, "none": 0})
    assert "pooled into one arm: diet and none" in cli(*command, "propensity.levels={diet:0,none:0,drug:1}").err


def test_the_hint_lists_every_coverage(cli):
    frame = randomised(trial(70, sizes=(10, 10)), arms=np.arange(1, 8) / 10)
    frame.assign(arm=frame.arm.map(lambda share: f"arm {10 * share:.0f}")).to_csv("study.csv")
    command = [*STUDY, *TRIAL, "data.treatment=A"]
    cli(*command, *settings_in(cli(*command, status=2).err, "as in"))
    np.testing.assert_allclose(studyrunner.load("out").alpha, np.arange(1, 8) / 10)


def test_whole_clusters_that_chose_are_not_sent_to_a_randomised_design(cli):
    rng = np.random.default_rng(0)
    wealth = rng.normal(size=400)
    chose = 1 * (rng.random(400) < expit(wealth))
    frame = pd.DataFrame({"g": np.arange(400), "wealth": wealth, "A": chose}).loc[np.arange(2400) // 6]
    frame["Y"] = frame.wealth + rng.normal(size=len(frame))
    frame.to_csv("study.csv")
    command = [*STUDY, "data.treatment=A", "data.covariates=[wealth]"]
    error = cli(*command, status=2).err
    assert "offered" not in error and "set propensity=cluster_logit" in error
    for randomised_design in (["propensity=offered", "propensity.column=A"], ["study=trial", "propensity.arm=A"]):
        assert "Then use propensity=cluster_logit" in cli(*command, *randomised_design).err
    cli(*command, "propensity=cluster_logit")
    assert_holds(studyrunner.load("out").overall[:, 0, 1], 0)


def test_a_cut_by_size_counts_the_eligible_and_keeps_the_target(cli):
    frame = randomised(field_study(150, sizes=(3, 12)))
    frame.to_csv("study.csv")
    command = [*STUDY, *TRIAL, "data.treatment=A", "data.eligible=poor"]
    warning = cli(*command, "data.target=sex == 'F'").err
    assert "only treated or only untreated" not in cli(*command, *settings_in(warning, "like with like, set")).err
    counts = (frame.groupby("g").poor.transform("sum") > 2) & (frame.sex == "F") & (frame.poor == 1)
    assert studyrunner.load("out").cluster_targets.sum() == counts.sum()


def test_one_large_cluster_without_a_treated_unit_is_named(cli):
    frame = randomised()
    largest = frame.g.value_counts().index[0]
    frame.assign(A=frame.A * (frame.g != largest)).to_csv("study.csv")
    warning = cli(*STUDY, *TRIAL, "data.treatment=A").err
    assert f"(cluster {largest})" in warning and "data.target" not in warning


def test_coin_flips_are_sent_to_two_stage_with_their_chances(cli):
    frame, rng = trial(300, sizes=(10, 10)), np.random.default_rng(0)
    frame["arm"] = np.where(frame.g % 4, 0.3, 0.7)
    frame["A"] = 1 * (rng.random(len(frame)) < frame.arm)
    frame.assign(Y=frame.A + rng.normal(size=len(frame))).to_csv("study.csv")
    advised = settings_in(cli(*STUDY, *TRIAL, "data.treatment=A").err, "there, by")
    assert "propensity.probabilities=[0.75,0.25]" in advised
    cli(*STUDY, "data.treatment=A", *advised)
    results = studyrunner.load("out")
    assert_holds(results.direct[:, 0], 1)
    assert not warnings_of(results)


def test_many_treated_without_an_offer_are_not_left_out(cli):
    frame = trial(60).assign(offer=lambda table: table.g % 2)
    frame.assign(A=frame.A * (frame.offer | (frame.x1 > 1))).to_csv("study.csv")
    error = cli(*STUDY, "data.treatment=A", "propensity=offered", "propensity.column=offer", status=2).err
    assert "data.where" not in error and "data.received" in error
    cli(*STUDY, "study=trial", "data.treatment=offer", "propensity.arm=offer", "data.received=A")


def test_a_trial_is_never_told_to_change_a_formula(cli):
    frame = trial(120, sizes=(12, 12)).assign(A=lambda table: table.g % 2)
    frame[(frame.A == 1) | (frame.index % 12 < 4)].to_csv("study.csv")
    warning = cli(*STUDY, "study=trial", "data.treatment=A", "propensity.arm=A", "cluster_weights=size").err
    assert "clusters' sizes" in warning and "propensity" not in warning


def test_an_estimator_in_use_is_not_advised_again(cli):
    trial(8, sizes=(6, 9)).to_csv("study.csv")
    command = [*STUDY, "data.treatment=A", "data.covariates=[x1]", "propensity=logit"]
    assert "compare with estimator=contextual" in cli(*command).err
    warning = cli(*command, "estimator=contextual").err
    assert "A few clusters carry" in warning and "contextual" not in warning


def test_advice_on_cluster_means_replaces_no_formula(cli):
    frame, rng = trial(300, sizes=(6, 6)), np.random.default_rng(0)
    frame.assign(A=1 * (rng.random(len(frame)) < expit(3 * frame.groupby("g").x1.transform("mean")))).to_csv(
        "study.csv"
    )
    command = [*STUDY, "data.treatment=A", "data.covariates=[x1]"]
    assert "Use estimator=contextual, which adjusts" in cli(*command).err
    assert "cluster's mean" not in cli(*command, "estimator=contextual").err
    warning = cli(*command, "estimator=contextual", "estimator.formula=x2").err
    assert "ut + x1 at the end of estimator.formula" in warning and "formula=" not in warning
    assert "cluster's mean" not in cli(*command, "estimator=contextual", "estimator.formula=x2+x1").err


def test_codes_for_missing_add_up(cli):
    frame = trial()
    frame.loc[:3, "Y"], frame.loc[5:8, "x1"] = -999, -999
    frame.to_csv("study.csv")
    command = [*STUDY, "data.treatment=A", "data.covariates=[x1]"]
    assert "Then say with data.missing" in cli(*command).err
    command.append("data.missing=adjust")
    first = settings_in(cli(*command).err, "means missing, set")
    second = settings_in(cli(*command, *first).err, "means missing, set")
    assert second == ["data.missing_codes=[Y=-999,x1=-999]"] and "-999" not in cli(*command, *second).err


def test_an_extreme_value_is_named_to_the_digit(cli):
    frame = trial()
    frame.loc[3, "x1"] = 99999999
    frame.to_csv("study.csv")
    error = cli(*STUDY, "data.treatment=A", "data.covariates=[x1]", status=2).err
    assert "add x1=99999999 to data.missing_codes" in error and "logarithms" not in error


def test_levels_that_relabel_coverages_are_noticed(cli):
    randomised(trial(60, sizes=(20, 20)), arms=(0.4, 0.5)).to_csv("study.csv")
    command = [*STUDY, *TRIAL, "data.treatment=A"]
    assert "Remove propensity.levels" in cli(*command, "propensity.levels=[0.5,0.4]").err
    assert "Remove propensity.levels" not in cli(*command, "propensity.levels=[0.4,0.5]").err


@pytest.mark.parametrize("names", [("low (25%)", "high (75%)"), ("Low, A", "High, B"), ("z:1", "a:2"), ("é", "b c")])
def test_the_hint_for_levels_can_be_pasted_whatever_the_names(cli, names):
    frame = randomised(trial(60, sizes=(8, 8)))
    frame.assign(arm=np.where(frame.arm < 0.5, *names)).to_csv("study.csv")
    command = [*STUDY, *TRIAL, "data.treatment=A"]
    cli(*command, *settings_in(cli(*command, status=2).err, "as in"))
    np.testing.assert_allclose(studyrunner.load("out").cluster_arm, frame.groupby("g").arm.first())


def test_leaving_out_an_arm_keeps_the_studys_own_rows(cli):
    frame = randomised().assign(wave=lambda table: table.g // 40)
    frame.assign(arm=frame.arm.mask(frame.g == 0, 0.3)).to_csv("study.csv")
    command = [*STUDY, *TRIAL, "data.treatment=A", "data.where=wave == 0"]
    cli(*command, *settings_in(cli(*command, status=2).err, "out with"))
    assert studyrunner.load("out").sizes["cluster"] == 39


def test_the_mean_to_add_is_that_of_the_term_in_the_formula(cli):
    frame, rng = trial(300, sizes=(6, 6)), np.random.default_rng(0)
    chance = expit(3 * frame.groupby("g").x1.transform("mean"))
    frame.assign(A=1 * (rng.random(len(frame)) < chance), wealth=np.exp(frame.x1), poor=1).to_csv("study.csv")
    command = [*STUDY, "data.treatment=A", "data.covariates=[wealth]"]
    assert "put + log(wealth) at the end" in cli(*command, "propensity.formula=log(wealth)").err
    followed = ["estimator=contextual", "estimator.formula=wealth + log(wealth)"]
    assert "cluster's mean" not in cli(*command, "propensity.formula=log(wealth)", *followed).err
    assert "cluster's mean" not in cli(*command, "propensity.formula=log(wealth) + cluster_mean(log(wealth))").err
    assert "Use estimator=contextual" in cli(*command, "data.eligible=poor").err
    assert "cluster's mean" not in cli(*command, "data.eligible=poor", "estimator=contextual").err


def test_overwriting_never_takes_the_data(cli):
    trial().to_csv("effects.csv")
    command = ["run", "data.path=effects.csv", "data.outcome=Y", "data.treatment=A", "data.cluster=g", "output=."]
    assert "Set output to another folder" in cli(*command, "overwrite=true", status=2).err
    assert "x1" in pd.read_csv("effects.csv")


def drafted(cli, frame):
    frame.to_csv("study.csv")
    cli("init", "s", "data.path=study.csv", "data.outcome=Y", "data.treatment=A", "data.cluster=g")
    return " ".join(Path("s/conf/study/main.yaml").read_text().replace("#", "").split())


def test_init_does_not_take_an_offer_for_coin_flips(cli):
    frame = trial(100, sizes=(10, 10), sd=0).assign(arm=lambda table: np.where(table.g % 2, "offer", "control"))
    draft = drafted(cli, frame.assign(A=frame.A * (frame.g % 2)))
    assert "use propensity=offered" in draft and "two_stage" not in draft


def test_init_notices_blocks_with_other_chances(cli):
    frame = randomised(trial(120, sizes=(8, 8)))
    assert '"blocks": "b"' in drafted(cli, frame.assign(b=1 * ((frame.g // 2 % 5 == 0) == (frame.arm == 0.25))))


def test_init_names_every_group_that_is_never_treated(cli):
    frame = trial(100, sizes=(8, 8)).assign(
        age=lambda table: np.resize(["adult", "baby", "adult", "child"], len(table))
    )
    assert "age != 'baby' and age != 'child'" in drafted(cli, frame.assign(A=frame.A * (frame.age == "adult")))
