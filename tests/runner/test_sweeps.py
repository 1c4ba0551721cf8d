import json
import shutil
import signal
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import studyrunner
from support import QUICK

EXAMPLE = ["study=example", "inference=sandwich", "alpha.values=[0.3,0.5]", "report=false", "output=out"]
UNRELIABLE = '''
import os, pathlib, time
from studyrunner.plugin import Clustering, register

@register("unreliable")
class Unreliable(Clustering):
    """Misbehaves on request."""

    how: str = "well"

    def labels(self, units, rng):
        if self.how == "raises":
            return 1 / 0
        if self.how == "dies":
            os._exit(9)
        if self.how == "hangs" and not pathlib.Path("hung").exists():
            pathlib.Path("hung").touch()
            time.sleep(120)
        return units.cluster_labels
'''


@pytest.fixture
def unreliable(study_folder):
    (study_folder / "plugins/unreliable.py").write_text(UNRELIABLE)
    return ["run", "-m", *EXAMPLE, "clustering=unreliable"]


def stamps():
    return {path: path.stat().st_mtime_ns for path in Path("out").glob("*/results.nc")}


def test_a_sweep_over_clusterings(cli):
    changes = ["clustering=ward,column", "clustering.n_clusters=40,75", "alpha.values=null", "alpha.points=3"]
    cli("run", "-m", *QUICK, *changes, "output=out")
    sweep = xr.load_dataset("out/sweep.nc")
    assert sweep.clustering.values.tolist() == ["ward", "ward", "column"]
    np.testing.assert_array_equal(sweep["clustering.n_clusters"], [40, 75, np.nan])
    assert sweep.cluster_size.count("cluster_index").values.tolist() == [40, 75, 150]
    table = pd.read_csv("out/effects.csv")
    for run, folder in enumerate(sweep.folder.values):
        own = studyrunner.load(Path("out") / folder)
        xr.testing.assert_identical(studyrunner.select_run(sweep, run), own)
        np.testing.assert_allclose(table.query("run == @run and estimand == 'direct'").se, own.direct.sel(stat="se"))


@pytest.mark.end_to_end
def test_scenarios_cross_with_a_sweep(cli, study_folder):
    with (study_folder / "conf/study/example.yaml").open("a") as file:
        file.write("scenarios:\n  base:\n  nested: {allocation: {name: cluster_effect, sd: 2}}\n  typed: [seed=3]\n")
    cli("run", "-m", *EXAMPLE, "estimator=ipw,hajek")
    sweep = studyrunner.load("out")
    assert sweep.label.values[[0, 3]].tolist() == ["base estimator=ipw", "nested estimator=hajek"]
    configs = [json.loads(text) for text in sweep.config.values[::2]]
    assert [(config["allocation"].get("sd"), config["seed"]) for config in configs] == [(None, 0), (2, 0), (None, 3)]


def test_a_failing_job_does_not_stop_the_others(cli, unreliable):
    outcome = cli(*unreliable, "clustering.how=raises,well", "data.outcome=illness,absent", "report=true", status=1)
    sweep = studyrunner.load("out")
    assert sweep.status.values.tolist() == ["failed", "failed", "done", "failed"]
    for place in (outcome.err, " ".join(sweep.error.values), Path("out/report.html").read_text()):
        assert "ZeroDivisionError" in place and "unreliable.py, line" in place and "Unknown column" in place
    assert (
        "3 to run, 1 already done"
        in cli(*unreliable, "clustering.how=raises,well", "data.outcome=illness,absent", status=1).out
    )


@pytest.mark.end_to_end
def test_a_worker_that_dies_does_not_stop_the_others(cli, unreliable):
    outcome = cli(
        *unreliable, "clustering.how=dies,well,fine", "hydra/launcher=joblib", "hydra.launcher.n_jobs=2", status=1
    )
    assert studyrunner.load("out").status.values.tolist() == ["failed", "done", "done"]
    assert "process died" in outcome.err


