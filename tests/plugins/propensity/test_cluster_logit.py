"""Whole clusters that were treated, and not at random."""

import numpy as np
import pandas as pd
import pytest
from scipy.special import expit
from sklearn.linear_model import LogisticRegression

import studyrunner
from studyrunner import StudyError
from studyrunner.plugin import Confounder, Sensitivity
from support import EXACT, assert_matches, warnings_of


def chose(n_clusters=300, hidden=0.0, seed=0):
    """Wealthy and large clusters choose treatment, which adds 1, and fare better anyway. So may a hidden trait h."""
    rng = np.random.default_rng(seed)
    size = rng.integers(3, 9, n_clusters, endpoint=True)
    g = np.repeat(np.arange(n_clusters), size)
    wealth, h = rng.normal(size=n_clusters)[g] + rng.normal(size=len(g)), rng.normal(size=n_clusters)
    mean = np.bincount(g, wealth) / size
    treated = 1 * (rng.random(n_clusters) < expit(0.7 * mean + 0.3 * (size - 6) + hidden * h))
    outcome = wealth + (0.3 * size + treated + hidden * h)[g] + rng.normal(size=len(g))
    return pd.DataFrame({"Y": outcome, "A": treated[g], "g": g, "wealth": wealth, "h": h[g], "size": size[g]})


def analyze(frame, **changes):
    roles = {"outcome": "Y", "treatment": "A", "cluster": "g", "covariates": ["wealth"], "propensity": "cluster_logit"}
    return studyrunner.analyze(frame, **roles | changes)


@pytest.mark.parametrize("allocation", ["independent_logit", "as_assigned"])
def test_against_a_weighted_comparison_of_cluster_means(allocation):
    frame = chose()
    means = frame.groupby("g").mean()
    model = LogisticRegression(C=1e12, tol=1e-12).fit(means[["wealth", "size"]], means.A)
    weight = 1 / model.predict_proba(means[["wealth", "size"]])[np.arange(len(means)), means.A.astype(int)]
    by_arm = [np.average(means[["Y", "wealth"]], 0, weight * (arm == means.A)) for arm in (0, 1)]
    found = analyze(frame, allocation=allocation)
    assert_matches(found.propensity_coefficient[1:], model.coef_[0], 1e-5)
    assert_matches([found.marginal_outcome[0], found.arm_weighted_mean[0]], np.transpose(by_arm), 1e-5)
    assert found.balance_before > 0.3 and (abs(found.balance_after) < 0.1).all() and not warnings_of(found)


@pytest.mark.parametrize("estimator", ["hajek", "ipw", "doubly_robust"])
def test_it_removes_the_confounding_with_ineligible_units_and_missing_outcomes(estimator):
    frame, rng = chose(3000), np.random.default_rng(1)
    frame["poor"] = frame.groupby("g").cumcount() > 0
    frame["Y"] = frame.Y.where(rng.random(len(frame)) < expit(1 + frame.A - 0.5 * frame.wealth))
    frame["A"] *= frame.poor
    roles = {"eligible": "poor", "missing": "drop", "estimator": estimator}
    estimate, se, _, _ = analyze(frame, **roles).overall[:, 0, 1]
    assert abs(estimate - 1) < 3 * se < 0.3
    assert frame.query("poor").groupby("A").Y.mean().diff()[1] > 1.5


def test_the_jackknife_refits_it():
    frame = chose(40)
    left_out = np.array([analyze(frame[frame.g != k], inference="sandwich").overall[0, 0, 1] for k in range(40)])
    assert float(analyze(frame, inference=EXACT).overall[1, 0, 1]) == pytest.approx(left_out.std() * np.sqrt(39), 1e-5)


def test_adjusting_for_a_hidden_confounder_of_its_true_strength_gives_the_truth():
    found = analyze(chose(6000, hidden=1.0), sensitivity="hidden_confounder")
    assert found.confounder.values.tolist() == ["cluster:0.5", "cluster:1", "cluster:2"]
    estimate, se, _, _ = studyrunner.adjusted(found, "overall", cluster=1, kappa=1)[:, 0, 1]
    assert abs(estimate - 1) < 3 * se < 0.15 and found.overall[0, 0, 1] > 1.7
    with pytest.raises(StudyError, match="Give λ as cluster"):
        studyrunner.adjusted(found, "overall", unit=1, kappa=1)


def test_a_measured_confounder_is_a_benchmark_with_its_true_slopes():
    found = analyze(chose(6000, hidden=1.0), covariates=["wealth", "h"], sensitivity="hidden_confounder")
    marks = found.sel(benchmark="h", benchmark_level="cluster")
    assert_matches([marks.benchmark_kappa, marks.benchmark_lambda], [1, 1], 0.1)


class OfUnits(Sensitivity):
    def confounders(self, choices):
        return [Confounder("unit", 1.0)]

    def expected(self, sample, choices, confounders):
        return choices.chosen[None]


@pytest.mark.parametrize(
    ("columns", "options", "cause"),
    [
        ({"A": lambda f: f.A.mask(f.index == 1, 1 - f.A)}, {}, "treated whole, and 1 were not: see row"),
        ({"wealth": lambda f: f.A + f.wealth / 100}, {}, "some clusters' treatment follows exactly from wealth"),
        ({}, {"program": "odds_multiplier"}, "propensity=cluster_logit is not"),
        ({}, {"permutations": 100}, "propensity=cluster_logit has no randomised arms"),
        ({}, {"sensitivity": OfUnits()}, "sensitivity=OfUnits does not declare handles_whole_clusters"),
    ],
)
def test_named_causes(columns, options, cause):
    with pytest.raises(StudyError, match=cause):
        analyze(chose().assign(**columns), **options)


def test_the_ineligible_count_in_a_clusters_means_and_size():
    frame = chose()
    frame["first"] = frame.groupby("g").cumcount() < 2
    some = analyze(frame.assign(A=frame.A * frame["first"]), eligible="first", inference="sandwich")
    assert_matches(some.log_propensity, analyze(frame, inference="sandwich").log_propensity, 1e-9)


def test_a_regression_adjusts_for_what_the_clusters_chose_by():
    frame = chose()
    frame["mean_wealth"] = frame.groupby("g").wealth.transform("mean")
    terms = np.column_stack([np.ones(len(frame)), frame[["A", "wealth", "mean_wealth", "size"]]])
    root = frame["size"].to_numpy() ** -0.5
    slope = np.linalg.lstsq(terms * root[:, None], frame.Y * root)[0][1]
    assert_matches(analyze(frame, estimator="regression").overall[0, 0, 1], slope, 1e-9)
