import json

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy import stats

import studyrunner
from studyrunner import StudyError
from studyrunner.readers.demo import DIRECT, SPILLOVER, demo_frame
from studyrunner.results.files.storage import write_dataset
from studyrunner.results.files.whole_files import atomic
from studyrunner.results.stored.sweep import SweepRun, combine
from support import QUICK, ROOT, analyze, assert_matches, trial

BINARY = trial(80).assign(Y=lambda f: 1 * (f.Y > 4))


def test_run_writes_what_analyze_returns(cli):
    cli("run", *QUICK, "output=out")
    written = xr.load_dataset("out/results.nc")
    roles = {"outcome": "illness", "treatment": "vaccinated", "cluster": "village", "x": "x", "y": "y"}
    methods = {"f_alpha": "quantile_shift", "estimator": "contextual"}
    returned = analyze(demo_frame(), **roles, covariates=["age", "income", "region"], **methods)
    xr.testing.assert_equal(written, returned)
    assert all("long_name" in variable.attrs for variable in written.variables.values())
    assert written.indirect.dims == ("stat", "treatment", "alpha_from", "alpha_to")
    assert written.policy_outcome_cov.dims == ("treatment", "policy", "treatment_2", "policy_2")
    assert written.attrs["format_version"] == 1 and len(written.attrs["data_sha256"]) == 64
    assert "SYNTHETIC" in written.attrs["data_notes"]
    table = pd.read_csv("out/effects.csv")
    row = table.query("estimand == 'indirect' and treatment == 1 and alpha_from == 0.3 and alpha_to == 0.5")
    expected = written.indirect.sel(treatment=1, alpha_from=0.3, alpha_to=0.5)
    assert_matches(row[["estimate", "se", "lower", "upper"]], [expected], 1e-14)


def test_the_demo_finds_its_known_effects(cli):
    cli("run", "study=demo", "allocation=bernoulli", "alpha.values=[0.3,0.5]", "report=false", "output=out")
    results = studyrunner.load("out")
    for found, truth in ((results.direct[:, 0], DIRECT), (results.indirect[:, 0, 0, 1], 0.2 * SPILLOVER)):
        assert abs(found[0] - truth) < 3 * found[1] < 0.5


@pytest.mark.parametrize("inference", ["jackknife", {"name": "bootstrap", "replicates": 30}])
def test_contrasts_of_stored_results(inference, tmp_path):
    write_dataset(analyze(trial(20), inference=inference, f_alpha="discrete"), tmp_path)
    results = studyrunner.load(tmp_path)
    assert_matches(studyrunner.contrast(results, {(1, 0.5): 1, (0, 0.3): -1}), results.total[:, 0, 1], 1e-10)
    weights = {("marginal", "counterfactual"): 1, ("marginal", "baseline"): -1}
    assert_matches(studyrunner.contrast(results, weights), results.policy_overall[:, 0, 1], 1e-10)
    with pytest.raises(StudyError, match="alpha = 0.4 was not estimated"):
        studyrunner.contrast(results, {(0, 0.4): 1})


def test_ratios_have_log_scale_intervals():
    results = analyze(BINARY)
    untreated, treated = results.mean_outcome.sel(stat="estimate", alpha=0.3).values
    slope = np.array([-1 / untreated, 1 / treated])
    spread = np.sqrt(slope @ results.mean_outcome_cov.sel(alpha=0.3, alpha_2=0.3).values @ slope)
    expected = treated / untreated * np.exp(np.array([0, -1, 1]) * stats.norm.ppf(0.975) * spread)
    assert_matches(results.direct_ratio.sel(alpha=0.3)[[0, 2, 3]], expected, 1e-10)
    assert_matches(results.direct_effectiveness.sel(alpha=0.3)[[0, 3, 2]], 1 - expected, 1e-10)
    plain = analyze(BINARY, ratios=False)
    assert "direct_ratio" not in plain and "direct_ratio" not in analyze(trial())
    assert studyrunner.ratio(plain, "total").equals(results.total_ratio)
    assert studyrunner.effectiveness(plain, "indirect").equals(results.indirect_effectiveness)
    with pytest.raises(StudyError, match="positive mean outcomes"):
        studyrunner.ratio(analyze(BINARY.assign(Y=BINARY.Y - 1)))


