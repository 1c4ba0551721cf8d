"""A simulation study that grows runs only what is new, and equals a fresh run exactly."""

import subprocess
import sys
from collections import Counter
from pathlib import Path

import pytest
import xarray as xr

import studyrunner
from studyrunner.simulation.experiment import Experiment
from support import trial

SMALL = ["simulate", "design=general", "design.n_clusters=30", "design.population_size=200", "alpha.values=[0.3,0.5]"]
SMALL += ["inference=sandwich", "workers=1", "report=false", "replicates=4"]
TWO = "methods={a:{estimator:ipw},b:{estimator:contextual,inference:jackknife}}"


@pytest.fixture
def ran(monkeypatch):
    """How many replicates each method has been run on."""
    counts, replicate = Counter(), Experiment.replicate

    def counted(self, index, names):
        counts.update(names)
        return replicate(self, index, names)

    monkeypatch.setattr(Experiment, "replicate", counted)
    monkeypatch.setattr("joblib.cpu_count", lambda: 1)
    return counts


def assert_grows(cli, ran, before, after, expected):
    cli(*SMALL, *before, "output=grown")
    ran.clear()
    said = cli(*SMALL, *after, "output=grown").out
    assert ran == expected
    cli(*SMALL, *after, "output=fresh")
    xr.testing.assert_identical(studyrunner.load("grown"), studyrunner.load("fresh"))
    files = [sorted(str(path.relative_to(name)) for path in Path(name).rglob("*")) for name in ("grown", "fresh")]
    assert files[0] == files[1] and Path("grown/summary.csv").read_text() == Path("fresh/summary.csv").read_text()
    return said


def test_more_replicates_run_alone(cli, ran):
    assert "4 to run, 8 already done" in assert_grows(cli, ran, [TWO], [TWO, "replicates=6"], {"a": 2, "b": 2})


@pytest.mark.parametrize(
    "new",
    ["{estimator:doubly_robust}", "{true_propensity:true}", "{propensity:{name:logit,formula:x1},inference:bootstrap}"],
)
def test_another_method_runs_alone(cli, ran, new):
    new = new.replace("bootstrap", "{name:bootstrap,replicates:5}")
    assert_grows(cli, ran, [TWO], [TWO.replace("{a:", f"{{c:{new},a:"), "replicates=5"], {"a": 1, "b": 1, "c": 5})


def test_another_cell_and_more_replicates_in_a_sweep(cli, ran):
    before, after = ["-m", "design.n_clusters=20,30"], ["-m", "design.n_clusters=20,30,40", "replicates=5"]
    assert_grows(cli, ran, before, after, {"hajek+sandwich": 1 + 1 + 5})


def test_one_simulation_grows_into_a_sweep_over_methods(cli, ran):
    assert_grows(cli, ran, [], ["-m", "estimator=hajek,ipw"], {"ipw+sandwich": 4})


def test_a_sweep_over_methods_grows_into_a_list_of_them(cli, ran):
    assert_grows(
        cli, ran, ["-m", "estimator=hajek,ipw"], ["methods={h:{},i:{estimator:ipw},r:{estimator:regression}}"], {"r": 4}
    )


def test_a_folder_named_after_its_jobs_takes_from_the_study_s_earlier_ones(cli, ran):
    cli(*SMALL)
    cli(*SMALL, "replicates=6")
    assert ran.total() == 6 and len(list(Path("outputs").glob("*/simulation.nc"))) == 2


@pytest.mark.parametrize(("smaller", "runs"), [("replicates=3", 0), ("methods={a:{estimator:ipw}}", 0), ("seed=1", 8)])
def test_a_study_that_would_lose_replicates_needs_overwrite(cli, ran, smaller, runs):
    cli(*SMALL, TWO, "output=out")
    ran.clear()
    command = [*SMALL, *[TWO] * (not smaller.startswith("methods")), smaller, "output=out"]
    assert "overwrite=true" in cli(*command, status=2).err
    cli(*command, "overwrite=true")
    assert ran.total() == runs


def test_rerun_and_reproduce_take_nothing_up(cli, ran):
    cli(*SMALL, "output=out")
    cli(*SMALL, "output=out", "replicates=5", "rerun=true")
    cli("reproduce", "out")
    assert ran.total() == 4 + 5 + 5


def test_a_method_whose_column_changes_the_population_makes_all_run_again(cli, ran):
    frame = trial(30)
    frame.assign(x2=frame.x2.mask(frame.index % 9 == 0)).to_csv("t.csv")
    table = ["design=table", "data={path:t.csv,outcome:Y,treatment:A,cluster:g,covariates:[x1],missing:drop}"]
    command = [word for word in SMALL if not word.startswith("design")] + table
    cli(*command, "methods={a:{}}", "output=out")
    cli(*command, "methods={a:{},b:{propensity:{name:logit,formula:x2}}}", "output=out")
    assert ran == {"a": 8, "b": 4}


def test_a_cross_fitted_method_runs_again_if_another_s_formula_moves_its_folds(cli, ran):
    learned = "a:{estimator:{name:doubly_robust,learner:boosting,folds:2,splits:1}}"
    after = f"methods={{{learned},b:{{propensity:{{name:logit,formula:x1}}}}}}"
    assert_grows(cli, ran, [f"methods={{{learned}}}"], [after], {"a": 4, "b": 4})


@pytest.mark.end_to_end
def test_editing_a_method_s_plugin_runs_that_method_alone(cli, study_folder):
    def run(*more):
        command = [sys.executable, "-m", "studyrunner", *SMALL, "methods={a:{},b:{estimator:mine}}", *more]
        return subprocess.run(command, capture_output=True, text=True, check=True).stdout

    cli("plugins", "new", "estimator", "mine")
    run("output=out")
    (file,) = Path("plugins").rglob("mine.py")
    file.write_text(file.read_text() + "# edited\n")
    assert "4 to run, 4 already done" in run("output=out")
    run("output=fresh", "workers=2")
    xr.testing.assert_identical(studyrunner.load("out"), studyrunner.load("fresh"))
