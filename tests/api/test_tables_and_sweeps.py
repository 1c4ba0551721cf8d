"""From Python alone: any table in; a summary, a tidy table, a folder and a sweep out."""

import html
import io
import json
import re
from pathlib import Path

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest

import studyrunner
from studyrunner import StudyError, StudyWarning
from support import ALPHA, QUICK, ROOT, analyze, assert_matches, plugin, trial

ROLES = {
    "outcome": "Y",
    "treatment": "A",
    "cluster": "g",
    "covariates": ["x1", "x2"],
    "alpha": ALPHA,
    "inference": "sandwich",
}
TYPED = ["data.path=t.csv", "data.outcome=Y", "data.treatment=A", "data.cluster=g", "data.covariates=[x1,x2]"]
TYPED += ["alpha.values=[0.3,0.5]", "inference=sandwich", "report=false"]


@pytest.fixture
def file():
    trial().to_csv("t.csv", index=False)
    return Path("t.csv")


def test_every_kind_of_table_gives_the_same_results():
    frame = trial().assign(
        Y=lambda f: f.Y.mask(f.index % 9 == 0),
        A=lambda f: f.A == 1,
        g=lambda f: f.g + 2**60,
        kind=lambda f: pd.Categorical(np.where(f.x2 > 0, "b", "a")),
        text=lambda f: np.where(f.east > 500, "east", "west"),
        count=lambda f: (f.north // 200).astype("Int64").mask(f.index == 3),
    )
    options = {"covariates": ["x1", "kind", "text", "count"], "missing": "adjust"}
    expected, polar = analyze(frame, **options), pl.from_pandas(frame)
    frame.to_parquet("t.parquet")
    enum = polar.with_columns(pl.col("kind").cast(pl.String).cast(pl.Enum(["a", "b"])))
    for table in (polar, polar.lazy(), enum, pa.Table.from_pandas(frame), "t.parquet", Path("t.parquet")):
        found = analyze(table, **options)
        assert found.indirect.equals(expected.indirect) and found.term.equals(expected.term)
        assert found.cluster.equals(expected.cluster)
    for table, message in (
        (frame.to_dict(), "this is a dict"),
        (polar["Y"], "polars.Series"),
        ("no.csv", "does not exist"),
    ):
        with pytest.raises(StudyError, match=message):
            analyze(table)


@pytest.mark.end_to_end
def test_summary_is_what_the_terminal_prints_and_tidy_is_its_csv(cli):
    simulate = ["simulate", *QUICK, "replicates=3", "workers=1"]
    for number, command in enumerate(
        (["run", *QUICK], ["run", "-m", *QUICK, "estimator=hajek,ipw", "seed=1,2"], simulate)
    ):
        printed, results = cli(*command, f"output={number}"), studyrunner.load(str(number))
        text, cautions = studyrunner.summary(results).parts()
        assert text in printed.out and cautions in printed.err and text in str(studyrunner.summary(results))
        stored = pd.read_csv(next(Path(str(number)).glob("*.csv")))
        pd.testing.assert_frame_equal(
            stored, pd.read_csv(io.StringIO(studyrunner.tidy(results).to_csv(index=False))), check_dtype=False
        )


def test_a_summary_in_a_notebook_keeps_labels_as_text():
    results = analyze(trial().rename(columns={"Y": "<b>$Y$"}), outcome="<b>$Y$")
    shown = studyrunner.summary(results)._repr_html_()
    assert "<b>" not in shown and html.escape("<b>$Y$") in shown and f"{results.direct[0, 0].item():.2f}</td>" in shown
    with pytest.raises(StudyError, match="whole dataset"):
        studyrunner.summary(results.direct)


@pytest.mark.end_to_end
def test_a_sweep_from_python_equals_the_commands(cli, file):
    scenarios = "scenarios={base:{},other:{data.outcome:east}}"
    cli("run", "-m", *TYPED, "allocation=bernoulli,cluster_effect", "allocation.sd=0.5,1", scenarios, "output=out")
    grid = {"allocation": ["bernoulli", plugin("allocation", "cluster_effect")], "allocation.sd": np.array([0.5, 1])}
    found, expected = (
        studyrunner.sweep(file, grid, {"base": {}, "other": {"outcome": "east"}}, **ROLES),
        studyrunner.load("out"),
    )
    assert found.sizes["run"] == 6 and found.direct.variable.equals(expected.direct.variable)
    assert found.label[0] == expected.label[0] and json.loads(found.attrs["swept"]) == json.loads(
        expected.attrs["swept"]
    )


def test_a_failed_run_is_kept_and_a_mistake_stops_the_sweep():
    with pytest.warns(StudyWarning, match=r"Failed \(data.outcome=Z\): Unknown column"):
        results = studyrunner.sweep(trial(), {"outcome": ["Y", "Z"]}, **ROLES)
    assert results.status.values.tolist() == ["done", "failed"] and set(studyrunner.tidy(results).run) == {0}
    for grid, more, message in [
        ({"estimator": "hajek"}, {}, "must be a list"),
        ({"estimater": ["ipw"]}, {}, "Did you mean 'estimator'"),
        ({"estimator": ["hajek", "iwp"]}, {}, "In the job estimator=iwp"),
        ({"allocation.sd": [1, 2]}, {}, "would change nothing"),
        ({"data.path": ["a", "b"]}, {}, "holds for the whole sweep"),
        ({"outcome": ["Z"]}, {}, "Every job failed"),
        ({"seed": [1]}, {"covariate": "x1"}, "Did you mean 'covariates'"),
        (None, {}, "needs a grid"),
    ]:
        with pytest.raises(StudyError, match=message):
            studyrunner.sweep(trial(), grid, **ROLES | more)


@pytest.mark.end_to_end
@pytest.mark.parametrize("swept", [False, True])
def test_saved_results_load_report_and_reproduce(cli, file, swept):
    results = studyrunner.sweep(file, {"seed": [1, 2]}, **ROLES) if swept else studyrunner.analyze(file, **ROLES)
    assert studyrunner.save(results, "out") == studyrunner.save(results, "out") == Path("out").resolve()
    assert studyrunner.load("out").identical(results)
    assert "agree exactly" in cli("reproduce", "out").out and "Report:" in cli("report", "out").out


def test_saving_never_replaces_other_results_unasked(cli):
    first, second = analyze(trial()), analyze(trial(seed=1))
    studyrunner.save(first, "out")
    Path("out/notes.txt").write_text("mine")
    with pytest.raises(StudyError, match="nothing was changed.*overwrite=True"):
        studyrunner.save(second, "out")
    assert "a different analysis" in cli("run", *QUICK, "output=out", status=2).err
    assert "only if they were made from files" in cli("reproduce", "out", status=2).err
    assert_matches(studyrunner.load("out").direct, first.direct, 0)
    studyrunner.save(second, "out", overwrite=True)
    assert studyrunner.load("out").identical(second) and Path("out/notes.txt").read_text() == "mine"


@pytest.mark.parametrize("kind", ["run", "sweep", "simulation"])
def test_a_releases_results_can_be_summarised_and_saved_again(kind):
    results = studyrunner.load(ROOT / "tests/results/format_1" / kind)
    assert "SYNTHETIC" in str(studyrunner.summary(results)) and len(studyrunner.tidy(results)) > 10
    assert studyrunner.load(studyrunner.save(results, "out")).identical(results)


def test_a_report_can_be_one_file():
    results = analyze(trial(), title="Mine")
    page = studyrunner.write_report(results, "a/b.html")
    assert list(Path("a").iterdir()) == [page] and "<h1>Mine</h1>" in page.read_text()
    assert "studyrunner reproduce" not in page.read_text()
    with pytest.raises(StudyError, match="must end in .html"):
        studyrunner.write_report(results, "b.pdf")


def test_long_work_shows_its_progress_on_a_terminal_and_not_in_a_log(monkeypatch, capsys):
    monkeypatch.setattr("studyrunner.progress_display._PATIENCE", 0)
    analyze(trial(), inference={"name": "bootstrap", "replicates": 5})
    assert capsys.readouterr().err == ""
    monkeypatch.setattr("sys.stderr.isatty", lambda: True)
    monkeypatch.setenv("TERM", "xterm")
    analyze(trial(), inference={"name": "bootstrap", "replicates": 5})
    assert re.search("Bootstrap.*0/5", capsys.readouterr().err)