def test_bands_hold_along_each_curve_under_the_stored_covariance():
    results = analyze(trial(80), alpha=np.linspace(0.2, 0.7, 15))
    covariance = results.mean_outcome_cov.values.reshape(30, 30)
    errors = np.random.default_rng(0).multivariate_normal(np.zeros(30), covariance, 40_000, method="eigh")
    untreated, treated = errors[:, :15], errors[:, 15:]
    curves = [(treated - untreated, results.direct, results.direct_band)]
    curves += [
        (untreated - untreated[:, [k]], results.indirect[:, 0, k], results.indirect_band[:, 0, k]) for k in (0, 6)
    ]
    for error, effect, band in curves:
        assert 0.946 < (np.abs(error) <= (band[1] - effect[0]).values).all(axis=1).mean() < 0.962


def test_unlike_runs_combine_without_loss(tmp_path):
    frame = trial(20)
    runs = [
        analyze(frame, alpha=[0.2, 0.3, 0.41], f_alpha="discrete"),
        analyze(BINARY.assign(g="é" + BINARY.g.astype(str)), x=None, y=None, covariates=[]),
        analyze(frame.assign(g=frame.g + 2**60), inference={"name": "bootstrap", "replicates": 5}),
    ]
    jobs = [SweepRun(f"job {k}", f"f{k}", {"k": k} if k else {}, results) for k, results in enumerate(runs)]
    write_dataset(combine([*jobs, SweepRun("bad", "f3", {"k": 3}, None, "a cause")]), tmp_path)
    sweep = studyrunner.load(tmp_path)
    assert sweep.alpha.dims == ("run", "alpha_index") and sweep.sizes["alpha_index"] == 3
    for k, results in enumerate(runs):
        xr.testing.assert_identical(studyrunner.select_run(sweep, f"job {k}"), results)
    with pytest.raises(StudyError, match="failed: a cause"):
        studyrunner.select_run(sweep, 3)


def test_an_interrupted_write_leaves_the_old_file(tmp_path):
    (path := tmp_path / "file").write_text("old")
    with pytest.raises(KeyboardInterrupt), atomic(path) as (temporary,):
        temporary.write_text("half")
        raise KeyboardInterrupt
    assert path.read_text() == "old" and list(tmp_path.iterdir()) == [path]


def test_files_that_load_refuses(tmp_path):
    with pytest.raises(StudyError, match="no results"):
        studyrunner.load(tmp_path)
    write_dataset(analyze(trial()).assign_attrs(format_version=99), tmp_path)
    with pytest.raises(StudyError, match="newer studyrunner"):
        studyrunner.load(tmp_path)
    (tmp_path / "results.nc").write_text("nonsense")
    with pytest.raises(StudyError, match="damaged"):
        studyrunner.load(tmp_path)


@pytest.mark.parametrize("kind", ["run", "sweep", "simulation"])
def test_results_stored_in_format_1_still_open_and_reproduce(cli, kind):
    folder = ROOT / "tests/results/format_1" / kind
    results = studyrunner.load(folder)
    assert results.attrs["kind"] == kind
    assert json.loads((folder / "record.json").read_text())["format_version"] == 1
    assert "The numbers agree" in cli("reproduce", folder).out


@pytest.mark.parametrize("seed", range(4))
def test_no_ratio_is_made_from_rounding_error(seed):
    results = analyze(trial(seed=seed).assign(Y=lambda f: (f.Y > 5) * (1 - f.A)))
    assert "Ratios are left out" in results.attrs["warnings"]
    with pytest.raises(StudyError, match="positive mean outcomes"):
        studyrunner.effectiveness(results)


def test_reproduce_corrects_outcomes_that_were_dropped_and_says_so(cli):
    folder = ROOT / "tests/results/format_1/dropped_outcomes"
    shown = cli("reproduce", folder, "output=out", status=1).out
    frame = pd.read_csv(folder / "trial.csv")
    assert f"0.1.0 dropped {frame.Y.isna().sum()} rows that lack only their outcome" in shown and "Direct" in shown
    as_it_was = {"name": "jackknife", "degrees_of_freedom": "clusters"}
    expected = analyze(frame, covariates=["x1"], x=None, y=None, missing="drop", inference=as_it_was)
    assert_matches(studyrunner.load("out").indirect, expected.indirect, 1e-10)


def test_a_record_without_a_tolerance_keeps_the_single_step_that_it_was_made_with(cli):
    folder = ROOT / "tests/results/format_1/one_step"
    assert int(studyrunner.load(folder).resamples) == 0
    assert "The numbers agree" in cli("reproduce", folder).out
