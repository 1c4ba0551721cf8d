"""Support and intervals count the events that carry weight."""

import numpy as np
import pandas as pd
import pytest
from scipy import optimize, stats

import studyrunner
from support import analyze, as_trial, assert_finite_or_explained, assert_matches, main_rows, trial, warnings_of

WHOLE = {"propensity": {"name": "trial", "arm": "A"}, "covariates": [], "x": None, "y": None}


def whole_clusters(untreated_events, treated_events, size=1.0):
    """20 clusters of 10 in each arm. The events fall in turn on the clusters."""
    position = np.arange(200)
    arms = [
        pd.DataFrame({"A": arm, "g": 20 * arm + position % 20, "Y": size * (position < events)})
        for arm, events in enumerate((untreated_events, treated_events))
    ]
    return pd.concat(arms, ignore_index=True)


@pytest.mark.parametrize("events", [0, 1, 199, 200])
@pytest.mark.parametrize("estimator", ["hajek", "ipw", "regression"])
def test_with_equal_weights_a_risk_holds_the_exact_binomial_interval(estimator, events):
    results = as_trial(whole_clusters(50, events), estimator=estimator, **WHOLE | {"inference": "sandwich"})
    exact = stats.binomtest(events, 200).proportion_ci(method="exact")
    _, _, lower, upper = results.mean_outcome[:, 1, 1].values
    assert (upper if events < 100 else lower) == pytest.approx(exact.high if events < 100 else exact.low, abs=1e-6)
    assert lower <= exact.low + 1e-9 and upper >= exact.high - 1e-9
    assert results.effective_events.sel(target="1|1.0") == pytest.approx(min(events, 200 - events), abs=1e-5)
    assert "Few events carry" in warnings_of(results) and "do not vary" not in warnings_of(results)


def test_a_difference_without_any_event_on_one_side_is_newcombes_with_exact_limits():
    results = as_trial(whole_clusters(3, 0), **WHOLE)
    control, treated = (stats.binomtest(events, 200).proportion_ci(method="exact") for events in (3, 0))
    assert results.total[3, 0, 1] >= -0.015 + np.hypot(treated.high, 0.015 - control.low) - 1e-9
    assert results.total[2, 0, 1] == pytest.approx(-control.high)


@pytest.mark.parametrize("inference", ["jackknife", "sandwich", {"name": "bootstrap", "replicates": 200}])
def test_a_ratio_of_few_events_reaches_the_conditional_mid_p_limit(inference):
    results = as_trial(whole_clusters(4, 1), **WHOLE | {"inference": inference})
    exact = stats.binomtest(1, 5).proportion_ci(method="exact").high  # of the treated's share of the 5 events
    mid_p = optimize.brentq(lambda p: stats.binom.pmf([0, 1], 5, p) @ [1, 0.5] - 0.025, 0.1, 0.9)
    upper = results.total_ratio[3, 0, 1]
    assert upper > mid_p / (1 - mid_p) and (inference != "sandwich" or upper < exact / (1 - exact))
    assert {row.support for row in main_rows(results) if not row.reason} == {"weak"}


def test_a_count_that_is_mostly_zero_has_events_too():
    binary, scaled = (as_trial(whole_clusters(4, 1, size), ratios=True, **WHOLE) for size in (1.0, 100.0))
    assert_matches(scaled.total_ratio[:, 0, 1], binary.total_ratio[:, 0, 1], 1e-9)


def test_common_events_change_no_interval():
    frame = trial(150).assign(Y=lambda table: 1 * (table.Y > 4))
    assert_matches(analyze(frame).direct, analyze(frame.assign(Y=frame.Y + 1)).direct, 1e-9)


def test_effective_units_against_a_loop_over_the_units():
    frame = trial(30).assign(Y=lambda table: 1 * (table.Y > 4))
    policy = {"name": "discrete", "values": [0.3, 0.5], "baseline": [0.25, 0.75], "counterfactual": [1, 0]}
    results = analyze(frame, propensity={"name": "two_stage", "levels": [0.5]}, f_alpha=policy)
    size, treated = (frame.groupby("g").A.transform(how)[frame.A == 1] for how in ("size", "sum"))
    weights = [alpha ** (treated - 1) * (1 - alpha) ** (size - treated) / 0.5**size / size for alpha in (0.3, 0.5)]
    mixed = 0.25 * weights[0] / weights[0].sum() + 0.75 * weights[1] / weights[1].sum()
    for label, weight in (("1|0.3", weights[0]), ("1|baseline", mixed)):
        assert results.effective_units.sel(target=label) == pytest.approx(weight.sum() ** 2 / (weight**2).sum())


@pytest.fixture(scope="module")
def weightless():
    """The only treated events are in the clusters with most treated, which have no weight at a low α."""
    frame = trial(80, sizes=(15, 15), sd=1.2)
    coverage = frame.groupby("g").A.transform("mean")
    events = np.where(frame.A == 1, (coverage > 0.85) & (frame.index % 7 == 0), frame.index % 12 == 0)
    return analyze(
        frame.assign(Y=1 * events), alpha=[0.25, 0.75], inference="jackknife", sensitivity="hidden_confounder"
    )


def test_events_without_weight_give_no_ratio(weightless):
    assert 0 < weightless.mean_outcome[0, 1, 0] < 1e-3 < 0.01 < weightless.mean_outcome[3, 1, 0]
    assert np.isnan(weightless.direct_effectiveness[:, 0]).all() and np.isfinite(weightless.direct_ratio[0, 1])
    assert "under half an event" in str(studyrunner.summary(weightless))
    assert_finite_or_explained(weightless)


def test_stored_contrasts_keep_the_wider_intervals(weightless):
    direct = weightless.direct.sel(alpha=0.25)
    assert_matches(studyrunner.contrast(weightless, {(1, 0.25): 1, (0, 0.25): -1}), direct, 1e-10)
    assert_matches(studyrunner.contrast(weightless, {(1, 0.25): 1}), weightless.mean_outcome[:, 1, 0], 1e-10)
    assert_matches(studyrunner.adjusted(weightless, "direct").sel(alpha=0.25), direct, 1e-10)
    assert (weightless.indirect[:, 1, 0, 0] == 0).all()
