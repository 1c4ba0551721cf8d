"""The Slurm paths, against stand-in commands on the PATH and submitit's local executor."""

import os
import shlex
import sys
from pathlib import Path

import pytest

import studyrunner

SWEEP = ["run", "-m", "study=example", "inference=sandwich", "alpha.values=[0.3,0.5]", "report=false", "output=out"]
MORTAL = '''
import os, pathlib, signal
from studyrunner.plugin import Clustering, register

@register("mortal")
class Mortal(Clustering):
    """Is ended by the scheduler on request."""

    fate: str = "lives"

    def labels(self, units, rng):
        with open("started", "a") as log:
            print(self.fate, file=log)
        if self.fate == "killed":
            os.kill(os.getpid(), signal.SIGKILL)
        if self.fate == "preempted" and not pathlib.Path("signalled").exists():
            pathlib.Path("signalled").touch()
            signal.raise_signal(signal.SIGUSR2)
        return units.cluster_labels
'''


@pytest.fixture
def slurm(study_folder, tmp_path, monkeypatch):
    """The folder in which the stand-ins keep what was submitted."""
    (study_folder / "plugins/mortal.py").write_text(MORTAL)
    (state := tmp_path / "slurm").mkdir()
    script = shlex.join([sys.executable, str(Path(__file__).with_name("stand_in_slurm.py"))])
    for name in ("sbatch", "srun", "sacct", "scontrol", "scancel"):
        (state / name).write_text(f'#!/bin/sh\nexec {script} {name} "$@"\n')
        (state / name).chmod(0o755)
    monkeypatch.setenv("PATH", f"{state}{os.pathsep}{os.environ['PATH']}")
    monkeypatch.setenv("STAND_IN_STATE", str(state))
    monkeypatch.setattr("studyrunner.runner.slurm._GRACE_SECONDS", 0)
    from submitit.slurm.slurm import SlurmJob

    SlurmJob.watcher.clear()
    return state


@pytest.mark.end_to_end
def test_jobs_are_packed_into_arrays_that_slurm_accepts(cli, slurm, monkeypatch):
    monkeypatch.setenv("STAND_IN_MAX_ARRAY", "2")
    monkeypatch.setattr("studyrunner.runner.slurm._LARGEST_ARRAY", 2)
    monkeypatch.setattr("studyrunner.runner.slurm._RUNS_PER_TASK", 2)
    cli(*SWEEP, "seed=range(7)", "hydra/launcher=slurm", "hydra.launcher.partition=short", "output=100%j%t/out")
    assert studyrunner.load("100%j%t/out").status.values.tolist() == ["done"] * 7
    (script,) = (path.read_text() for path in slurm.glob("*.sh"))
    assert "--array=0-1%2" in script and "--partition=short" in script and "100%" not in script
    cli(*SWEEP, "seed=range(3)", "hydra/launcher=slurm", "jobs_per_task=1")
    assert len(list(slurm.glob("*.sh"))) == 3


@pytest.mark.end_to_end
def test_a_preempted_task_is_requeued_and_goes_on(cli, slurm):
    cli(*SWEEP, "clustering=mortal", "clustering.fate=lives,preempted,last", "hydra/launcher=slurm")
    assert Path("started").read_text().split() == ["lives", "preempted", "preempted", "last"]
    assert len(list(slurm.glob("*.sh"))) == 1 and not list(Path("out").glob("*/error.txt"))


@pytest.mark.end_to_end
@pytest.mark.parametrize("launcher", ["slurm", "submitit_local"])
def test_a_killed_job_stops_neither_its_task_mates_nor_the_wait(cli, slurm, launcher):
    fates = ["clustering=mortal", "clustering.fate=killed,mate,other", "jobs_per_task=2"]
    error = cli(*SWEEP, *fates, f"hydra/launcher={launcher}", "output=%j", status=1).err
    assert studyrunner.load("%j").status.values.tolist() == ["failed", "done", "done"]
    assert "The scheduler ended this job" in error and (launcher != "slurm" or "OUT_OF_MEMORY" in error)