@pytest.mark.end_to_end
@pytest.mark.parametrize(("how", "status"), [(signal.SIGKILL, -9), (signal.SIGINT, 130)])
def test_a_killed_sweep_resumes(cli, unreliable, how, status):
    arguments = [*unreliable, "clustering.how=well,hangs,fine"]
    with subprocess.Popen(
        [sys.executable, "-m", "studyrunner", *arguments],
        stderr=subprocess.PIPE,
        preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),  # a background shell ignores it
    ) as process:
        while not Path("hung").exists() and process.poll() is None:
            time.sleep(0.05)
        process.send_signal(how)
        assert b"Traceback" not in process.communicate()[1]
    assert process.returncode == status
    before = stamps()
    assert "2 to run, 1 already done" in cli(*arguments).out
    assert len(before) == 1 and before.items() < stamps().items()
    assert studyrunner.load("out").status.values.tolist() == ["done"] * 3


@pytest.mark.end_to_end
def test_a_sweep_can_grow_but_changed_data_needs_overwrite(cli, study_folder):
    cli("run", "-m", *EXAMPLE, "seed=1,2")
    assert "1 to run, 2 already done" in cli("run", "-m", *EXAMPLE, "seed=3,2,1").out
    assert "different config" in cli("run", "-m", *EXAMPLE, "seed=1,2", status=2).err
    before, old = stamps(), studyrunner.load("out")
    data = pd.read_csv("data/synthetic.csv")
    data.assign(illness=2 * data.illness).to_csv("data/synthetic.csv")
    assert "(different data)" in cli("run", "-m", *EXAMPLE, "seed=3,2,1", status=2).err
    assert stamps() == before
    assert "3 to run" in cli("run", "-m", *EXAMPLE, "seed=3,2,1", "overwrite=true").out
    np.testing.assert_allclose(studyrunner.load("out").direct, 2 * old.direct)


@pytest.mark.end_to_end
def test_changed_plugin_code_is_not_done(cli, unreliable):
    cli(*unreliable, "clustering.how=well,fine")
    Path("plugins/unreliable.py").write_text(UNRELIABLE + "# edited\n")
    done = subprocess.run(
        [sys.executable, "-m", "studyrunner", *unreliable, "clustering.how=well,fine"], capture_output=True, text=True
    )
    assert done.returncode == 2 and "(different plugin code)" in done.stderr
    done = subprocess.run([sys.executable, "-m", "studyrunner", "reproduce", "out"], capture_output=True, text=True)
    assert "Plugins: differ: clustering=unreliable" in done.stdout and "agree exactly" in done.stdout


@pytest.mark.end_to_end
@pytest.mark.parametrize("launcher", ["joblib", "submitit_local"])
def test_launchers_and_job_order_change_nothing(cli, study_folder, launcher):
    cli("plugins", "new", "allocation", "mine")
    common = ["run", "-m", *EXAMPLE, "inference=bootstrap", "inference.replicates=5"]
    cli(*common, "allocation=mine,spatial")
    cli(*common, "allocation=spatial,mine", f"hydra/launcher={launcher}", "output=other")
    serial, launched = studyrunner.load("out"), studyrunner.load("other")
    for label in serial.label.values:
        xr.testing.assert_identical(studyrunner.select_run(serial, label), studyrunner.select_run(launched, label))


@pytest.mark.end_to_end
def test_reproduce_after_a_move_and_with_other_data(cli, study_folder, tmp_path, monkeypatch):
    cli("run", "-m", *EXAMPLE, "estimator=ipw,hajek")
    monkeypatch.chdir(tmp_path)
    shutil.move(study_folder, "moved")
    before = {path: path.read_bytes() for path in Path("moved").rglob("*") if path.is_file()}
    assert (
        "Data: the same\nVersions: the same\nPlugins: the same\nThe numbers agree exactly"
        in cli("reproduce", "moved/out").out
    )
    assert "agree exactly" in cli("reproduce", next(Path("moved/out").glob("estimator=ipw*"))).out
    data = pd.read_csv("moved/data/synthetic.csv")
    data.to_excel("same.xlsx")
    data.assign(illness=data.illness + data.age / 100).to_csv("other.csv")
    assert "Data: differ" in cli("reproduce", "moved/out", "data.path=same.xlsx", "output=kept").out
    assert "The numbers DIFFER" in cli("reproduce", "moved/out", "data.path=other.csv", status=1).out
    assert before == {path: path.read_bytes() for path in Path("moved").rglob("*") if path.is_file()}
    assert Path("kept/sweep.nc").exists()
    Path("moved/data/synthetic.csv").unlink()
    assert "Add data.path=FILE" in cli("reproduce", "moved/out", status=2).err


