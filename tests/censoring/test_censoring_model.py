"""The Cox model of censoring, against peers' figures, its own definition and finite differences."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.optimize import minimize

from studyrunner.plugin import EstimatorModel
from studyrunner_plugins._regression.cox import Cox
from support import EXACT, TRIAL, analyze, as_trial, assert_matches, censored, randomised, trial


def kaplan_meier(time, event, horizon):
    times = np.unique(time[event & (time <= horizon)])
    return 1 - np.prod([1 - np.sum(event & (time == t)) / np.sum(time >= t) for t in times])


def test_the_rats_risks_are_kaplan_and_meiers(shared):
    rats = pd.read_csv(shared / "data/rats.csv").rename(columns={"status": "Y", "rx": "A", "litter": "g"})
    roles = {"time": "time", "horizons": [60, 80, 100], "covariates": [], "x": None, "y": None}
    results = as_trial(rats, propensity=TRIAL | {"arm": None}, **roles)
    assert results.mean_outcome.sel(stat="estimate").values.ravel() == pytest.approx([0.109, 0.201], abs=5e-4)
    for (own, group), horizon in ((pair, t) for pair in rats.groupby("A") for t in (60, 80, 100)):
        found = results.horizon_mean_outcome.sel(stat="estimate", treatment=own, horizon=horizon).item()
        assert found == pytest.approx(kaplan_meier(group.time.values, group.Y.values == 1, horizon), abs=1e-10)


@pytest.mark.monte_carlo
@given(st.integers(0, 10**6))
@pytest.mark.filterwarnings("ignore::studyrunner.StudyWarning")
def test_each_arm_of_a_trial_gets_its_own_curve_with_many_ties(seed):
    frame = censored(randomised(trial(12, sizes=(12, 12), seed=seed), seed=seed), seed)
    frame["t"] = np.ceil(frame.t * 4)
    risks = as_trial(frame, time="t", horizons=2, covariates=[], inference="sandwich").mean_outcome.sel(stat="estimate")
    for (arm, own), group in frame.groupby(["arm", "A"]):
        expected = kaplan_meier(group.t.values, group.Y.values == 1, 2)
        assert risks.sel(alpha=arm, treatment=own).item() == pytest.approx(expected, abs=1e-9)


def test_the_coefficients_are_those_of_rs_survival(shared):
    """coxph(Surv(t, left) ~ male + litter + strata(rx), ties = "breslow") in survival 3.5, with events 0.5 earlier."""
    rats = pd.read_csv(shared / "data/rats.csv")
    matrix = np.column_stack([rats.sex == "m", rats.litter])
    left = ((rats.status == 0) & (rats.time < 100)).values
    cox = Cox(matrix - matrix.mean(axis=0), rats.rx.values, np.minimum(rats.time.values, 100), left)
    assert cox.fit(np.ones(300), np.zeros(2)).coefficients == pytest.approx([0.3270617226, -0.0006954846], rel=1e-6)


def test_the_weights_are_those_of_a_plain_cox_fit():
    """Risk sets by brute force. With equal clusters, a known propensity of ½ and α = ½, only censoring weighs."""
    frame, horizon = censored(trial(60, sizes=(6, 6))), 1.2
    share = (frame.groupby("g").A.transform("sum") - frame.A) / 5
    terms = np.column_stack([frame.A, share, frame.A * share, frame.x1, frame.x2])
    time, left = frame.t.values, ((frame.Y == 0) & (frame.t < horizon)).values
    at_risk = time >= time[left][:, None]
    fit = minimize(lambda b: np.log(at_risk @ np.exp(terms @ b)).sum() - (terms[left] @ b).sum(), np.zeros(5), tol=1e-9)
    hazard = np.exp(terms @ fit.x)
    baseline = (time[left] < np.minimum(time, horizon)[:, None]) @ (1 / (at_risk @ hazard))
    weight = ~left * np.exp(hazard * baseline)
    event = (frame.Y == 1) & (frame.t <= horizon)
    expected = [np.average(event[own == frame.A], weights=weight[own == frame.A]) for own in (0, 1)]
    options = {"propensity": {"name": "known", "column": "half"}, "allocation": "bernoulli", "alpha": [0.5]}
    results = analyze(frame.assign(half=0.5), time="t", horizons=horizon, **options)
    # Our baseline is Breslow's but for terms of order 1 / (units at risk).
    assert_matches(results.mean_outcome.sel(stat="estimate").values.ravel(), expected, 1e-3)
    assert abs(expected[1] - event[frame.A == 1].mean()) > 0.05


@pytest.mark.parametrize("estimator", ["hajek", "ipw", "doubly_robust", "regression", "contextual"])
def test_slopes_in_the_weights_equal_finite_differences(estimator, monkeypatch):
    frame, options = censored(trial(50)), {"time": "t", "horizons": [0.5, 1], "estimator": estimator}
    found = analyze(frame, **options)
    pending = [EstimatorModel]
    while pending:
        pending += (model := pending.pop()).__subclasses__()
        monkeypatch.setattr(model, "response_slopes", lambda self, directions: None)
    assert_matches(found.joint_cov, analyze(frame, **options).joint_cov, 1e-5)


@pytest.mark.parametrize("estimator", ["hajek", "ipw", "contextual"])
def test_predicted_refits_are_near_the_real_ones(estimator):
    frame = censored(trial(100, sizes=(8, 14)))
    quick, exact = (
        analyze(frame, time="t", horizons=[0.5, 1], estimator=estimator, inference=choice)
        for choice in ("jackknife", EXACT)
    )
    for name in ("horizon_mean_outcome", "horizon_direct"):
        np.testing.assert_allclose(quick[name].sel(stat="se"), exact[name].sel(stat="se"), rtol=0.01)
    assert quick.resamples < exact.resamples


def test_the_jackknife_is_that_of_whole_analyses_without_each_cluster():
    frame = censored(trial(25, sizes=(8, 12)))
    options = {"time": "t", "horizons": [0.4, 0.8], "propensity": "logit", "allocation": "bernoulli"}
    without = [analyze(frame[frame.g != g], **options).horizon_direct.sel(stat="estimate") for g in range(25)]
    found = analyze(frame, inference=EXACT, **options).horizon_direct
    spread = np.array(without) - np.mean(without, axis=0)
    assert_matches(found.sel(stat="se").values, np.sqrt(24 / 25 * (spread**2).sum(axis=0)), 1e-5)
