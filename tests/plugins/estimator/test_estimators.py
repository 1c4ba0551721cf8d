import numpy as np
import pytest
from scipy import optimize, special

from support import ALPHA, analyze, assert_finite, assert_matches, enumerated, plugin, sample_of, trial, vectors

EFFECTS = ["direct", "indirect", "total", "overall", "policy_indirect"]


@pytest.mark.parametrize("inference", ["sandwich", "jackknife", {"name": "bootstrap", "replicates": 20}])
@pytest.mark.parametrize("estimator", ["hajek", "doubly_robust"])
def test_adding_a_constant_changes_no_effect(estimator, inference):
    frame, options = trial(25), {"estimator": estimator, "inference": inference, "f_alpha": "discrete"}
    before, after = analyze(frame, **options), analyze(frame.assign(Y=frame.Y + 1000), **options)
    for name in EFFECTS:
        assert_matches(after[name], before[name], 1e-7)
    assert np.abs(before.constant_direct).max() < 1e-10


def test_ipw_does_change_and_the_diagnostic_says_by_how_much():
    frame = trial()
    before, after = analyze(frame, estimator="ipw"), analyze(frame.assign(Y=frame.Y + frame.Y.mean()), estimator="ipw")
    assert_matches(after.direct[0] - before.direct[0], before.constant_direct, 1e-9)
    assert np.abs(before.constant_direct).max() > 0.01


@pytest.mark.parametrize("cluster_weights", ["equal", "size"])
def test_ipw_and_hajek_against_a_loop_over_units(cluster_weights):
    frame, alpha = trial(20), 0.3
    totals, sizes = np.zeros((2, 20, 2)), frame.groupby("g").size().values
    for (i, cluster), size in zip(frame.groupby("g"), sizes, strict=True):
        for j, unit in cluster.iterrows():
            weight = np.prod([alpha if a else 1 - alpha for a in cluster.A.drop(j)]) / 0.5**size
            totals[:, i, int(unit.A)] += np.array([unit.Y, 1]) * weight / size
    mass = sizes if cluster_weights == "size" else np.ones(20)
    outcome, weight = np.average(totals, 1, mass)
    options = {"propensity": {"name": "two_stage", "levels": [0.5]}, "alpha": alpha, "cluster_weights": cluster_weights}
    ipw, hajek = (analyze(frame, estimator=name, **options).squeeze("alpha") for name in ("ipw", "hajek"))
    assert_matches(ipw.cluster_outcome, totals[0], 1e-10)
    assert_matches(ipw.mean_outcome[0], outcome, 1e-10)
    assert_matches(
        ipw.mean_outcome[1], np.linalg.norm(mass[:, None] * (totals[0] - outcome), axis=0) / mass.sum(), 1e-10
    )
    assert_matches(hajek.mean_outcome[0], outcome / weight, 1e-10)
    shares = mass[:, None] * totals[1] / (mass @ totals[1])
    assert_matches(hajek.mean_weight, weight, 1e-10)
    assert_matches(hajek.effective_clusters, 1 / (shares**2).sum(axis=0), 1e-10)
    assert_matches(hajek.largest_weight_share, shares.max(axis=0), 1e-10)


def test_doubly_robust_needs_only_one_right_model():
    frame = trial(6000, sizes=(2, 4), sd=0.5)

    def error(estimator, propensity):
        results = analyze(frame, estimator=estimator, propensity=propensity, allocation="bernoulli")
        if propensity == "mixed_logit":
            assert np.abs(results.balance_after).max() < 0.06 < 0.4 < np.abs(results.balance_before).max()
        return np.abs(results.direct[0] + 1).max(), results.direct[1].max()

    wrong_propensity, wrong_outcome = {"name": "logit", "formula": "x2"}, {"name": "doubly_robust", "formula": "x2"}
    for models in (("doubly_robust", wrong_propensity), (wrong_outcome, "mixed_logit")):
        bias, se = error(*models)
        assert bias < 3 * se < 0.15
    assert error(wrong_outcome, wrong_propensity)[0] > 0.4


