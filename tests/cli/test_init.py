"""`init` on a user's own file."""

import re
import shlex
from pathlib import Path

import numpy as np
import pyreadstat
import pytest
import yaml

import studyrunner
from support import analyze, as_trial, assert_matches, field_study, in_blocks, randomised, trial, with_missing

STUDY = Path("s/conf/study/main.yaml")
ROLES = ["data.outcome=Y", "data.treatment=A", "data.cluster=g"]
QUICK = ["study=main", "report=false", "output=out"]


def test_nothing_is_guessed(cli, monkeypatch):
    trial().assign(sex=lambda f: np.where(f.x1 > 0, "F", "M")).to_csv("t.csv", index=False)
    out = cli("init", "s", "data.path=t.csv").out
    assert "Candidates for treatment: A, sex." in out and "Candidates for cluster: g (40 values)." in out
    assert "sex    2 values: F, M" in STUDY.read_text()
    expected = {"path": "../t.csv", "outcome": None, "treatment": None, "cluster": None, "covariates": []}
    assert yaml.safe_load(STUDY.read_text())["data"] == expected
    monkeypatch.chdir("s")
    assert "Set data.outcome" in cli("run", *QUICK, status=2).err


def test_given_the_roles_it_describes_the_clusters_and_the_study_runs(cli, monkeypatch):
    frame = with_missing(trial()).rename(columns={"x1": "Âge: ${x} #1"})
    frame.to_csv("t.csv", index=False, sep=";", decimal=",")
    cli("init", "s", "data.path=t.csv")
    out = cli("init", "s", *ROLES, "data.covariates=[Âge: ${x} #1,x2]").out
    assert f"{len(frame)} units in 40 clusters of 3 to 8" in out and f"{frame.A.mean():.0%} are treated" in out
    assert f"Y in {frame.Y.isna().sum()} rows" in out and "suggests an observational study" in out
    STUDY.write_text(edited := STUDY.read_text().replace('# missing: "drop"', 'missing: "drop"'))
    assert "has your own edits" in cli("init", "s", "data.cluster=g").out and STUDY.read_text() == edited
    monkeypatch.chdir("s")
    cli("run", *QUICK, "inference=sandwich", "alpha.values=[0.3,0.5]")
    expected = analyze(frame, covariates=["Âge: ${x} #1", "x2"], missing="drop", estimator="contextual")
    assert_matches(studyrunner.load("out").direct, expected.direct, 1e-9)


def flipped():
    frame = trial(80, (15, 25))
    return frame.assign(
        arm=frame.g % 2, A=1 * (np.random.default_rng(0).random(len(frame)) < 0.2 + 0.5 * (frame.g % 2))
    )


@pytest.mark.parametrize(
    ("frame", "propensity"),
    [
        (randomised().assign(arm=lambda f: f.arm.map({0.25: "low", 0.75: "high"})), "trial"),
        (trial().assign(A=lambda f: f.g % 2), "trial"),
        (trial(60).assign(offer=lambda f: 1 * (f.g % 3 > 0), A=lambda f: f.A * f.offer), "offered"),
        (flipped(), "two_stage"),
    ],
)
def test_a_suggested_design_runs_once_its_lines_are_uncommented(cli, monkeypatch, frame, propensity):
    frame.to_csv("t.csv", index=False)
    cli("init", "s", "data.path=t.csv", *ROLES)
    assert "trial" not in str(yaml.safe_load(STUDY.read_text()))
    lines = STUDY.read_text().splitlines()
    STUDY.write_text("\n".join(line.replace("# ", "", 1) if line.endswith("# design") else line for line in lines))
    monkeypatch.chdir("s")
    assert f"propensity={propensity}" in cli("run", *QUICK).out
    if "low" in frame.values:
        assert_matches(studyrunner.load("out").direct, as_trial(randomised()).direct, 1e-9)


NETS = {"none": 0, "net": 0.5, "spray": 0.5}


