import errno
import json
import subprocess
import sys
from pathlib import Path

import pandas as pd
import pytest

import studyrunner
from support import QUICK, analyze, assert_matches, trial

OWN = [
    "data.outcome=Y",
    "data.treatment=A",
    "data.cluster=g",
    "inference=sandwich",
    "alpha.values=[0.3,0.5]",
    "report=false",
]


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ([], "Add data.path=FILE"),
        (["study=ozone"], "osf.io/7dp8c"),
        (["study=ozne"], "Did you mean 'ozone'"),
        (["study=paper_simulation"], "studyrunner simulate"),
        ([*QUICK, "data.path=absent.csv"], "does not exist"),
        ([*QUICK, "estimator=hajk"], "Did you mean 'hajek'"),
        ([*QUICK, "estimatr=ipw"], "Did you mean 'estimator'"),
        ([*QUICK, "data.outcom=x"], "Did you mean 'outcome'"),
        ([*QUICK, "data.outcome=ilness"], "Did you mean 'illness'"),
        ([*QUICK, "data.treatment=region", "data.covariates=[]"], "Set data.treated"),
        ([*QUICK, "allocation.sd=1"], "option of allocation=cluster_effect or spatial"),
        ([*QUICK, "allocation=spatial", "allocation.rang=1"], "Did you mean 'range'"),
        ([*QUICK, "allocation=spatial", "allocation.sd=big"], "allocation.sd must be a number"),
        ([*QUICK, "alpha.values=0.3"], "list of numbers, in [brackets]"),
        ([*QUICK, "alpha.values=[0.3,", "0.4]"], "Put quotes around the whole list"),
        ([*QUICK, "propensity=participation"], "needs propensity.column"),
        ([*QUICK, "estimator=ipw,hajek"], "Add -m"),
        ([*QUICK, "alpha.points=3"], "Add alpha.values=null"),
        ([*QUICK, "alpha.values=c(0.3,0.5)"], "'alpha.values=[0.3,0.5]'"),
        ([*QUICK, "n_clusters=30"], "Did you mean clustering.n_clusters"),
        (["demo"], "study=demo"),
        (["-m", "study=demo,demo_sensitivity"], "different scenarios"),
        (["-m", *QUICK, "seed=range(0,1000000000)"], "over 5,000 jobs"),
        (["-m", *QUICK, "inference.level=0.9,95"], "In the job inference.level=95"),
        (["-m", *QUICK, "seed=1,2", "data.outcome=ilness"], "Did you mean 'illness'"),
        (["study=demo_sensitivity", "allocation.range=9"], "scenarios set it"),
        ([*QUICK, "data.outcome=${oc.env:HOME}"], "Unknown column '${oc.env:HOME}'"),
        ([*QUICK, "propensity.formula=`${oc.env:HOME}`"], "Unknown column '${oc.env:HOME}'"),
    ],
)
def test_mistakes_exit_with_2_and_write_nothing(cli, tmp_path, arguments, message):
    error = cli("run", *arguments, status=2).err
    assert message in error and len(error.splitlines()) == 1
    assert not list(tmp_path.iterdir())


def test_awkward_names_need_no_quoting_for_hydra(cli):
    names = {"Y": "Ozone (ppb)", "A": "治療", "g": "007", "x1": "Âge, l'an ${x}", "x2": "a=b [c]"}
    trial().rename(columns=names).to_csv("Données (2004), v2.csv")
    roles = ["data.outcome=Ozone (ppb)", "data.treatment=治療", "data.cluster=007", "data.path=Données (2004), v2.csv"]
    covariates = """data.covariates=["Âge, l'an ${x}", a=b [c]]"""
    cli("run", *OWN, *roles, covariates, "output=résultats (1)")
    cli("run", "-m", *OWN, *roles, covariates, "seed=1,2", "output=résultats (2)")
    assert_matches(studyrunner.load("résultats (1)").direct, analyze(trial()).direct, 1e-9)
    assert_matches(studyrunner.load("résultats (2)").direct[1], analyze(trial()).direct, 1e-9)


def test_formulas_and_lists_can_be_swept(cli):
    formulas = "propensity.formula=bs(age, df=4) + region,age * income"
    cli("run", "-m", *QUICK, formulas, "data.covariates=[age],[age,income]", "output=out")
    sweep = studyrunner.load("out")
    assert sweep["propensity.formula"].values.tolist() == ["bs(age, df=4) + region"] * 2 + ["age * income"] * 2
    assert sweep["data.covariates"].values.tolist() == ['["age"]', '["age", "income"]'] * 2


