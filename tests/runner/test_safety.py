"""Finished results are never lost or mislabelled."""

import errno
import fcntl
import json
import os
import signal
import subprocess
import sys
import time
from pathlib import Path

import pandas as pd
import pytest
import xarray as xr

import studyrunner
from studyrunner.simulation.experiment import Experiment
from support import QUICK

EXAMPLE = ["study=example", "inference=sandwich", "alpha.values=[0.3,0.5]", "report=false", "output=out"]
#: Stands in for a network file system that has no locks, with this error.
NO_LOCKS = "#include <errno.h>\nint flock(int file, int operation) { errno = %d; return -1; }"
WAITING = '''
import pathlib, time
from studyrunner.plugin import Clustering, register

@register("waiting")
class Waiting(Clustering):
    """Waits the first time, and fails on a large outcome if asked to."""

    fussy: bool = False

    def labels(self, units, rng):
        if pathlib.Path("wait").exists():
            pathlib.Path("wait").rename("waiting")
            time.sleep(120)
        assert not self.fussy or units.outcome.max() < 100
        return units.cluster_labels
'''


def contents(folder="out"):
    return {path: path.read_bytes() for path in Path(folder).rglob("*") if path.is_file() and path.name[0] != "."}


def scale_the_outcome(factor):
    data = pd.read_csv("data/synthetic.csv")
    data.assign(illness=factor * data.illness).to_csv("data/synthetic.csv", index=False)


@pytest.mark.end_to_end
@pytest.mark.parametrize("sweep", [[], ["-m", "seed=1,2"]])
def test_a_file_that_cannot_be_read_is_not_taken_for_no_results(cli, sweep):
    cli("run", *QUICK, *sweep, "output=out")
    for path in Path("out").rglob("*.nc"):
        whole = path.read_bytes()
        for damaged in (whole[:5000], b""):
            path.write_bytes(damaged)
            before = contents()
            assert "cannot be read" in cli("run", *QUICK, *sweep, "output=out", status=2).err
            cli("run", *QUICK, *sweep, "estimator=ipw", "output=out", status=2)
            assert contents() == before
        cli("run", *QUICK, *sweep, "output=out", "overwrite=true")
        assert studyrunner.load(path).direct.notnull().all()


def test_a_file_that_another_program_holds_is_still_read(cli):
    cli("run", *QUICK, "output=out")
    with Path("out/results.nc").open("rb+") as held:
        fcntl.flock(held, fcntl.LOCK_EX)
        assert "Already done" in cli("run", *QUICK, "output=out").out
        assert "different config" in cli("run", *QUICK, "estimator=ipw", "output=out", status=2).err


def start(arguments, **environment):
    return subprocess.Popen(
        [sys.executable, "-m", "studyrunner", *arguments],
        env=os.environ | environment,
        stdout=subprocess.PIPE,
        stderr=subprocess.PIPE,
        text=True,
    )


def until_waiting(process):
    while not Path("waiting").exists():
        assert process.poll() is None, process.communicate()
        time.sleep(0.05)


@pytest.mark.end_to_end
@pytest.mark.parametrize("code", [None, errno.ENOLCK, errno.ENOSYS])
def test_one_command_at_a_time_and_a_kill_frees_the_folder(study_folder, compiler, code):
    environment = {}
    if code:
        subprocess.run(
            [compiler, "-shared", "-fPIC", "-xc", "-", "-o", "no_locks.so"],
            input=NO_LOCKS % code,
            text=True,
            check=True,
        )
        environment = {"LD_PRELOAD": str(study_folder / "no_locks.so")}
    Path("plugins/waiting.py").write_text(WAITING)
    Path("wait").touch()
    command = ["run", "-m", *EXAMPLE, "clustering=waiting", "seed=1,2"]
    with start(command, **environment) as first:
        until_waiting(first)
        with start(["run", *EXAMPLE, "overwrite=true"], **environment) as second:
            error = second.communicate()[1]
        first.send_signal(signal.SIGKILL)
    assert second.returncode == 2 and "Another studyrunner command is writing" in error
    with start(command, **environment) as third:
        assert "Results:" in third.communicate()[0]
    assert studyrunner.load("out").direct.notnull().all() and not list(Path("out").rglob(".*"))


