"""Hard data gives a right answer or a named cause."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from studyrunner import StudyError
from support import (
    EXACT,
    analyze,
    assert_finite,
    assert_finite_or_explained,
    assert_matches,
    randomised,
    trial,
    warnings_of,
)

FRAME = trial()
WIDE = {f"z{k}": np.random.default_rng(k).normal(size=len(FRAME)) for k in range(12)}


@pytest.mark.parametrize(
    ("columns", "options", "cause"),
    [
        ({"A": 0}, {}, "No unit is treated"),
        ({"A": 1}, {}, "Every unit is treated"),
        ({"g": 1}, {}, "form 1 cluster"),
        ({"g": FRAME.g % 2}, {}, "form 2 clusters"),
        ({"g": FRAME.index}, {}, "use propensity=logit"),
        ({"A": FRAME.g % 2}, {}, "No cluster has both"),
        ({"x2": 7.1}, {}, "Constant in the propensity model: x2"),
        ({"x2": FRAME.x2.mask(FRAME.index == 5, -999999999)}, {}, "x2 has the extreme value -999999999"),
        ({}, {"allocation": {"name": "independent_logit", "scale": 1e200}}, "Lower allocation.coefficients"),
        ({"g": FRAME.index}, {"propensity": "logit", "estimator": "doubly_robust"}, "cannot estimate spillover"),
        ({"x2": 0}, {}, "Constant in the propensity model: x2"),
        ({"x3": FRAME.x1 * 2 - 1}, {"covariates": ["x1", "x2", "x3"]}, "Collinear in the propensity model: x1, x3"),
        ({"x2": FRAME.A + FRAME.x2 / 100}, {}, "Separation.* from x2,"),
        ({"x2": FRAME.A * (FRAME.g < 5)}, {}, "Separation.* from x2,"),
        (
            {"g": FRAME.g % 8, **WIDE},
            {"covariates": list(WIDE)},
            "8 clusters for 14 propensity parameters, and needs more",
        ),
        ({}, {"covariates": ["x1", "A"]}, "cannot be a covariate"),
        ({}, {"alpha": [0.2, 1.5]}, "from 0 to 1"),
        ({}, {"alpha": [float("nan")]}, "must be a number"),
        ({}, {"alpha": {"points": 10**9}}, "over the limit of 500"),
        ({}, {"cluster": None}, "Set data.cluster"),
        ({}, {"estimator": "hajec"}, "Did you mean 'hajek'"),
        ({}, {"allocation": {"name": "spatial", "kernal": 1}}, "Did you mean 'kernel'"),
        ({}, {"allocation": {"name": "spatial", "kernel": "matern"}}, "Did you mean 'matern"),
        ({}, {"allocation": {"name": "independent_logit", "coefficients": {"X_1": 1}}}, "Did you mean 'x1'"),
        ({}, {"propensity": {"name": "known", "coefficients": [900, 0, 0]}}, "Weights overflow"),
        ({}, {"estimator": {"name": "doubly_robust", "family": "logistic"}}, "outcome from 0 to 1"),
    ],
)
def test_named_causes(columns, options, cause):
    with pytest.raises(StudyError, match=cause):
        analyze(FRAME.assign(**columns), **options)


def test_singletons_alone_give_ordinary_inverse_probability_weighting():
    results = analyze(FRAME.assign(g=FRAME.index), propensity="logit", estimator="ipw")
    weighted = FRAME.Y / np.exp(results.log_propensity.values)
    assert_matches(results.direct[0], np.full(2, (weighted * (2 * FRAME.A - 1)).mean()), 1e-10)
    assert "no spillover to estimate" in warnings_of(results)


def test_a_cluster_without_a_treatment_contributes_zero_and_still_counts():
    frame = trial(sizes=(1, 6), sd=2)
    results = analyze(frame, estimator="ipw", inference="jackknife")
    for treatment in (0, 1):
        absent = results.cluster_outcome.sel(treatment=treatment).values[results.coverage == 1 - treatment]
        assert absent.size and not absent.any()
    assert_matches(results.cluster_outcome.mean("cluster"), results.mean_outcome[0], 1e-12)


@pytest.mark.parametrize("estimator", ["ipw", "hajek", "doubly_robust"])
def test_a_cluster_of_5000_units(estimator):
    frame = pd.concat([FRAME, trial(1, sizes=(5000, 5000)).assign(g=99)])
    results = analyze(frame, estimator=estimator, inference="jackknife")
    assert_finite(results)
    assert float(results.log_propensity.sel(cluster=99)) < -2000


def test_an_alpha_that_no_cluster_informs_is_a_gap_and_alone_an_error():
    frame = trial(sizes=(60, 70), sd=0.2)
    results = analyze(frame, alpha=[0.4, 1])
    assert results.mean_outcome.sel(alpha=1).isnull().all() and "Not estimable" in warnings_of(results)
    assert_matches(results.mean_outcome.sel(alpha=[0.4]), analyze(frame, alpha=0.4).mean_outcome, 1e-10)
    with pytest.raises(StudyError, match="Nothing is estimable, because fewer than two clusters"):
        analyze(frame, alpha=1)


def test_a_policy_at_alpha_1_takes_the_limit_of_hajek_even_if_no_cluster_is_fully_treated():
    policies = {"values": [0.5, 1 - 1e-9, 1], "baseline": [0.9, 0.1, 0], "counterfactual": [0.9, 0, 0.1]}
    frame = trial(sizes=(14, 16), sd=0.4)
    results = analyze(frame, f_alpha={"name": "discrete"} | policies, allocation="bernoulli", inference="jackknife")
    assert results.coverage.max() < 1 and "extrapolated from the nearest" in warnings_of(results)
    assert_finite(results)
    assert_matches(results.policy_outcome[..., 1], results.policy_outcome[..., 0], 1e-5)


def test_sd_estimated_as_zero_is_the_plain_logit():
    frame = trial(sizes=(6, 6)).assign(A=lambda f: 1 * (f.groupby("g").cumcount() < 2 + (f.g % 2)))
    results = analyze(frame, estimator="ipw")
    assert float(results.propensity_sd) == 0
    assert "sd is estimated as 0" in warnings_of(results)
    assert_matches(results.mean_outcome, analyze(frame, estimator="ipw", propensity="logit").mean_outcome, 1e-7)


def test_a_large_sd_is_recovered():
    results = analyze(trial(800, sizes=(8, 12), sd=4))
    assert float(results.propensity_sd) == pytest.approx(4, rel=0.15)
    assert_finite(results)


def test_more_parameters_than_clusters_work_with_the_jackknife():
    assert_finite(analyze(FRAME.assign(g=FRAME.g % 8, **WIDE), covariates=list(WIDE), inference="jackknife"))


def test_repeated_alpha_is_estimated_once():
    assert analyze(FRAME, alpha=[0.5, 0.3, 0.1 + 0.2, 0.5]).alpha.values.tolist() == [0.3, 0.5]


def test_a_few_clusters_carrying_an_estimate_is_a_warning():
    assert "A few clusters carry" in warnings_of(analyze(trial(sizes=(15, 20)), alpha=[0.02]))


@pytest.mark.parametrize(
    ("limit", "options"),
    [
        ("ROWS", {}),
        ("TERMS", {}),
        ("DESIGN_CELLS", {}),
        ("WEIGHT_CELLS", {}),
        ("POLICY_POINTS", {"f_alpha": "beta"}),
        ("COUNTED_CLUSTER", {"estimator": "doubly_robust"}),
    ],
)
def test_limits_are_enforced(monkeypatch, limit, options):
    monkeypatch.setattr(f"studyrunner.limits.{limit}", 1)
    with pytest.raises(StudyError, match="limit|up to 1 "):
        analyze(FRAME.assign(Y=1 * (FRAME.Y > 4)), **options)


def test_too_many_units_for_hierarchical_clustering():
    with pytest.raises(StudyError, match="up to 20,000 units.*kmeans"):
        analyze(trial(4000), clustering="ward")


@settings(max_examples=150)
@given(
    seed=st.integers(0, 10**6),
    n_clusters=st.integers(1, 14),
    sizes=st.sampled_from([(1, 1), (1, 3), (2, 9), (20, 60)]),
    sd=st.sampled_from([0, 1, 6]),
    binary=st.booleans(),
    propensity=st.sampled_from(["mixed_logit", "logit", {"name": "mixed_logit", "quadrature_points": 1}]),
    allocation=st.sampled_from(["bernoulli", "cluster_effect", {"name": "independent_logit", "scale": 40}]),
    f_alpha=st.sampled_from(["none", "quantile_shift", "odds_shift"]),
    estimator=st.sampled_from(["ipw", "hajek", "doubly_robust"]),
    inference=st.sampled_from(["sandwich", "jackknife", {"name": "bootstrap", "replicates": 8}]),
    alpha=st.sampled_from([{"points": 3}, [0.4], [0, 0.5, 1]]),
)
def test_results_are_finite_or_the_cause_is_named(seed, n_clusters, sizes, sd, binary, **options):
    frame = trial(n_clusters, sizes, sd, seed)
    try:
        results = analyze(frame.assign(Y=1 * (frame.Y > 5)) if binary else frame, **options)
    except StudyError as error:
        assert len(str(error)) > 30
    else:
        assert_finite_or_explained(results)


def test_a_parameter_on_which_all_clusters_agree_is_no_trouble_to_the_jackknife():
    """Every cluster is as far from half treated as any other, so each one's score for the sd is 0 at the fit."""
    frame = randomised(trial(120, sizes=(8, 8)))
    quick, exact = (analyze(frame, covariates=[], inference=inference) for inference in ("jackknife", EXACT))
    assert np.allclose(quick.direct.sel(stat="se"), exact.direct.sel(stat="se"), rtol=0.01)
