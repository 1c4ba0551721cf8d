import json
import os
import subprocess
import sys
from pathlib import Path

import pytest

import studyrunner
from studyrunner.plugin.base import KINDS
from support import QUICK, analyze, assert_finite, assert_matches, on_a_map, trial, within_radius

EXAMPLE = ["study=example", "alpha.values=[0.3,0.5]", "inference=sandwich", "report=false", "output=out"]
SWEPT = {
    "clustering": "cells=7,9",
    "propensity": "formula=age,age + income",
    "allocation": "strength=0,2",
    "f_alpha": "floor=0.2,0.4",
    "estimator": "reference=0,12",
    "inference": "replicates=10,20",
    "design": "spillover=-1,-2",
}
PLUGIN = '''
from studyrunner.plugin import IndependentAllocation, register

@register("{name}")
class Mine(IndependentAllocation):
    """At random."""

    def probabilities(self, sample, predictor, alpha):
        return alpha + 0 * predictor[:, None]
'''


@pytest.mark.end_to_end
@pytest.mark.parametrize("kind", SWEPT)
def test_a_new_plugin_works_with_no_edit(cli, study_folder, kind):
    cli("plugins", "new", kind, "mine")
    assert "mine (study folder)" in cli("plugins").out
    assert "FAILED" not in cli("plugins", "check", kind, "mine").out
    command = ["simulate", "replicates=3", "workers=1"] if kind == "design" else ["run"]
    cli(*command, "-m", *EXAMPLE, f"{kind}=mine", f"{kind}.{SWEPT[kind]}")
    first, second = (studyrunner.select_run(studyrunner.load("out"), run) for run in (0, 1))
    assert not first.policy_outcome.equals(second.policy_outcome)
    assert len(json.loads(first.attrs["plugins"])[f"{kind}=mine"]["sha256"]) == 64
    if kind != "design":
        assert_finite(analyze(trial(), **{"inference": "jackknife", kind: "mine"}))
    assert "exists already" in cli("plugins", "new", kind, "mine", status=2).err


def test_a_new_response_plugin_works_with_no_edit(cli, study_folder):
    assert {*SWEPT, "response", "sensitivity", "program", "neighbours"} == set(KINDS)
    cli("plugins", "new", "response", "mine")
    assert "FAILED" not in cli("plugins", "check", "response", "mine").out
    frame = trial().assign(Y=lambda f: f.Y.mask(f.x2 + f.A > 1))
    rates = frame.Y.notna().groupby(frame.A).transform("mean")
    known = analyze(frame.assign(p=rates), missing="drop", response={"name": "known", "column": "p"}, estimator="ipw")
    mine = analyze(frame, missing="drop", response="mine", estimator="ipw")
    assert_matches(mine.direct[0], known.direct[0], 1e-10)
    assert (mine.mean_outcome[1] < known.mean_outcome[1]).all()  # estimating the rates removes their noise


def test_new_neighbours_work_with_no_edit(cli, study_folder):
    cli("plugins", "new", "neighbours", "mine")
    assert "FAILED" not in cli("plugins", "check", "neighbours", "mine").out
    frame = on_a_map(200)
    upwind = within_radius(frame, neighbours={"name": "mine", "distance": 1})
    assert 2 * upwind.unit_neighbours.sum() == within_radius(frame).unit_neighbours.sum()
    assert "that lie upwind" in studyrunner.write_report(upwind).read_text()


@pytest.mark.end_to_end
def test_a_new_sensitivity_plugin_works_with_no_edit(cli, study_folder):
    cli("plugins", "new", "sensitivity", "mine")
    assert "FAILED" not in cli("plugins", "check", "sensitivity", "mine").out
    assert "would vanish" in cli("run", *EXAMPLE, "sensitivity=mine", "report=true").out
    whole, quarter = (
        studyrunner.tipping_point(analyze(trial(), sensitivity=own), "indirect")[:, 0, 0, 0, 1]
        for own in ("hidden_confounder", {"name": "mine", "share": 0.25})
    )
    assert_matches(quarter, 2 * whole, 1e-5)


