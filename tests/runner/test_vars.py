"""The user's own keys, swept and used in other keys."""

import json
from pathlib import Path

import pytest

import studyrunner

QUICK = ["inference=sandwich", "alpha.values=[0.3,0.5]", "report=false", "output=out"]
STUDY = """# @package _global_
defaults: [example, _self_]
vars: {k: 40, age: 30}
data: {target: "age > ${vars.age}"}
scenarios:
  ward: {clustering: ward, clustering.n_clusters: "${vars.k}"}
  older: {clustering: ward, clustering.n_clusters: "${vars.k}", vars: {age: 50}}
"""


def configs():
    return [json.loads(text) for text in studyrunner.load("out")["config"].values]


def test_a_typed_variable_moves_a_number_and_a_condition_together(cli, study_folder):
    uses = ["clustering=ward", "clustering.n_clusters=${vars.k}", "data.target=age > ${vars.k}"]
    cli("run", "-m", "study=example", *QUICK, "vars.k=40,50", *uses)
    found = [(config["clustering"]["n_clusters"], config["data"]["target"]) for config in configs()]
    assert found == [(40, "age > 40"), (50, "age > 50")]
    assert studyrunner.as_grid(studyrunner.load("out"))["vars.k"].values.tolist() == [40, 50]
    assert "agree exactly" in cli("reproduce", "out").out


def test_a_study_file_declares_them_and_a_scenario_uses_and_sets_them(cli, study_folder):
    Path("conf/study/mine.yaml").write_text(STUDY)
    cli("run", "study=mine", *QUICK, "vars.k=60")
    found = [(config["clustering"]["n_clusters"], config["data"]["target"]) for config in configs()]
    assert found == [(60, "age > 30"), (60, "age > 50")]
    assert studyrunner.load("out")["vars.age"].values.tolist() == [30, 50]


@pytest.mark.parametrize(
    ("keys", "cause"),
    [
        (["-m", "vars.k=1,2"], "vars.k would change nothing"),
        (["vars.age=1", "data.target=age > ${vars.aeg}"], "Did you mean 'vars.age'"),
        (["vars.k=many", "seed=${vars.k}"], "seed"),
    ],
)
def test_mistakes_are_named(cli, study_folder, keys, cause):
    assert cause in cli("run", "study=example", *QUICK, *keys, status=2).err