def test_paths_in_a_study_file_start_from_the_study_folder(cli, study_folder, monkeypatch):
    monkeypatch.chdir(study_folder / "data")
    cli("run", "study=example", "report=false", "inference=sandwich", "allocation=half_as_selective")
    (folder,) = (study_folder / "outputs").iterdir()
    assert json.loads(studyrunner.load(folder).attrs["config"])["allocation"]["scale"] == 0.5
    assert (
        "Already done"
        in cli(
            "run",
            "study=example",
            "report=false",
            "inference=sandwich",
            "allocation=half_as_selective",
            "data.path=synthetic.csv",
        ).out
    )


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("data: {outcome: Y}", "must start with the line: # @package _global_"),
        ("defaults:\n  - override /estimator: ipw\n", "must start with the line: # @package _global_"),
        ("# @package _global_\ndata: {outcom: Y}", "Did you mean 'outcome'"),
        ("# @package _global_\nestimator: ipw", "override /estimator"),
        ("# @package _global_\ndata: [", 'mine.yaml", line'),
        ("\ufeff# @package _global_\ndata: {outcome: Y}", "mine.yaml as UTF-8, without a byte-order mark"),
        ("# @package _global_\ndata.outcome: Y", "data: {outcome: ...}"),
        ("# @package _global_\ndefaults: [{estimator: ipw}]", "override /estimator"),
        ("# @package _global_\ndefaults: [demo, _self_]\ndata: {outcome: '${oc.env:HOME}'}", "column '${oc.env:HOME}'"),
        ("# @package _global_\ndefaults: [demo, _self_]\nscenarios: {a: {allocation.sd: 1}}", "In the scenario 'a'"),
    ],
)
def test_mistakes_in_a_study_file(cli, study_folder, text, message):
    (study_folder / "conf/study/mine.yaml").write_text(text, encoding="utf-8")
    assert message in cli("run", "study=mine", status=2).err


@pytest.mark.end_to_end
def test_hydras_own_flags(cli):
    assert "n_clusters: 50" in cli("run", "study=ozone", "--cfg", "job").out
    assert "quantile_shift" in cli("simulate", "--help").out
    cli("run", *QUICK, "hydra.run.dir=here")
    assert Path("here/results.nc").exists()


def test_help_imports_no_scientific_library():
    command = [sys.executable, "-X", "importtime", "-m", "studyrunner", "--help"]
    done = subprocess.run(command, capture_output=True, text=True, check=True)
    imported = {line.rpartition("|")[2].strip().partition(".")[0] for line in done.stderr.splitlines()}
    assert "studyrunner" in imported and "reproduce" in done.stdout
    assert not imported & {"numpy", "scipy", "pandas", "xarray", "matplotlib", "hydra"}


@pytest.mark.end_to_end
def test_a_folder_with_another_analysis_is_left_alone(cli, tmp_path):
    def contents():
        return {path: path.read_bytes() for path in (tmp_path / "out").rglob("*") if path.is_file()}

    cli("run", *QUICK, "output=out")
    (tmp_path / "out/notes.txt").write_text("mine")
    cli("run", *QUICK, "output=out/inner")
    before = contents()
    assert "(different config)" in cli("run", *QUICK, "output=out", "estimator=ipw", status=2).err
    assert "(a single run)" in cli("run", "-m", *QUICK, "output=out", "seed=1,2", status=2).err
    cli("run", *QUICK, "output=out", "data.outcome=absent", "overwrite=true", status=2)
    assert contents() == before
    cli("run", "-m", *QUICK, "output=out", "seed=1,2", "overwrite=true")
    assert "(a sweep)" in cli("run", *QUICK, "output=out", status=2).err
    cli("run", *QUICK, "output=out", "overwrite=true")
    assert contents().keys() == before.keys()


@pytest.mark.parametrize("name", ["effects.csv", "figures/balance.png"])
def test_someone_elses_files_are_not_overwritten(cli, tmp_path, name):
    (tmp_path / name).parent.mkdir(exist_ok=True)
    (tmp_path / name).write_text("mine")
    assert f"its own {name}" in cli("run", *QUICK, "output=.", status=2).err
    assert (tmp_path / name).read_text() == "mine"


@pytest.mark.parametrize(("target", "code"), [("tempfile.TemporaryFile", errno.EROFS), ("os.fsync", errno.ENOSPC)])
def test_a_read_only_or_full_folder(cli, tmp_path, monkeypatch, target, code):
    def refuse(*arguments, **options):
        raise OSError(code, errno.errorcode[code])

    monkeypatch.setattr(target, refuse)
    error = cli("run", *QUICK, "output=out", status=2).err
    assert "Cannot write" in error and errno.errorcode[code] in error
    assert not [path for path in tmp_path.rglob("*") if path.is_file()]


def test_labels_stay_text_in_csv(cli):
    trial().assign(**{"=1+1": lambda f: f.Y}).to_csv("trial.csv")
    cli("run", "-m", *OWN, "data.path=trial.csv", "data.outcome=Y,=1+1", "output=out")
    assert pd.read_csv("out/effects.csv")["data.outcome"].unique().tolist() == ["Y", "'=1+1"]


@pytest.mark.end_to_end
@pytest.mark.parametrize("sweep", [[], ["-m", "seed=1,2"]])
def test_finished_results_take_a_new_title_and_keep_their_report(cli, tmp_path, sweep):
    cli("run", *QUICK, *sweep, "output=out")
    (tmp_path / "out/report.html").write_text("drawn")
    cli("run", *QUICK, *sweep, "output=out", "title=Final, at last")
    assert studyrunner.load("out").attrs["title"] == "Final, at last"
    assert (tmp_path / "out/report.html").exists()
