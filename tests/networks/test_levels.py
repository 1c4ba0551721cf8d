"""Exposure levels only add results, and the direct effect within one holds no spillover."""

import re

import numpy as np
import pytest
import xarray as xr

from studyrunner import StudyError
from support import TRIAL, analyze, as_trial, errors_from, others_mean, randomised, trial, warnings_of, words_of

LEVELS = {"name": "cluster", "levels": [0, 3]}
#: These have a place for every mean, or count the work that was done.
OF_ALL_PLACES = {"target", "target_2", "biased_target", "deviation", "resample"}


def assert_only_adds(with_levels, without):
    for name, values in without.data_vars.items():
        if not OF_ALL_PLACES & set(values.dims) and name != "resamples":
            xr.testing.assert_allclose(with_levels[name], values, rtol=0, atol=1e-7)  # the tolerance of the refits
    assert "exposure_indirect" in with_levels


@pytest.mark.parametrize("estimator", ["hajek", "ipw", "doubly_robust", "regression", "contextual"])
def test_in_a_two_stage_trial_they_change_no_other_result(estimator):
    frame = randomised().assign(block=lambda table: table.g // 20)
    options = {"estimator": estimator, "inference": "jackknife", "propensity": TRIAL | {"blocks": "block"}}
    without = as_trial(frame, permutations=20, **options)
    assert {"cluster_arm", "wald_p_value", "arm_covariate_mean", "test_p_value"} <= set(without)
    assert_only_adds(as_trial(frame, permutations=20, neighbours=LEVELS, **options), without)


@pytest.mark.parametrize("inference", ["jackknife", "sandwich", {"name": "bootstrap", "replicates": 10}])
def test_nor_do_they_in_an_observational_study(inference):
    options = {"estimator": "contextual", "inference": inference, "alpha": {"points": 3}, "f_alpha": "quantile_shift"}
    frame = trial(50, sizes=(5, 8))
    assert_only_adds(analyze(frame, neighbours=LEVELS, **options), analyze(frame, **options))


def test_a_trial_keeps_its_arms_tests_and_balance_with_neighbours_by_distance():
    frame = randomised()
    found, plain = as_trial(frame, neighbours={"name": "radius", "distance": 12}, inference="network"), as_trial(frame)
    for name in ("cluster_arm", "arm_covariate_mean", "hypothesis"):
        xr.testing.assert_identical(found[name], plain[name])
    assert "Baseline balance" in words_of(found)


def test_a_difference_of_whole_arms_is_not_said_to_stop_at_the_cluster_if_neighbours_do_not():
    found = as_trial(randomised(arms=(0.0, 1.0)), neighbours={"name": "radius", "distance": 12}, inference="network")
    assert "the spillover from all its neighbours" in (words := words_of(found)) and "within its cluster" not in words
    assert "had all clusters been assigned to it" in words


@pytest.mark.parametrize("estimator", ["hajek", "contextual"])
def test_if_own_treatment_does_nothing_a_level_has_no_direct_effect(estimator):
    frame = trial(600, sizes=(8, 8), sd=1.2)
    frame["Y"] = 6 * others_mean(frame.g, frame.A) + np.random.default_rng([0, 1]).normal(size=len(frame)) / 10
    found = analyze(frame, neighbours=LEVELS, estimator=estimator)
    in_the_top = frame[frame.groupby("g").A.transform("sum") - frame.A >= 3].groupby("A").Y.mean()
    assert in_the_top[1] - in_the_top[0] > 0.3
    assert max(errors_from(found.exposure_direct.sel(exposure=level), 0) for level in (0, 3)) < 3
    assert "includes some spillover" not in warnings_of(found)


def test_where_fixed_numbers_forbid_that_a_warning_says_so():
    found = as_trial(randomised(trial(40, sizes=(12, 12))), neighbours={"name": "cluster", "levels": [0, 5]})
    assert "the share around a treated unit is 9.1 points lower with 0 to 4 treated" in warnings_of(found)
    assert np.isfinite(found.exposure_direct).all()


def test_a_level_without_events_leaves_the_ratios_of_the_other_results():
    frame = trial(80, sizes=(6, 6))
    around = frame.groupby("g").A.transform("sum") - frame.A
    frame["Y"] = 1 * ((frame.Y.median() < frame.Y) & (around < 4))
    options = {"neighbours": {"name": "cluster", "levels": [0, 4]}}
    found = analyze(frame, **options)
    assert np.allclose(found.exposure_outcome.sel(stat="estimate", exposure=4), 0)
    xr.testing.assert_allclose(found.direct_ratio, analyze(frame).direct_ratio)


def test_the_levels_that_an_error_suggests_can_be_used():
    frame = randomised(trial(40, sizes=(12, 12)))
    with pytest.raises(StudyError, match="treats fixed numbers") as refusal:
        as_trial(frame, neighbours={"name": "cluster", "levels": [0, 1]})
    bound = int(re.search(r"levels=\[0,(\d+)\]', 480 units could", str(refusal.value))[1])
    assert np.isfinite(as_trial(frame, neighbours={"name": "cluster", "levels": [0, bound]}).exposure_direct).all()


def test_a_warning_about_the_model_of_the_levels_says_so():
    frame = trial(60, sizes=(6, 6))
    frame["Y"] = 1 * (frame.x1 > 0)
    said = warnings_of(analyze(frame, neighbours=LEVELS, estimator="doubly_robust"))
    assert said.count("perfectly") == 2 and said.count("(for the exposure levels)") >= 1


def test_clusters_that_chose_are_told_to_remove_the_levels_and_can_then_run():
    frame = trial(80).assign(A=lambda table: table.g % 2)
    study = {"propensity": "cluster_logit", "alpha": None}
    with pytest.raises(StudyError, match=r"Otherwise remove neighbours\.levels\.$"):
        analyze(frame, **study, neighbours={"name": "cluster", "levels": [0, 1]})
    assert analyze(frame, **study).overall.notnull().any()
