"""The tests that effects add up, the randomisation test, and the coverage of the intervals."""

import itertools

import each_neighbour as benchmark
import numpy as np
import pandas as pd
import pytest
from scipy.spatial.distance import cdist

from studyrunner import StudyError
from support import by_slopes, on_a_map, warnings_of, words_of

MAP = on_a_map(2000, 6)
NEAR = 1.0 * (cdist(MAP[["east", "north"]], MAP[["east", "north"]]) <= 1) - np.eye(2000)
COUNT, NOISE = NEAR @ MAP.A, np.random.default_rng(1).normal(size=2000)


@pytest.mark.parametrize(
    ("departure", "effect", "warning", "neighbours", "estimator"),
    [
        ("interaction", 0.4 * COUNT * MAP.A, "Set estimator.interaction=true", {}, {"interaction": True}),
        ("crowding", 4 * MAP.share, "Try neighbours.share=true", {"share": True}, {}),
    ],
)
def test_a_departure_is_found_and_the_advice_ends_it(departure, effect, warning, neighbours, estimator):
    frame = MAP.assign(Y=effect + NOISE)
    results = by_slopes(frame)
    assert results.additivity_p_value.sel(departure=departure) < 1e-3 and warning in warnings_of(results)
    assert "The data suggest" in words_of(results)
    assert "seem" not in warnings_of(by_slopes(frame, neighbours, estimator={"name": "additive"} | estimator))


def test_effects_that_follow_the_chance_of_treatment_bias_the_means_and_are_found():
    results = by_slopes(MAP.assign(Y=2 * MAP.A * MAP.x1 + NOISE))
    estimate, se, *_ = results.mean_outcome[:, 0, 0].values
    assert abs(estimate - NOISE.mean()) > 3 * se and "differ with how likely a unit" in warnings_of(results)


def test_a_spillover_that_levels_off_is_found():
    results = by_slopes(MAP.assign(Y=3.0 * (COUNT > 0) + NOISE))
    assert results.additivity_p_value.sel(departure="bend") < 1e-3 and "do not seem to add up" in warnings_of(results)


def test_the_randomisation_test_equals_an_enumeration_of_the_lottery():
    """Twelve units on a line, of which five are treated. The outcome is held fixed over every draw."""
    rng = np.random.default_rng(3)
    near = np.eye(12, k=1) + np.eye(12, k=-1)
    treated = np.isin(np.arange(12), [0, 3, 4, 8, 10]) * 1
    frame = pd.DataFrame({"east": np.arange(12.0), "north": 0.0, "A": treated, "Y": treated + rng.normal(size=12)})
    results = by_slopes(frame, covariates=[], propensity="lottery", permutations=9999)
    controls = np.column_stack([np.ones(12), near.sum(axis=1)])
    outcome = frame.Y.values - controls @ np.linalg.lstsq(controls, frame.Y, rcond=None)[0]
    every = np.array([np.isin(np.arange(12), chosen) for chosen in itertools.combinations(range(12), 5)])
    scores = np.vstack([treated, every]) @ np.column_stack([outcome, near @ outcome])
    distance = np.einsum("di,ij,dj->d", scores, np.linalg.inv(np.cov(scores[1:].T)), scores)
    assert results.no_effect_p_value == pytest.approx(np.mean(distance[1:] >= distance[0] - 1e-9), abs=0.02)


def test_each_slope_has_its_own_randomisation_test():
    results = by_slopes(MAP.assign(Y=MAP.A + NOISE), propensity="lottery", permutations=199)
    assert (
        results.slope_randomisation_p_value[0] == results.no_effect_p_value == 1 / 200
        and results.slope_randomisation_p_value[1] > 0.01
    )


def test_draws_that_would_ignore_the_independent_groups_are_refused():
    groups = {"name": "network", "groups": "area"}
    with pytest.raises(StudyError, match="more dependent than that"):
        by_slopes(MAP.assign(area=MAP.east // 2), propensity="lottery", permutations=9, inference=groups)


@pytest.mark.monte_carlo
@pytest.mark.parametrize("name", ["400 on a map", "The same in 40 pairs", "200 plants reach 1,500 places"])
def test_intervals_cover_and_the_tests_seldom_reject(name):
    """Over 200 draws, chance moves a coverage of 93% by 1.8 points. Taking units as independent covers 33 to 55%."""
    means = pd.DataFrame([benchmark.replicate(name, index) for index in range(200)]).astype(float).mean()
    assert 0.88 <= means["slope 0"] <= means["spillover"] <= 0.995 and means.filter(like="test").max() < 0.1


def test_it_says_what_missing_outcomes_and_few_events_leave_in_doubt():
    lossy = by_slopes(MAP.assign(Y=MAP.Y.mask(NOISE > 1)), propensity="lottery", permutations=9, missing="drop")
    assert "their p-values may be too small" in warnings_of(lossy)
    assert "any slopes are not widened" in warnings_of(by_slopes(MAP.assign(Y=1 * (NOISE > 2.6))))
