"""The response models follow the design: arms, blocks, and samples of a fixed size."""

import numpy as np
import pytest
from scipy.special import expit

from studyrunner.report.prose.methods import run_methods
from support import TRIAL, analyze, as_trial, assert_matches, field_study, randomised, trial, warnings_of

KNOWN = {"name": "known", "column": "rho"}
PLAIN = {"covariates": [], "missing": "drop", "inference": "sandwich"}


def lose(frame, chance, seed=0):
    return frame.assign(Y=frame.Y.where(np.random.default_rng(seed).random(len(frame)) < chance))


def rates_by(frame, *keys):
    return frame.assign(rho=frame.Y.notna().groupby([frame[key] for key in keys]).transform("mean"))


def assert_same_means(found, expected, tolerance=1e-7):
    for name in ("mean_outcome", "marginal_outcome"):
        assert_matches(found[name][0], expected[name][0], tolerance)


@pytest.mark.parametrize("estimator", ["hajek", "ipw", "doubly_robust", "regression"])
def test_each_treatment_in_each_arm_has_its_own_rate(estimator):
    frame = randomised(trial(90, sizes=(8, 8)), arms=(0.25, 0.5, 0.75))
    frame = rates_by(lose(frame, np.where((frame.arm == 0.5) == frame.A, 0.9, 0.4)), "arm", "A")
    options = PLAIN | {"estimator": estimator}
    assert_same_means(as_trial(frame, **options), as_trial(frame, response=KNOWN, **options))


