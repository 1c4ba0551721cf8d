"""What Hydra's users expect of its modes, search path, deletions and callbacks."""

import json
import subprocess
import sys
from pathlib import Path

import pytest

import studyrunner
from support import QUICK

CALLBACK = """
from hydra.experimental.callback import Callback

class Log(Callback):
    def __init__(self, path):
        self.path = path

    def say(self, *words):
        with open(self.path, "a") as file:
            print(*words, file=file)

    def on_run_start(self, config, **more): self.say("run")
    def on_run_end(self, config, **more): self.say("run ended")
    def on_multirun_start(self, config, **more): self.say("multirun")
    def on_multirun_end(self, config, **more): self.say("multirun ended")
    def on_job_start(self, config, **more): self.say("job", config.data.outcome)
    def on_job_end(self, config, job_return, **more): self.say(job_return.cfg.data.outcome, job_return.status.name)
"""


def config_of(folder):
    return json.loads(studyrunner.load(folder).attrs["config"])


@pytest.mark.end_to_end
def test_the_mode_can_be_typed_or_be_in_the_study(cli, study_folder):
    cli("run", *QUICK, "hydra.mode=MULTIRUN", "seed=1,2", "data.outcome=illness,x", "output=typed")
    Path("conf/study/mine.yaml").write_text("# @package _global_\ndefaults: [demo, _self_]\nhydra: {mode: MULTIRUN}")
    cli("run", *QUICK, "study=mine", "seed=1,2", "output=stored")
    assert [studyrunner.load(name).seed.values.tolist() for name in ("typed", "stored")] == [[1, 1, 2, 2], [1, 2]]


@pytest.mark.end_to_end
@pytest.mark.parametrize("source", ["file://lab/conf", "lab/conf"])
def test_the_search_path_holds_studies_and_presets(cli, source):
    cli("init", "lab")
    options = ["inference=sandwich", "report=false", f"hydra.searchpath=[{source}]", "output=out"]
    cli("run", "-m", "study=example", "allocation=half_as_selective,bernoulli", *options)
    config = json.loads(studyrunner.load("out").config.values[0])
    assert config["allocation"]["scale"] == 0.5 and config["data"]["path"] == str(
        Path("lab/data/synthetic.csv").resolve()
    )


def test_a_deleted_key_takes_its_default(cli):
    cli(
        "run",
        *QUICK[:2],
        "report=false",
        "~inference.level",
        "~alpha.include",
        "~data.covariates",
        "~title",
        "output=out",
    )
    config = config_of("out")
    assert (config["inference"]["level"], config["alpha"]["include"], config["data"]["covariates"]) == (0.95, [], [])
    cli("run", *QUICK, "study=demo_sensitivity", "~scenarios", "output=single")
    assert studyrunner.load("single").attrs["kind"] == "run"


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["-m", "estimator=glob(none*)"], "has no values"),
        (["-m", "seed=range(0)"], "has no values"),
        (["-m", "seed=range(3,1)"], "has no values"),
        (["~inference.levle"], "Did you mean 'inference.level'"),
        (["~data"], "No data file is given"),
        (["~data.outcome"], "Set data.outcome"),
        (["hydra.searchpath=[absent]"], "does not exist"),
        (["-sc", "install=bash"], "no shell completion"),
    ],
)
def test_short_errors(cli, arguments, message):
    error = cli("run", *QUICK, *arguments, status=2).err
    assert message in error and len(error.splitlines()) == 1


@pytest.mark.end_to_end
def test_shell_completion_is_not_offered():
    command = [sys.executable, "-m", "studyrunner", "run", "--hydra-help"]
    shown = subprocess.run(command, capture_output=True, text=True, check=True).stdout
    assert "--multirun" in shown and "completion" not in shown.lower()


@pytest.mark.end_to_end
@pytest.mark.parametrize("launcher", ["basic", "submitit_local"])
def test_callbacks_hear_of_every_run_and_of_a_failed_job(cli, tmp_path, monkeypatch, launcher):
    Path("logging_callback.py").write_text(CALLBACK)
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.setenv("PYTHONPATH", str(tmp_path), prepend=":")
    callback = ["+hydra.callbacks.log._target_=logging_callback.Log", f"+hydra.callbacks.log.path='{tmp_path}/log'"]
    cli("run", *QUICK, *callback, "output=one")
    cli("run", *QUICK, *callback, "data.outcome=absent", status=2)
    cli("run", "-m", *QUICK, *callback, "data.outcome=absent,illness", f"hydra/launcher={launcher}", status=1)
    assert Path("log").read_text().splitlines() == [
        *("run", "job illness", "illness COMPLETED", "run ended"),
        *("run", "job absent", "absent FAILED", "run ended"),
        *("multirun", "job absent", "absent FAILED", "job illness", "illness COMPLETED", "multirun ended"),
    ]
