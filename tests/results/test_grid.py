"""`as_grid`, against the runs themselves."""

import numpy as np
import pytest

import studyrunner
from studyrunner import StudyError, StudyWarning, as_grid, select_run
from support import ROOT, trial

ROLES = {"outcome": "Y", "treatment": "A", "cluster": "g", "covariates": ["x1"], "inference": "sandwich"}


def sweep(grid, scenarios=None, **changes):
    return studyrunner.sweep(trial(60), grid, scenarios, **ROLES | {"alpha": [0.3, 0.5]} | changes)


def test_each_point_is_its_run_and_a_run_repeats_along_an_option_that_it_lacks():
    found = sweep(
        {"estimator": ["hajek", "ipw"], "allocation": ["bernoulli", "cluster_effect"], "allocation.sd": [1, 2]}
    )
    grid = as_grid(found)
    assert grid["direct"].dims == ("estimator", "allocation", "allocation.sd", "stat", "alpha")
    at = {"estimator": "ipw", "allocation": "cluster_effect", "allocation.sd": 2}
    own = select_run(found, "estimator=ipw allocation=cluster_effect allocation.sd=2")
    for name in ("direct", "indirect", "mean_weight"):
        np.testing.assert_array_equal(grid[name].sel(at), own[name])
    plain = select_run(found, "estimator=hajek allocation=bernoulli").direct.sel(alpha=0.5)
    np.testing.assert_array_equal(grid.direct.sel(alpha=0.5, estimator="hajek", allocation="bernoulli"), [plain] * 2)


def test_scenarios_are_one_dimension_a_failed_run_is_missing_and_only_shared_values_of_alpha_are_kept():
    scenarios = {"base": {}, "wide": {"alpha": [0.2, 0.5]}, "broken": {"propensity.formula": "x1 + I(2 * x1)"}}
    found = sweep({"cluster_weights": ["equal", "size"]}, scenarios)
    grid = as_grid(found)
    assert dict(grid["direct"].sizes) == {"scenario": 3, "cluster_weights": 2, "stat": 4, "alpha": 1}
    at = {"scenario": "wide", "cluster_weights": "size", "alpha": 0.5}
    np.testing.assert_array_equal(grid.direct.sel(at), select_run(found, "wide cluster_weights=size").direct[:, 1])
    broken = grid.sel(scenario="broken")
    assert broken["direct"].isnull().all() and (broken["status"] == "failed").all()


def test_null_is_a_value_and_runs_without_a_shared_alpha_say_so():
    found = sweep({"propensity.quadrature_points": [1, None]})
    assert as_grid(found)["propensity.quadrature_points"].values.tolist() == [1, "null"]
    with pytest.warns(StudyWarning, match="share no value of α"):
        assert "direct" not in as_grid(sweep(None, {"low": {}, "high": {"alpha": [0.4, 0.6]}}))
    with pytest.raises(StudyError, match="takes the results of a sweep"):
        as_grid(select_run(found, 0))


@pytest.mark.parametrize(
    "path", sorted((ROOT / "tests/results/format_1").rglob("sweep.nc")), ids=lambda p: p.parent.name
)
def test_every_release_s_sweep_has_every_run_on_its_grid(path):
    stored = studyrunner.load(path)
    assert set(as_grid(stored)["label"].values.ravel()) - {""} == set(stored["label"].values)


def test_a_scenario_that_overrides_a_swept_key_lies_at_its_own_value():
    grid = as_grid(sweep({"estimator": ["hajek", "regression"]}, {"plain": {}, "raw": {"estimator": "ipw"}}))
    assert grid["estimator"].values.tolist() == ["hajek", "regression", "ipw"]
    assert grid["direct"].isel(stat=0, alpha=0).notnull().values.tolist() == [[True, True, False], [False, False, True]]
