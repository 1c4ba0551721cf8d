"""Data that a trial's method would answer wrongly."""

import shlex

import numpy as np
import pandas as pd
import pytest

from studyrunner import StudyError
from studyrunner.report.choice.headline import complier_rows
from support import TRIAL, analyze, as_trial, randomised, trial, warnings_of, with_missing


def test_coin_flips_are_told_from_fixed_counts():
    fixed = randomised(trial(100, (10, 10)), arms=(0.4, 0.6))
    flips = fixed.assign(A=1 * (np.random.default_rng(0).random(len(fixed)) < fixed.arm))
    assert "propensity=two_stage" in warnings_of(as_trial(flips))
    assert "two_stage" not in warnings_of(as_trial(fixed))


def test_the_target_that_is_advised_for_tiny_clusters_removes_a_false_spillover():
    frame = trial(400, (6, 6))
    frame = randomised(frame[(frame.g % 4 < 2) | (frame.index % 6 < 2)].reset_index(drop=True), arms=(0.0, 0.8))
    frame["Y"] = 1.0 * (frame.g % 4 < 2) + 0.1 * frame.x1
    before = as_trial(frame)
    advice = shlex.split(warnings_of(before).partition("like with like, set ")[2].partition("'.")[0] + "'")[0]
    after = as_trial(frame, target=advice.removeprefix("data.target="))
    assert before.indirect[0, 0, 0, 1] > 0.4 and abs(after.indirect[0, 0, 0, 1]) < 0.05
    assert "mixed arms" not in warnings_of(after)


def test_a_bootstrap_that_ignores_blocks_says_when_it_loses_arms_of_blocks():
    frame, model = randomised().assign(block=lambda table: table.g // 4), TRIAL | {"blocks": "block"}
    bootstrap = {"name": "bootstrap", "replicates": 20, "use_blocks": False}
    resampled = as_trial(frame, propensity=model, estimator="ipw", inference=bootstrap)
    assert "resamples lost an arm" in warnings_of(resampled)
    assert "lost an arm" not in warnings_of(as_trial(frame, propensity=model, estimator="ipw"))


def test_arms_are_taken_for_whole_clusters_only_if_both_are():
    frame = trial(12, (2, 2)).assign(arm=lambda table: np.where(table.g < 6, 0.5, 0.75))
    frame["A"] = [0, 1] * 6 + [0, 0, 0, 1, 1, 1, 1, 1, 1, 1, 1, 1]
    assert as_trial(frame).alpha.values.tolist() == [0.5, 0.75]


def test_known_response_probabilities_are_not_applied_to_uptake():
    frame = with_missing(randomised()).assign(D=lambda table: 1.0 * table.A * (table.x2 > -0.5))
    options = {"received": "D", "missing": "adjust", "response": {"name": "known", "column": "rho"}}
    assert np.isfinite(as_trial(frame, **options).complier_direct[0]).all()
    with pytest.raises(StudyError, match="missing for other units than the outcome"):
        as_trial(frame.assign(D=frame.D.where(frame.index > 0)), **options)


def test_a_cluster_randomised_trial_has_a_complier_effect():
    frame = randomised(arms=(0.0, 1.0)).assign(D=lambda table: table.A * (table.x2 > -0.5))
    found, means = as_trial(frame, received="D"), frame.groupby(["A", "g"])[["Y", "D"]].mean().groupby("A").mean()
    expected = (means.Y[1] - means.Y[0]) / means.D[1]
    assert [own.estimate for _, own in complier_rows(found)] == pytest.approx([expected])


def test_a_target_cannot_depend_on_treatment():
    with pytest.raises(StudyError, match="cannot depend on the treatment 'A'"):
        analyze(trial(), target="A == 0")


def test_with_at_most_one_treated_in_a_pair_nothing_rests_on_two():
    rng = np.random.default_rng(0)
    treated = np.array([[0, 0], [0, 1], [1, 0]])[rng.integers(3, size=300)].ravel()
    frame = pd.DataFrame(rng.normal(size=(600, 5)), columns=["Y", "x1", "x2", "east", "north"])
    policies = {"name": "discrete", "values": [0, 0.1, 0.2], "baseline": [0, 1, 0], "counterfactual": [0.5, 0, 0.5]}
    found = analyze(
        frame.assign(A=treated, g=np.arange(600) // 2),
        propensity="logit",
        allocation="bernoulli",
        alpha=[0, 0.5],
        f_alpha=policies,
    ).sel(stat="estimate")
    assert np.isfinite([found.direct[0], found.indirect[0, 0, 1], found.policy_indirect[0, 0, 1]]).all()
    assert np.isnan([found.direct[1], found.total[0, 1], found.overall[0, 1], found.policy_indirect[1, 0, 1]]).all()