@pytest.mark.parametrize("allocation", ["independent_logit", "cluster_effect", "spatial"])
@pytest.mark.parametrize("binary", [False, True])
def test_doubly_robust_against_enumeration(allocation, binary):
    """The regression is fitted here by a generic optimiser, and averaged over every treatment vector."""
    frame = trial(25, sizes=(3, 4))
    frame["Y"] = 1.0 * (frame.Y.median() < frame.Y) if binary else frame.Y
    link, size = (special.expit if binary else lambda z: z), frame.groupby("g").A.transform("size")
    share = (frame.groupby("g").A.transform("sum") - frame.A) / (size - 1)

    def predict(b, a, s, rows):
        return link(b[0] + b[1] * a + b[2] * s + b[3] * a * s + b[4] * rows.x1.values + b[5] * rows.x2.values)

    matrix = np.column_stack([size * 0 + 1, frame.A, share, frame.A * share, frame.x1, frame.x2])
    fit = optimize.root(lambda b: (frame.Y - predict(b, frame.A, share, frame)) @ matrix, np.zeros(6), tol=1e-12).x
    choice, means = plugin("allocation", allocation, coefficients=(0.5, 0.0)), []
    for _, rows in frame.groupby("g"):
        every = vectors(len(rows))
        mass = enumerated(choice, sample_of([len(rows)], rows[["east", "north"]]), 0.5 * rows.x1.values, ALPHA)[0]
        outcomes = predict(fit, every, (every.sum(axis=1, keepdims=True) - every) / (len(rows) - 1), rows)
        given = [(((every == a) * outcomes).T @ mass / ((every == a).T @ mass)).mean(axis=0) for a in (0, 1)]
        means.append([*given, outcomes.mean(axis=1) @ mass])
    residuals = analyze(frame.assign(Y=frame.Y - predict(fit, frame.A, share, frame)), allocation=choice)
    found = analyze(frame, allocation=choice, estimator="doubly_robust")
    tolerance, means = 2e-3 if allocation == "spatial" else 1e-6, np.mean(means, axis=0)
    assert_matches(found.mean_outcome[0], means[:2] + residuals.mean_outcome[0].values, tolerance)
    assert_matches(found.marginal_outcome[0], means[2] + residuals.marginal_outcome[0].values, tolerance)


def test_the_logistic_model_in_large_clusters_against_the_binomial():
    from scipy.stats import binom

    from studyrunner_plugins.estimator._outcome_models.by_share import _share_rule

    nodes, spread = _share_rule(60, 16)
    counts = binom.pmf(np.arange(60), 59, 0.3)
    exact = counts @ special.expit(1 - 5 * np.arange(60) / 59)
    assert counts @ spread @ special.expit(1 - 5 * nodes) == pytest.approx(exact, abs=1e-7)


@pytest.mark.parametrize("inference", ["sandwich", "jackknife", {"name": "bootstrap", "replicates": 15}])
@pytest.mark.parametrize("estimator", ["ipw", "hajek", "doubly_robust"])
@pytest.mark.parametrize("allocation", ["bernoulli", "cluster_effect", "spatial"])
def test_every_combination_gives_a_joint_covariance(allocation, estimator, inference):
    results = analyze(trial(20), allocation=allocation, estimator=estimator, inference=inference, f_alpha="discrete")
    assert_finite(results)
    assert np.linalg.eigvalsh(results.joint_cov).min() > -1e-12
    block = results.mean_outcome_cov.sel(alpha=0.3, alpha_2=0.3).values
    assert float(results.direct.sel(stat="se", alpha=0.3)) ** 2 == pytest.approx([-1, 1] @ block @ [-1, 1])


def test_a_steep_logistic_model_in_large_clusters():
    from scipy.stats import binom

    frame = trial(40, sizes=(100, 100), sd=0.4)
    share = (frame.groupby("g").A.transform("sum") - frame.A) / 99
    steep = frame.assign(Y=special.expit(-40 * (share - 0.42)))  # no noise, so the model fits exactly
    results = analyze(steep, allocation="bernoulli", estimator={"name": "doubly_robust", "family": "logistic"})
    expected = [binom.pmf(np.arange(100), 99, a) @ special.expit(-40 * (np.arange(100) / 99 - 0.42)) for a in ALPHA]
    assert_matches(results.mean_outcome[0, 0], expected, 1e-6)
