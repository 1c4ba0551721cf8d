"""Files that plugins read for themselves, running a finished study again, and the libraries that plugins import."""

import importlib.metadata
import json
import shutil
from pathlib import Path

import pandas as pd
import pytest

import studyrunner
from studyrunner import StudyError

PLUGIN = """
import dataclasses
from pathlib import Path

from studyrunner.plugin import Estimator, InputFile, built_in, register


@register("scaled")
class Scaled(Estimator):
    factor: InputFile = "factor.txt"
    offsets: tuple[InputFile, ...] = ()
    untracked: str | None = None

    def model(self, sample, weights):
        import yaml

        files = (self.untracked or self.factor, *self.offsets)
        factor, *offsets = (yaml.safe_load(Path(file).read_text()) for file in files)
        outcome = factor * sample.outcome + sum(offsets)
        return built_in("estimator", "hajek").model(dataclasses.replace(sample, outcome=outcome), weights)
"""
RUN = ["run", "study=example", "estimator=scaled", "inference=sandwich", "alpha.values=[0.4]", "report=false"]


@pytest.fixture(autouse=True)
def scaled(study_folder):
    (study_folder / "plugins" / "scaled.py").write_text(PLUGIN)
    for name, number in {"factor.txt": 1, "three.txt": 3}.items():
        Path(name).write_text(str(number))


def direct(folder):
    return studyrunner.load(folder)["direct"].sel(stat="estimate").values.ravel()


def test_a_changed_file_is_another_analysis(cli):
    cli(*RUN, "output=out")
    before = direct("out")
    assert "Already done" in cli(*RUN, "output=out").out
    Path("factor.txt").write_text("2")
    assert "different data" in cli(*RUN, "output=out", status=2).err
    cli(*RUN, "output=out", "overwrite=true")
    assert direct("out") == pytest.approx(2 * before)


def test_a_typed_path_starts_here_and_a_default_in_the_study_folder(cli, monkeypatch):
    Path("below").mkdir()
    monkeypatch.chdir("below")
    Path("factor.txt").write_text("5")
    cli(*RUN, "output=default")
    cli(*RUN, "estimator.factor=factor.txt", "output=typed")
    assert direct("typed") == pytest.approx(5 * direct("default"))
    assert "does not exist. Check estimator.factor." in cli(*RUN, "estimator.factor=three.txt", status=2).err


def test_a_sweep_over_files_reproduces_and_names_the_one_that_changed(cli):
    cli(*RUN, "-m", "estimator.factor=factor.txt,three.txt", "estimator.offsets=[three.txt]", "output=out")
    once, thrice = direct("out")
    assert thrice == pytest.approx(3 * once)
    assert "agree exactly" in cli("reproduce", "out").out
    Path("factor.txt").write_text("2")
    assert "factor.txt has another SHA-256" in cli("reproduce", "out", status=1).out


def test_a_file_that_moved_is_asked_for_by_its_key_and_the_report_has_no_folder(cli, study_folder):
    cli(*RUN[:-1], "output=out")
    page = Path("out/report.html").read_text()
    assert "factor.txt, SHA-256" in page and str(study_folder) not in page
    shutil.move("factor.txt", "moved.txt")
    assert "Add estimator.factor=FILE" in cli("reproduce", "out", status=2).err
    assert "agree exactly" in cli("reproduce", "out", "estimator.factor=moved.txt").out


def test_the_workers_of_a_simulation_follow_a_method_s_file(cli):
    command = [
        "simulate",
        "study=example",
        "design=table",
        "design.direct=1",
        "replicates=2",
        "workers=2",
        "report=false",
    ]
    command += ["inference=sandwich", "alpha.values=[0.4]", "methods={mine:{estimator:scaled}}", "output=out"]
    cli(*command)
    before = direct("out")
    Path("factor.txt").write_text("2")
    cli(*command, "overwrite=true")
    assert direct("out") == pytest.approx(2 * before)


def test_in_python_it_is_found_and_recorded(cli, study_folder):
    roles = {"outcome": "illness", "treatment": "vaccinated", "cluster": "village", "inference": "sandwich"}
    results = studyrunner.analyze(
        "data/synthetic.csv", estimator={"name": "scaled", "factor": Path("three.txt")}, **roles
    )
    assert json.loads(results.attrs["config"])["estimator"]["factor"] == str(study_folder / "three.txt")
    assert "agree exactly" in cli("reproduce", studyrunner.save(results, "saved")).out
    from_a_frame = studyrunner.analyze(pd.read_csv("data/synthetic.csv"), estimator="scaled", **roles)
    assert not (studyrunner.save(from_a_frame, "from_a_frame") / "record.json").exists()
    with pytest.raises(StudyError, match="Check estimator.offsets.0"):
        studyrunner.analyze("data/synthetic.csv", estimator={"name": "scaled", "offsets": ["absent.txt"]}, **roles)


@pytest.mark.parametrize("sweep", [[], ["-m", "seed=0,1"]])
def test_rerun_runs_what_is_done(cli, sweep):
    command = [*RUN, "estimator.untracked=three.txt", "output=out", *sweep]
    cli(*command)
    before = direct("out")
    Path("three.txt").write_text("6")
    cli(*command)
    assert direct("out") == pytest.approx(before)
    cli(*command, "rerun=true")
    assert direct("out") == pytest.approx(2 * before)


def test_the_libraries_that_a_plugin_imports_are_recorded(cli):
    cli(*RUN, "output=mine")
    cli(*RUN, "estimator=hajek", "output=built_in")
    mine, built_in = (json.loads(studyrunner.load(name).attrs["versions"]) for name in ("mine", "built_in"))
    assert mine == built_in | {"PyYAML": importlib.metadata.version("PyYAML")}


def test_files_of_one_name_are_found_in_their_own_folders_after_a_move(cli):
    for folder, factor in {"a": "1", "b": "2"}.items():
        Path("old", folder).mkdir(parents=True)
        Path("old", folder, "w.txt").write_text(factor)
    cli(*RUN, "-m", "estimator.factor=old/a/w.txt,old/b/w.txt", "output=out")
    shutil.move("old", "new")
    assert "agree exactly" in cli("reproduce", "out", "estimator.factor=new").out
    assert "holds no file w.txt" in cli("reproduce", "out", "estimator.factor=data", status=2).err
    assert "is a folder. Set estimator.factor to a file." in cli(*RUN, "estimator.factor=new", status=2).err