@pytest.mark.end_to_end
def test_a_jobs_old_result_stays_until_its_new_one_is_in_place(cli, study_folder):
    Path("plugins/waiting.py").write_text(WAITING)
    command = ["run", "-m", *EXAMPLE, "clustering=waiting", "clustering.fussy=true,false", "overwrite=true"]
    cli(*command)
    before, original = contents(), Path("data/synthetic.csv").read_bytes()
    scale_the_outcome(100)
    Path("wait").touch()
    with start(command) as process:
        until_waiting(process)
        process.send_signal(signal.SIGKILL)
    assert contents() == before
    cli(*command, status=1)
    assert studyrunner.load("out").status.values.tolist() == ["failed", "done"]
    kept = {path: content for path, content in before.items() if "fussy=true" in str(path)}
    assert len(kept) == 3 and kept.items() <= contents().items()
    Path("data/synthetic.csv").write_bytes(original)
    assert "1 to run, 1 already done" in cli(*command).out
    assert contents().keys() == before.keys()


def test_jobs_of_another_config_stay_while_any_replacement_has_failed(cli):
    cli("run", "-m", *QUICK, "data.outcome=illness,x", "output=out")
    old = {path: content for path, content in contents().items() if path.parent.name != "out"}
    cli("run", "-m", *QUICK, "data.outcome=illness,absent", "estimator=ipw", "output=out", "overwrite=true", status=1)
    assert old.items() <= contents().items()


@pytest.mark.end_to_end
@pytest.mark.parametrize("sweep", [[], ["-m", "seed=1,2"]])
def test_a_disk_that_fills_while_writing_costs_nothing_that_was_there(cli, monkeypatch, sweep):
    cli("run", *QUICK, *sweep, "output=out")
    before = contents()

    def full(path, dataset):
        raise OSError(errno.ENOSPC, "No space left on device")

    monkeypatch.setattr("studyrunner.runner.folder.dump_dataset", full)
    assert "No space" in cli("run", *QUICK, *sweep, "estimator=ipw", "output=out", "overwrite=true", status=2).err
    assert before.items() <= contents().items()


@pytest.mark.end_to_end
def test_a_shuffled_sweep_is_labelled_with_what_ran(cli):
    cli("run", "-m", *QUICK, "estimator=shuffle(ipw,hajek,doubly_robust)", "seed=shuffle(range(3))", "output=out")
    sweep = studyrunner.load("out")
    ran = [(config["estimator"]["name"], config["seed"]) for config in map(json.loads, sweep.config.values)]
    assert list(zip(sweep.estimator.values, sweep.seed.values, strict=True)) == ran and len(set(ran)) == 9
    assert sweep.label.values.tolist() == [f"estimator={name} seed={seed}" for name, seed in ran]


def test_an_interrupted_simulation_goes_on_from_its_finished_replicates(cli, monkeypatch):
    command = [
        "simulate",
        "study=paper_simulation",
        "design.n_clusters=40",
        "replicates=6",
        "workers=1",
        "report=false",
    ]
    cli(*command, "output=whole")
    replicate, ran = Experiment.replicate, []

    def interrupted(self, index, names):
        ran.append(index)
        if len(ran) == 5:
            raise KeyboardInterrupt
        return replicate(self, index, names)

    monkeypatch.setattr(Experiment, "replicate", interrupted)
    cli(*command, "output=out", status=130)
    checkpoint, _ = Path("out").iterdir()  # one for each method
    checkpoint.write_bytes(checkpoint.read_bytes()[:-40])  # as a kill in the middle of a write leaves it
    cli(*command, "output=out")
    assert ran == [0, 1, 2, 3, 4, 3, 4, 5] and not checkpoint.exists()
    xr.testing.assert_identical(studyrunner.load("out"), studyrunner.load("whole"))