def test_a_new_program_works_with_no_edit(cli, study_folder):
    cli("plugins", "new", "program", "mine")
    assert "FAILED" not in cli("plugins", "check", "program", "mine").out
    assert "reach 0 → reach 0.5" in cli("run", *EXAMPLE, "program=mine").out
    half, whole = (
        analyze(trial(), program=own, estimator="ipw").program_overall[:2, 0, 1]
        for own in ("mine", {"name": "odds_multiplier", "values": [1, 2]})
    )
    assert_matches(2 * half, whole, 1e-6)


def test_the_list_shows_options_defaults_origin_and_purpose(cli):
    listed = cli("plugins").out
    assert "cluster_effect (studyrunner): As independent_logit" in listed
    assert 'range=100.0  kernel="exponential"' in listed and "column=(required)" in listed


def test_check_takes_options_and_reports_failures(cli, study_folder):
    cli("plugins", "check", "propensity", "known", "coefficients={x1:0.4}", "sd=1e-1")
    Path("plugins/low.py").write_text(PLUGIN.format(name="low").replace("alpha +", "alpha / 2 +"))
    assert "FAILED  mean probability is α" in cli("plugins", "check", "allocation", "low", status=1).out


def test_an_unrelated_plugins_folder_is_never_run(cli):
    Path("plugins").mkdir()
    Path("plugins/other.py").write_text("open('ran', 'w')")
    cli("plugins")
    cli("run", *QUICK)
    assert "not a study folder" in cli("plugins", "new", "allocation", "mine", status=2).err
    assert "already holds Python files" in cli("init", ".", status=2).err
    assert not Path("ran").exists()


def test_init_overwrites_nothing(cli, study_folder):
    Path("conf/study/example.yaml").write_text("mine")
    cli("init", ".", status=2)
    assert Path("conf/study/example.yaml").read_text() == "mine"


def test_a_broken_plugin_and_a_clash_leave_the_others_usable(cli, study_folder):
    Path("plugins/broken.py").write_text("import numpy\nimport absent_module\n")
    Path("plugins/unparsed.py").write_text("def (")
    Path("plugins/clash.py").write_text(PLUGIN.format(name="bernoulli"))
    Path("plugins/_shared.py").write_text("NAME = 'fine'")
    Path("plugins/fine.py").write_text("from ._shared import NAME" + PLUGIN.replace('"{name}"', "NAME"))
    listed = cli("plugins", status=2)
    assert "broken.py, line 2: ModuleNotFoundError" in listed.err and "unparsed.py" in listed.err
    assert "clash.py" in cli("run", *EXAMPLE, "allocation=bernoulli", status=2).err
    assert "broken.py" in cli("run", *EXAMPLE, "allocation=broken", status=2).err
    assert "broken.py" in cli("run", *EXAMPLE, "allocation=fine").err


@pytest.mark.end_to_end
def test_an_installed_package_adds_plugins(tmp_path):
    Path("source").mkdir()
    Path("source/little_plugin.py").write_text(PLUGIN.format(name="little"))
    Path("source/pyproject.toml").write_text(
        '[project]\nname = "little-plugin"\nversion = "1.2"\n'
        '[project.entry-points."studyrunner.plugins"]\nlittle = "little_plugin"\n'
    )
    install = ["install", "--quiet", "--no-index", "--no-build-isolation", "--target", "site", "./source"]
    subprocess.run([sys.executable, "-m", "pip", *install], check=True)
    command = [sys.executable, "-m", "studyrunner", "run", *QUICK, "allocation=little", "output=out"]
    subprocess.run(command, check=True, env=os.environ | {"PYTHONPATH": str(tmp_path / "site")})
    record = json.loads(studyrunner.load("out").attrs["plugins"])["allocation=little"]
    assert (record["origin"], record["version"], len(record["sha256"])) == ("little-plugin", "1.2", 64)
