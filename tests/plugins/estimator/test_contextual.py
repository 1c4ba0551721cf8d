"""estimator=contextual, on data in which the neighbours' covariates confound and there is no spillover."""

import numpy as np
import pandas as pd
import pytest
from scipy.special import expit

import studyrunner
from support import EXACT, analyze, assert_matches, on_a_map, trial, warnings_of, within_radius, words_of

SHAPES = {"line": lambda mean: mean, "square": lambda mean: mean**2 - 0.4, "step": lambda mean: 1.5 * (mean > 0.3)}


def confounded(shape, n_clusters=400, covariates=2, seed=0):
    rng, group = np.random.default_rng(seed), np.repeat(np.arange(n_clusters), 12)
    values = rng.normal(0, 0.6, (n_clusters, covariates))[group] + rng.normal(0, 0.8, (len(group), covariates))
    frame = pd.DataFrame(values, columns=[f"x{k + 1}" for k in range(covariates)]).assign(g=group, east=0, north=0)
    context = 0.9 * SHAPES[shape](frame.groupby("g").x1.transform("mean"))
    chance = expit(-0.5 + 0.3 * frame.x1 + context + rng.normal(0, 0.6, n_clusters)[group])
    frame["A"] = 1 * (rng.random(len(group)) < chance)
    return frame.assign(Y=frame.x1 + 2 * context - frame.A + rng.normal(size=len(group)))


def errors_from_zero(results):
    estimate, se = results.indirect[:2, 0, 0, 1].values
    return abs(estimate) / se


@pytest.mark.parametrize("shape", ["line", "square"])
def test_it_removes_a_false_spillover_that_doubly_robust_keeps(shape):
    frame = confounded(shape)
    assert errors_from_zero(analyze(frame, estimator="doubly_robust")) > 5
    assert errors_from_zero(analyze(frame, estimator="contextual")) < 2.5


def test_a_spline_cannot_follow_a_sharp_step_but_removes_most_of_its_bias():
    frame = confounded("step")
    before, after = (analyze(frame, estimator=name).indirect[0, 0, 0, 1] for name in ("doubly_robust", "contextual"))
    assert abs(after) < before / 3


def test_without_selection_it_is_doubly_robust_with_every_mean():
    by_hand = {"name": "doubly_robust", "formula": ". + others_mean(x1) + others_mean(x2)"}
    found, expected = (
        analyze(trial(25), estimator=choice, inference=EXACT)
        for choice in ({"name": "contextual", "select": False}, by_hand)
    )
    assert_matches(found.indirect, expected.indirect, 1e-8)


def test_the_means_follow_a_network():
    frame, estimator = on_a_map(600), {"name": "contextual", "select": False}
    by_hand = within_radius(frame, estimator={"name": "doubly_robust", "formula": "x1 + others_mean(x1)"})
    assert_matches(within_radius(frame, estimator=estimator).indirect, by_hand.indirect, 0.02)
    assert "the neighbours' mean of x1" in words_of(within_radius(frame, estimator=estimator)).replace("&#39;", "'")


def test_a_covariate_that_is_constant_within_clusters_gets_no_mean():
    frame = trial(80).assign(x2=lambda table: table.groupby("g").x2.transform("mean"))
    words = words_of(analyze(frame, estimator="contextual"))
    assert "mean of x1" in words and "mean of x2" not in words and "mean of x1 and x2" not in words


@pytest.mark.monte_carlo
def test_with_more_means_than_the_clusters_can_bear_it_keeps_the_confounder_and_is_narrower_on_average():
    def run(seed, select):
        frame, names = confounded("line", 40, covariates=20, seed=seed), [f"x{k + 1}" for k in range(20)]
        estimator = {"name": "contextual", "select": select}
        return analyze(frame, covariates=names, estimator=estimator, inference="jackknife")

    chosen, every = ([run(seed, select) for seed in range(8)] for select in (True, False))
    assert "mean of x1" in words_of(chosen[0])
    narrow, wide = (np.mean([found.indirect[1, 0, 0, 1] for found in runs]) for runs in (chosen, every))
    assert narrow < 0.9 * wide


def test_a_study_with_no_room_for_a_confounder_is_told_so():
    frame = confounded("line", n_clusters=9, covariates=6)
    means = frame.groupby("g")[[f"x{k + 1}" for k in range(6)]].transform("mean")
    frame["Y"] += means @ (10.0 ** np.arange(6))
    assert "has no room for" in warnings_of(analyze(frame, covariates=list(means), estimator="contextual"))


def test_without_covariates_and_with_equal_clusters_it_is_doubly_robust():
    frame = trial(sizes=(6, 6))
    found, expected = (analyze(frame, covariates=[], estimator=name) for name in ("contextual", "doubly_robust"))
    assert_matches(found.overall, expected.overall, 1e-10)


def test_the_scale_of_a_covariate_changes_nothing():
    frame = confounded("square", n_clusters=100)
    found, expected = (
        analyze(table, estimator="contextual") for table in (frame.assign(x1=5e4 - 1e3 * frame.x1), frame)
    )
    assert_matches(found.overall, expected.overall, 1e-5)


def test_a_call_that_names_no_estimator_keeps_hajek():
    found = studyrunner.analyze(trial(), outcome="Y", treatment="A", cluster="g", covariates=["x1"], alpha=[0.3, 0.5])
    assert '"hajek"' in found.attrs["config"]


def test_init_drafts_it_for_an_observational_study_only(cli, tmp_path):
    trial().to_csv("study.csv", index=False)
    roles = ["data.path=study.csv", "data.outcome=Y", "data.treatment=A", "data.cluster=g", "data.covariates=[x1]"]
    cli("init", "seen", *roles)
    assert "\n  - override /estimator: contextual" in (tmp_path / "seen/conf/study/main.yaml").read_text()
    trial().assign(A=lambda table: table.g % 2).to_csv("study.csv", index=False)
    cli("init", "drawn", *roles, "propensity.arm=A")
    assert "contextual" not in (tmp_path / "drawn/conf/study/main.yaml").read_text()