def test_so_has_each_block_if_its_arms_differ():
    frame = randomised(trial(120, sizes=(12, 12))).assign(block=lambda table: table.g // 40)
    chance = np.where((frame.block == 1) == (frame.arm == 0.25), 0.9, 0.4)
    frame = rates_by(lose(frame, chance), "block", "arm", "A")
    options = PLAIN | {"propensity": TRIAL | {"blocks": "block"}}
    assert_same_means(as_trial(frame, **options), as_trial(frame, response=KNOWN, **options))


def test_many_blocks_are_told_apart_by_their_rates():
    frame = randomised(trial(600, sizes=(12, 12))).assign(block=lambda table: table.g // 6)
    keen = frame.block % 2
    frame["Y"] = 4 * keen
    options = PLAIN | {"propensity": TRIAL | {"blocks": "block"}}
    found = as_trial(lose(frame, np.where(keen, 0.9, 0.4)), **options).marginal_outcome[0]
    np.testing.assert_allclose(found, 2, atol=0.1)  # the responders' own mean is 2.8


def test_clusters_without_an_offer_have_their_own_rate():
    frame = trial(400, sizes=(6, 6)).assign(offer=lambda table: table.g % 2)
    frame = lose(frame.assign(A=frame.A * frame.offer, Y=1.0), np.where(frame.offer, 0.9, 0.4))
    options = PLAIN | {"propensity": {"name": "offered", "column": "offer"}, "alpha": [0, 0.4], "estimator": "ipw"}
    assert_matches(
        analyze(frame, **options).marginal_outcome[0], analyze(frame.fillna(1), **options).marginal_outcome[0], 0.03
    )


@pytest.mark.parametrize("randomly", [True, False])
def test_a_fixed_number_of_each_treatment_gives_the_sampling_fractions(randomly):
    frame = trial(120, sizes=(6, 30))
    frame = randomised(frame) if randomly else frame
    frame = rates_by(frame.assign(Y=frame.Y.where(frame.groupby(["g", "A"]).cumcount() < 4)), "g", "A")
    run = as_trial if randomly else analyze
    assert_same_means(run(frame, **PLAIN), run(frame, response=KNOWN, **PLAIN), 1e-5)


def test_a_fixed_number_of_each_cluster_leaves_large_clusters_their_weight():
    frame = randomised(trial(400, sizes=(4, 30))).assign(Y=lambda table: table.groupby("g").A.transform("size"))
    found = as_trial(frame.assign(Y=frame.Y.where(frame.groupby("g").cumcount() < 4)), **PLAIN)
    expected = frame.groupby(["arm", "g"]).Y.mean().groupby("arm").mean()
    np.testing.assert_allclose(found.marginal_outcome[0], expected, atol=0.1)  # one rate for all gives 4 less


@pytest.mark.parametrize("cause", ["received", "weight"])
def test_response_may_follow_uptake_or_the_sampling_weight(cause):
    frame = randomised(trial(400, sizes=(12, 12))).assign(z=lambda table: 1 * (table.x2 > 0))
    frame = frame.assign(D=frame.A * frame.z, s=1 + frame.z)
    frame["Y"] = 4.0 * (frame.D if cause == "received" else frame.z)
    options = PLAIN | {cause: "D" if cause == "received" else "s"}
    found = as_trial(lose(frame, expit(-0.5 + frame.Y / 2)), **options).mean_outcome[0]
    np.testing.assert_allclose(found, as_trial(frame, **options).mean_outcome[0], atol=0.15)  # else 0.5 off or more


@pytest.mark.parametrize("formula", ["arm", "C(block) + x1", "C(arm) * x1"])
def test_a_formula_may_repeat_the_design(formula):
    frame = lose(randomised().assign(block=lambda table: table.g // 20), 0.7)
    options = PLAIN | {"propensity": TRIAL | {"blocks": "block"}, "response": {"name": "logit", "formula": formula}}
    assert np.isfinite(as_trial(frame, **options).overall).all()


def test_by_cluster_warns_if_treatment_moves_response():
    frame, options = randomised(), PLAIN | {"response": "by_cluster"}
    assert "Use response=logit" in warnings_of(as_trial(lose(frame, 0.4 + 0.4 * frame.A), **options))
    assert "response=" not in warnings_of(as_trial(lose(frame, 0.2 + frame.arm), **options))


@pytest.mark.parametrize("stray", [False, True])
def test_a_fixed_sample_of_the_target_serves_its_subgroups(stray):
    frame, rng = trial(400, sizes=(30, 30)), np.random.default_rng(0)
    many = frame.g // 2 % 2
    frame = frame.assign(arm=frame.g % 2, A=frame.g % 2, child=1 * (frame.index % 30 < 6 + 18 * many))
    frame = frame.assign(Y=2 * frame.A * many + rng.normal(size=len(frame)), sex=rng.integers(0, 2, len(frame)))
    surveyed = (frame.index % 30 < 3) | (stray & (frame.index == 29))
    options = PLAIN | {"target": "child", "subgroups": ["sex"], "cluster_weights": "size"}
    found = as_trial(frame.assign(Y=frame.Y.where(surveyed)), **options)
    for effect in (found.overall, *found.subgroup_overall.transpose("subgroup", ...)):
        assert abs(effect[0, 0, 1] - 1.6) < 3 * effect[1, 0, 1] < 0.4  # counting responders alike gives 1


@pytest.mark.parametrize(("n_clusters", "size"), [(400, 8), (96, 15)])
def test_pairs_do_not_explain_the_loss_of_whole_clusters(n_clusters, size):
    frame, rng = trial(n_clusters, sizes=(size, size)), np.random.default_rng(0)
    frame = frame.assign(pair=frame.g // 2, arm=frame.g % 2, A=frame.g % 2, remote=frame.g // 2 % 2)
    kept = rng.random(n_clusters)[frame.g] < expit(2.5 - 2.7 * frame.remote)
    frame["Y"] = (2 * frame.A * frame.remote + rng.normal(size=len(frame))).where(kept)
    options = PLAIN | {"covariates": ["remote"]}
    paired, plain = as_trial(frame, propensity=TRIAL | {"blocks": "pair"}, **options), as_trial(frame, **options)
    assert abs(paired.overall[0, 0, 1] - plain.overall[0, 0, 1]) < plain.overall[1, 0, 1] / 2
    assert "sets apart" not in warnings_of(paired) and "Their partners stay in" in warnings_of(paired)


def test_the_eligible_never_stand_for_the_ineligible():
    frame = field_study()
    found = analyze(frame.assign(Y=frame.Y.where(frame.poor == 1)), eligible="poor", missing="drop")
    assert found.subgroup_overall.sel(subgroup="everyone").isnull().all()
    assert "no ineligible unit has an outcome" in warnings_of(found)
    assert "missing at random" not in " ".join(run_methods(found).paragraphs)
