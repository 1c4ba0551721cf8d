"""Simulating trials with named arms, pairs and non-compliance."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

from support import in_blocks, randomised, trial

QUICK = ["workers=1", "output=out"]
PLANNED = ["simulate", "study=trial", "design=trial", *QUICK]
TABLE = ["simulate", "data.path=t.csv", "data.outcome=Y", "data.treatment=A", "data.cluster=g", *QUICK]


def summary(condition):
    return pd.read_csv("out/summary.csv").query(condition)


def test_named_arms_have_their_own_effects_and_power(cli):
    design = ["design.arms={none:0,net:0.5,spray:0.5}", "design.direct={net:3,spray:1}", "design.spillover={spray:1.9}"]
    shown = cli(*PLANNED, *design, "design.n_clusters=30", "design.pairs=true", "replicates=20").out
    assert "Overall: spray" in shown and "range over the arms" in shown
    direct, spillover = (
        summary("estimand == 'arm_direct'"),
        summary("estimand == 'arm_indirect' and arm_from == 'none'"),
    )
    assert direct.truth.tolist() == pytest.approx([3, 1 - 0.1]) and spillover.truth.tolist() == pytest.approx([0, 1])
    every = summary("replicates > 0")
    assert (every.bias.abs() < 4.5 * every.bias_se).all() and "agree exactly" in cli("reproduce", "out").out


@pytest.mark.monte_carlo
@pytest.mark.parametrize("outcome", ["continuous", "binary"])
def test_the_power_of_pairs_against_the_paired_t_test(cli, outcome):
    """A pair's difference has the variance 2σ²(r(1 − c) + (1 − r) / m), with c the pairs' correlation."""
    design = ["design.arms=[0,1]", "design.n_clusters=24", "design.pairs=true", "design.pair_correlation=0.8"]
    design += [f"design.outcome={outcome}", "design.baseline=0.43", "design.direct=0.14", "design.spillover=0"]
    cli(*PLANNED, *design, "design.icc=0.2", "design.sd=0.495", "replicates=500", "report=false")
    overall = summary("estimand == 'overall' and alpha_to == 1").iloc[0]
    sd = np.sqrt(2 * 0.495**2 * (0.2 * 0.2 + 0.8 / 20) / 12)
    power = stats.nct.sf(stats.t.ppf(0.975, 11), 11, 0.14 / sd)
    assert overall.sd == pytest.approx(sd, rel=0.1) and abs(overall.power - power) < 3 * np.sqrt(0.25 / 500)
    assert abs(overall.coverage - 0.95) < 3 * np.sqrt(0.95 * 0.05 / 500)


@pytest.mark.parametrize(
    ("keys", "cause"),
    [
        (["design.arms=[0,1,1]"], "need names"),
        (["design.direct={drug:1}"], "needs named arms"),
        (["design.arms={none:0,drug:1}", "design.direct={drugs:1}"], "Did you mean 'drug'"),
        (["design.pairs=true", "design.n_clusters=20"], "a multiple of 3"),
        (["data.received=D"], "cannot follow data.received"),
    ],
)
def test_named_causes(cli, keys, cause):
    assert cause in cli(*PLANNED, *keys, status=2).err


def test_effects_are_those_of_the_treatment_received(cli):
    frame = randomised(trial(60, sizes=(8, 8))).assign(Y=lambda f: 0.1 * f.x2)
    frame["D"] = 1 * (frame.x1 < np.where(frame.A, 0.5, -1))
    frame.to_csv("t.csv")
    design = ["design.direct=2", "design.spillover=7", "design.resample_clusters=true"]
    shown = cli(*TABLE, "study=trial", "propensity.arm=arm", "data.received=D", *design, "replicates=40").out
    gain = frame.groupby("A").D.mean().diff()[1]
    assert summary("estimand == 'uptake_direct'").truth.tolist() == pytest.approx([gain] * 2)
    assert summary("estimand == 'complier_direct'").truth.tolist() == pytest.approx([2 - 7 / 7] * 2)
    spillover = summary("estimand == 'indirect' and alpha_to == 0.75")
    assert spillover.truth.tolist() == pytest.approx([7 * gain * 4 / 7] * 2)
    every = summary("replicates > 0")
    assert (every.bias.abs() < 4.5 * every.bias_se).all() and "Per taker" in shown


@pytest.mark.end_to_end
@pytest.mark.parametrize(
    ("frame", "design"),
    [
        (randomised(trial(30, sizes=(5, 9)), arms=(0.5,)), ["study=trial"]),
        (in_blocks([[0, 1] * 30]), ["propensity=cluster_logit", "data.covariates=[x1]"]),
        (
            in_blocks([["a", "b", "c"]] * 8),
            ["study=trial", "propensity.arm=arm", "propensity.control=a", "propensity.blocks=block"],
        ),
    ],
)
def test_each_new_design_can_be_simulated_from_its_table(cli, frame, design):
    frame.to_csv("t.csv")
    methods = "+methods={fitted:{estimator:regression},known:{true_propensity:true}}"
    cli(*TABLE, *design, methods, "design.direct=2", "replicates=30", "report=false")
    every = summary("replicates > 0")
    assert (
        2 in every.truth.round(9).tolist()
        and (every.bias.abs() < 4.5 * every.bias_se + 1e-9).all()
        and not every.failed.any()
    )


def test_pairs_cannot_be_drawn_cluster_by_cluster(cli):
    in_blocks([[0, 1]] * 8).to_csv("t.csv")
    design = ["study=trial", "propensity.arm=A", "propensity.blocks=block", "design.resample_clusters=true"]
    assert "would break up small blocks" in cli(*TABLE, *design, status=2).err


def test_districts_that_were_randomised_whole_are_drawn_whole(cli):
    frame = in_blocks([[0] * 60 + [1] * 60]).assign(district=lambda f: f.g // 6)
    frame.assign(Y=frame.Y + 2 * np.random.default_rng(1).normal(size=20)[frame.district]).to_csv("t.csv")
    cli(*TABLE, "study=trial", "propensity.arm=A", "inference.groups=district", "replicates=100", "report=false")
    (row,) = summary("estimand == 'overall' and alpha_from == 0").itertuples()
    assert 0.75 < row.mean_se / row.sd < 1.3  # it is 2.4 if clusters are drawn one by one


def test_each_named_arm_keeps_its_own_uptake(cli):
    frame = in_blocks([["none", "pill", "diet"] * 12], coverage={"none": 0, "pill": 0.5, "diet": 0.5})
    frame["taken"] = frame.A * (frame.x2 > np.where(frame.arm == "pill", -1.3, 0.5))
    frame.to_csv("t.csv")
    design = ["study=trial", "propensity.arm=arm", "propensity.control=none", "data.received=taken"]
    cli(*TABLE, *design, "replicates=40", "report=false")
    direct = summary("estimand == 'uptake_arm_direct'").set_index("arm")
    assert np.allclose(direct.truth, frame.query("A == 1").groupby("arm").taken.mean()[direct.index])
    assert (direct.bias.abs() < 4.5 * direct.bias_se).all()
    never = summary("estimand == 'uptake_arm_indirect' and treatment == 0")
    assert (never.power == 0).all() and (never.coverage == 1).all()