@pytest.mark.parametrize("estimator", [{"name": "pathlib.Path.touch"}, {"name": "ipw", "_target_": "os.mkdir"}])
def test_reproduce_calls_nothing_that_a_record_names(cli, estimator):
    cli("run", *QUICK, "output=out")
    record = json.loads(Path("out/record.json").read_text())
    record["jobs"][0]["config"]["estimator"] = estimator
    Path("out/record.json").write_text(json.dumps(record))
    assert "Unknown" in cli("reproduce", "out", status=2).err


@pytest.mark.end_to_end
def test_the_ozone_sensitivity_study(cli, shared):
    data = f"data.path={shared}/data/power_plants.RData"
    outcome = cli("run", "study=ozone_sensitivity", data, "inference.replicates=20", "report=false", "output=out")
    assert "No sound run reaches the conclusion of paper†" in outcome.out
    assert "within_100_km and rings_to_100_km ask one question by different methods" in outcome.out
    assert "The finding does not hold" in outcome.out and "moves the estimate most is the estimator" in outcome.out
    assert not any(studyrunner.load("out").not_paired.values)
    assert studyrunner.load("out").status.values.tolist() == ["done"] * 21


def test_finished_jobs_survive_a_new_key_and_an_overwrite_that_fails(cli, study_folder):
    cli("run", "-m", *EXAMPLE, "seed=1,2")
    before, old = stamps(), studyrunner.load("out")
    assert "other keys" in cli("run", "-m", *EXAMPLE, "seed=1,2", "estimator=contextual,ipw", status=2).err
    collinear = ["propensity.formula=age + I(2 * age)", "overwrite=true"]
    assert "were not replaced. Collinear" in cli("run", "-m", *EXAMPLE, "seed=1,2", *collinear, status=2).err
    assert stamps() == before and studyrunner.load("out").identical(old)


def test_reproduce_reads_the_data_that_was_copied_with_the_results(cli, study_folder):
    cli("run", *EXAMPLE)
    copy = shutil.copytree(study_folder, study_folder.with_name("copy"))
    pd.read_csv("data/synthetic.csv").iloc[1:].to_csv(copy / "data/synthetic.csv")
    assert f"Reading {copy}" in cli("reproduce", copy / "out", status=1).out


def test_a_study_file_can_hold_hydras_own_grid(cli, study_folder):
    with (study_folder / "conf/study/example.yaml").open("a") as file:
        file.write("hydra:\n  mode: MULTIRUN\n  sweeper:\n    params:\n      allocation: bernoulli,cluster_effect\n")
    cli("run", *EXAMPLE, "allocation.sd=2")
    assert studyrunner.load("out").allocation.values.tolist() == ["bernoulli", "cluster_effect"]


@pytest.mark.parametrize("spoil", [Path.unlink, lambda path: path.write_text("estimand;estimate\r\ndirect;0,1\r\n")])
def test_a_jobs_table_that_was_removed_or_edited_does_not_reach_the_sweeps(cli, spoil):
    cli("run", "-m", *QUICK, "seed=1,2,3", "output=fresh")
    cli("run", "-m", *QUICK, "seed=1,2", "output=grown")
    spoil(next(Path("grown").glob("*/effects.csv")))
    cli("run", "-m", *QUICK, "seed=1,2,3", "output=grown")
    assert Path("grown/effects.csv").read_bytes() == Path("fresh/effects.csv").read_bytes()
