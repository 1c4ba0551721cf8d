import numpy as np
import pandas as pd
import pytest
from scipy.special import expit

from support import analyze, trial, warnings_of


def confounded(context, seed=0):
    """x1's cluster mean drives treatment and outcome, and there is no spillover."""
    rng, group = np.random.default_rng(seed), np.repeat(np.arange(400), 10)
    frame = pd.DataFrame({"g": group, "x1": rng.normal(0, 0.6, 400)[group] + rng.normal(0, 0.8, 4000)})
    frame[["x2", "east", "north"]] = rng.normal(size=(4000, 3))
    mean = context * frame.groupby("g").x1.transform("mean")
    frame["A"] = 1 * (rng.random(4000) < expit(-0.4 + 0.4 * frame.x1 + mean + rng.normal(0, 0.6, 400)[group]))
    return frame.assign(Y=frame.x1 + mean - frame.A + rng.normal(size=4000))


@pytest.mark.parametrize("clustering", ["column", {"name": "ward", "n_clusters": 25}])
def test_cluster_functions_equal_columns_made_for_that_clustering(clustering):
    def run(table, formula):
        models = {"propensity": "mixed_logit", "estimator": "doubly_robust"}
        return analyze(table, clustering=clustering, **{k: {"name": v, "formula": formula} for k, v in models.items()})

    frame = trial().sample(frac=1, random_state=0)
    found = run(frame, ". + cluster_mean(x1) + others_mean(x2) + log(cluster_size())")
    groups = frame.groupby(found.cluster_of_unit.values)
    size = groups.x1.transform("size")
    made = frame.assign(m=groups.x1.transform("mean"), o=(groups.x2.transform("sum") - frame.x2) / (size - 1), n=size)
    np.testing.assert_allclose(found.mean_outcome, run(made, ". + m + o + log(n)").mean_outcome, rtol=1e-6)


def test_the_mean_of_a_dot_is_each_covariates_and_equal_sizes_are_left_out():
    found = analyze(confounded(0), propensity={"name": "logit", "formula": ". + cluster_mean(.) + cluster_size()"})
    assert found.term.values.tolist() == ["Intercept", "x1", "x2", "cluster_mean(x1)", "cluster_mean(x2)"]


def test_a_column_used_only_in_a_cluster_function_is_in_the_hash():
    frame, model = trial().assign(z=lambda table: table.x1**2), {"name": "logit", "formula": ". + cluster_mean(z)"}
    first, second = (analyze(table, propensity=model) for table in (frame, frame.assign(z=frame.x2**2)))
    assert first.attrs["data_sha256"] != second.attrs["data_sha256"]


def test_the_warnings_advice_removes_the_false_spillover():
    frame = confounded(0.8)
    before = analyze(frame)
    assert "Use estimator=contextual" in warnings_of(before)
    after = analyze(frame, estimator="contextual")
    assert "cluster's mean" not in warnings_of(after)
    (false, false_error), (found, error) = (own.indirect[:2, 0, 0, 1].values for own in (before, after))
    assert false > 4 * false_error and abs(found) < 3 * error


def test_a_cluster_mean_in_the_propensity_halves_its_imbalance():
    formulas = ({"name": "mixed_logit", "formula": formula} for formula in (".", ". + cluster_mean(x1)"))
    runs = [analyze(confounded(0.8), propensity=formula) for formula in formulas]
    shifts = [abs(run.cluster_mean_balance_by_alpha.sel(covariate="x1").diff("alpha").item()) for run in runs]
    assert shifts[1] < shifts[0] / 2


def test_the_check_seldom_warns_without_cause():
    warned = sum("cluster's mean" in warnings_of(analyze(trial(seed=seed))) for seed in range(60))
    assert warned <= 6  # at a level of 3%, more has a chance of 0.2%