@pytest.mark.end_to_end
@pytest.mark.parametrize(
    ("frame", "treatment", "keys"),
    [
        (
            in_blocks([[0, 1]] * 12).drop(columns="arm"),
            ["data.treatment=A"],
            "propensity.arm=A propensity.blocks=block",
        ),
        (in_blocks([["none", "a", "b"] * 5]), [], "propensity.arm=arm propensity.control=none"),
        (in_blocks([["b", "a", "usual"] * 5]), ["data.treatment=arm"], "propensity.arm=arm propensity.control=usual"),
        (
            in_blocks([["none", "a", "b"] * 5]),
            ["data.treatment=arm=='a'"],
            "propensity.arm=arm propensity.control=none",
        ),
        (in_blocks([["none", "a", "b"] * 5]), ["data.treatment=arm=='a'", "data.where=arm!='b'"], "propensity.arm=arm"),
        (
            in_blocks([list(NETS)] * 9, coverage=NETS),
            ["data.treatment=A"],
            "propensity.arm=arm propensity.control=none propensity.blocks=block",
        ),
        (randomised(arms=(0.5,)), ["data.treatment=A"], "propensity.arm=null"),
        (
            in_blocks([[0] * 12 + [1] * 12]).assign(arm=0, district=lambda f: f.g // 3),
            ["data.treatment=A"],
            "propensity.arm=A inference.groups=district",
        ),
    ],
)
def test_a_trial_is_recognised_and_runs_by_the_command_shown_or_by_its_comments(
    cli, monkeypatch, frame, treatment, keys
):
    frame.to_csv("t.csv", index=False)
    out = cli("init", "s", "data.path=t.csv", "data.outcome=Y", "data.cluster=g", *treatment).out
    assert shlex.split(re.search(r"say so:\s+studyrunner init s (.*)", out)[1]) == keys.split()
    commented = STUDY.read_text()
    assert "studyrunner run study=main" in cli("init", "s", *keys.split()).out
    Path("s/conf/study/edited.yaml").write_text(re.sub(r"# (.*# design)$", r"\1", commented, flags=re.M))
    Path("s/conf/study/unedited.yaml").write_text(commented)
    monkeypatch.chdir("s")
    declared, edited = (
        cli("run", f"study={name}", "report=false").out.partition("Results")[0] for name in ("main", "edited")
    )
    assert "propensity=trial" in declared and declared == edited
    cli("run", "study=unedited", "report=false", status=0 if "studyrunner run study=main" in out else 2)


def test_clusters_that_differ_beforehand_are_not_called_a_trial(cli, monkeypatch):
    in_blocks([[0, 1] * 50]).assign(x1=lambda f: f.x1 + 0.4 * f.A).to_csv("t.csv", index=False)
    assert "They differ in x1 by more than chance" in cli("init", "s", "data.path=t.csv", *ROLES).out
    out = cli("init", "s", "data.covariates=[x1]").out
    assert "so they were not randomised" in out and "say so" not in out
    monkeypatch.chdir("s")
    assert "propensity=cluster_logit" in cli("run", *QUICK).out


def test_it_never_says_to_run_a_study_that_would_fail(cli):
    with_missing(trial()).to_csv("t.csv", index=False)
    out = cli("init", "s", "data.path=t.csv", *ROLES).out
    assert "will not run" in out and "data.missing" in out and "studyrunner run" not in out
    assert "studyrunner run study=main" in cli("init", "s", "data.missing=drop").out
    in_blocks([["none", "a"] * 5 + ["b"]]).to_csv("t.csv", index=False)
    out = cli("init", "lone", "data.path=t.csv", "data.outcome=Y", "data.cluster=g").out
    assert "that analysis would stop: The arm 'b' has one cluster" in out and "say so" not in out


def test_the_real_cluster_and_arm_are_told_from_other_codes(cli):
    frame = in_blocks([["none", "a", "b"] * 5]).rename(columns={"g": "place"}).sample(frac=1, random_state=0)
    frame.assign(opposite=frame.index % 17, percent=frame.index % 23).to_csv("t.csv", index=False)
    out = cli("init", "s", "data.path=t.csv").out
    assert "Candidates for cluster: place (15 values)." in out and "Candidates for arm: arm (3 values)." in out


def test_ineligible_units_are_pointed_out(cli):
    field_study().to_csv("t.csv", index=False)
    cli("init", "s", "data.path=t.csv", *ROLES)
    assert '# eligible: "poor != 0"' in STUDY.read_text()
    assert "Nobody with" not in cli("init", "s", "data.eligible=poor != 0").out


@pytest.mark.parametrize("ending", ["xlsx", "dta", "parquet", "csv"])
def test_every_column_of_every_format_is_listed(cli, ending):
    frame = trial()
    writers = {
        "xlsx": lambda name: frame.to_excel(name, index=False, startrow=2),
        "dta": lambda name: pyreadstat.write_dta(frame, name, column_labels={"Y": "Days ill"}),
        "parquet": frame.to_parquet,
        "csv": lambda name: Path(name).write_text("Survey of 2020\n\n" + frame.to_csv(index=False)),
    }
    writers[ending](f"t.{ending}")
    out = cli("init", "s", f"data.path=t.{ending}").out
    assert f"{len(frame)} rows of 7 columns" in out and ("“Days ill”" in out) == (ending == "dta")


def test_a_mistake_writes_nothing(cli):
    trial().to_csv("t.csv", index=False)
    for arguments, message in [
        (["s", "data.path=no.csv"], "does not exist"),
        (["s", "t.csv"], "data.path=t.csv"),
        (["data.path=t.csv"], "Name the folder first"),
        (["s", "data.outcome=Y"], "Add data.path"),
        (["s", "data.path=t.csv", "data.outcom=Y"], "Did you mean 'data.outcome'"),
        (["s", "data.path=t.csv", "data.cluster=gg"], "Unknown column 'gg'"),
    ]:
        assert message in cli("init", *arguments, status=2).err
    assert [path.name for path in Path().iterdir()] == ["t.csv"]


def test_an_offer_may_be_written_as_yes_and_no(cli):
    frame = trial(60, sizes=(8, 14))
    frame.assign(offer=np.where(frame.g % 2, "yes", "no"), A=frame.A * (frame.g % 2)).to_csv("t.csv", index=False)
    out = cli("init", "study", "data.path=t.csv", "data.outcome=Y", "data.treatment=A", "data.cluster=g").out
    assert "offer" in Path("study/conf/study/main.yaml").read_text() + out


def test_a_study_file_with_labels_can_be_drafted_again(cli):
    trial().to_csv("t.csv", index=False)
    cli("init", "study", "data.path=t.csv")
    study = Path("study/conf/study/main.yaml")
    study.write_text(edited := study.read_text().replace("\ndata:\n", "\ndata:\n  labels: {Y: Days ill}\n"))
    cli("init", "study", "data.outcome=Y", "data.treatment=A", "data.cluster=g")
    assert "Days ill" in edited and "Days ill" in study.read_text()
