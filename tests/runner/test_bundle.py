"""`studyrunner bundle`, and reproducing from what it packs."""

import io
import json
import os
import re
import shutil
import subprocess
import sys
import zipfile
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import studyrunner
from studyrunner import StudyError
from studyrunner.results.stored.without_units import without_units
from support import ROOT, analyze, field_study, on_a_map, with_missing, within_radius

QUICK = ["study=example", "inference=sandwich", "alpha.values=[0.3,0.5]", "report=false"]
PLUGIN = """
import dataclasses
from pathlib import Path

from studyrunner.plugin import Estimator, InputFile, built_in, register


@register("scaled")
class Scaled(Estimator):
    factor: InputFile = "factor.txt"

    def model(self, sample, weights):
        import yaml

        outcome = yaml.safe_load(Path(self.factor).read_text()) * sample.outcome
        return built_in("estimator", "hajek").model(dataclasses.replace(sample, outcome=outcome), weights)
"""


@pytest.fixture
def scaled(study_folder):
    Path("plugins/scaled.py").write_text(PLUGIN)
    Path("factor.txt").write_text("3")


@pytest.fixture
def unpacked(cli, tmp_path_factory, monkeypatch):
    """Bundle a folder, and go into the bundle as its reader would."""

    def unpack(folder, *keys):
        home = tmp_path_factory.mktemp("reader")
        cli("bundle", folder, f"output={home}/sent.zip", *keys)
        shutil.unpack_archive(home / "sent.zip", home)
        monkeypatch.chdir(home / "sent")
        return home / "sent"

    return unpack


def test_with_data_a_sweep_with_a_plugin_reproduces_without_its_study_folder(cli, study_folder, scaled, unpacked):
    cli("run", "-m", *QUICK, "estimator=hajek,scaled", "output=out")
    unpacked("out", "data=true")
    for part in ("data", "plugins", "out"):
        shutil.rmtree(study_folder / part)
    (study_folder / "factor.txt").unlink()
    assert "The numbers agree exactly" in cli("reproduce", "results").out
    assert "studyrunner reproduce results\n" in Path("README.md").read_text()
    assert re.search(r"^pyyaml==\d", Path("requirements.txt").read_text(), re.M)
    assert "report.html" in cli("report", "results").out and Path("conf/study/example.yaml").is_file()


@pytest.mark.parametrize("sweep", [[], ["-m", "estimator=hajek,regression"]])
def test_without_data_it_holds_no_unit_and_no_local_path_and_reproduces_given_the_file(
    cli, study_folder, unpacked, sweep
):
    table = study_folder / "data/synthetic.csv"
    Path("conf/study/mine.yaml").write_text(f"data:\n  path: {table}\n")
    cli("run", *QUICK, *sweep, "output=out")
    whole = studyrunner.load("out")
    home = unpacked("out")
    for path in (path for path in home.rglob("*") if path.is_file()):
        assert study_folder.parent.name.encode() not in path.read_bytes(), path
    sent = studyrunner.load("results")
    assert not {150, 1371} & set(sent.sizes.values()) and not Path("data").exists()
    assert sent["indirect"].equals(whole["indirect"]) and np.isfinite(sent["joint_cov"]).all()
    assert 'id="cluster_map"' not in Path("results/report.html").read_text()
    assert "reproduce results data.path=FILE" in Path("README.md").read_text()
    assert "Add data.path=FILE" in cli("reproduce", "results", status=2).err
    assert "The numbers agree exactly" in cli("reproduce", "results", f"data.path={table}", "output=again").out
    assert studyrunner.load("again")["joint_cov"].equals(whole["joint_cov"])
    assert "bundle without data" in cli("report", "results", status=2).err


def test_a_sweep_over_files_of_one_name_leaks_no_folder_and_finds_them_again(cli, study_folder, unpacked):
    for part, rows in {"x": 900, "y": 1100}.items():
        Path("private", part).mkdir(parents=True)
        pd.read_csv("data/synthetic.csv")[:rows].to_csv(f"private/{part}/t.csv", index=False)
    cli("run", "-m", *QUICK, f"data.path={study_folder}/private/x/t.csv,{study_folder}/private/y/t.csv", "output=out")
    job = next(Path("out").glob("*/results.nc")).parent.resolve()
    for folder in (job, job.parent):
        home = unpacked(folder)
        assert not [path for path in home.rglob("*.*") if study_folder.parent.name.encode() in path.read_bytes()]
    assert "agree exactly" in cli("reproduce", "results", f"data.path={study_folder}/private").out


def test_results_of_a_frame_are_bundled_without_a_claim_to_hold_data(cli):
    studyrunner.save(analyze(field_study()), "saved")
    assert "record no input file" in cli("bundle", "saved", "data=true").out
    assert "cannot be run again" in zipfile.ZipFile("saved.zip").read("saved/README.md").decode()


def test_other_data_differ_from_a_bundle_and_both_headlines_are_shown(cli, study_folder, unpacked):
    cli("run", *QUICK, "headline=direct", "output=out")
    direct = studyrunner.load("out").direct[0, 0].item()
    unpacked("out")
    pd.read_csv(study_folder / "data/synthetic.csv").eval("illness = 2 * illness").to_csv("other.csv", index=False)
    shown = cli("reproduce", "results", "data.path=other.csv", status=1).out
    then, now = (float(re.search(rf"{word}: +Direct, α 0.3: (\S+)", shown)[1]) for word in ("stored", "now"))
    assert (then, now) == pytest.approx((direct, 2 * direct), abs=0.0051)


@pytest.mark.parametrize(
    "study",
    [
        lambda: within_radius(on_a_map(437), levels=(0, 2)),
        lambda: analyze(with_missing(field_study(43)), eligible="poor", missing="drop", subgroups="sex"),
        lambda: analyze(
            field_study(43), inference={"name": "bootstrap", "replicates": 7}, sensitivity="hidden_confounder"
        ),
    ],
)
def test_no_dimension_of_units_or_clusters_is_left_and_what_needs_them_refuses(study):
    whole = study()
    cut = without_units(whole)
    assert not {whole.sizes["unit"], whole.sizes["cluster"]} & set(cut.sizes.values())
    assert cut["joint_cov"].equals(whole["joint_cov"].sel(target=cut.target, target_2=cut.target_2))
    assert not [name for name in cut.variables if name.startswith(("unit", "drawn", "dependent_link"))]
    with pytest.raises(StudyError, match="bundle without data"):
        studyrunner.compare(cut, cut)


def test_changed_inputs_and_mistakes_are_refused_and_nothing_is_written(cli, scaled):
    cli("run", *QUICK, "estimator=scaled", "output=out")
    Path("factor.txt").write_text("4")
    assert "factor.txt has changed since" in cli("bundle", "out", "data=true", status=2).err
    assert "must be true or false" in cli("bundle", "out", "data=yes", status=2).err
    assert "must end in .zip" in cli("bundle", "out", "output=sent", status=2).err
    assert not list(Path().glob("*.zip"))
    Path("old.txt").write_text("3")
    cli("bundle", "out", "data=true", "estimator.factor=old.txt")
    assert "out.zip exists" in cli("bundle", "out", status=2).err
    record = json.loads(Path("out/record.json").read_text())
    record["jobs"][0]["plugins"]["estimator=scaled"]["sha256"] = "0" * 64
    Path("out/record.json").write_text(json.dumps(record))
    assert "The code of estimator=scaled has changed" in cli("bundle", "out", "overwrite=true", status=2).err


def test_reproduce_runs_the_jobs_that_need_no_missing_plugin(cli, scaled, tmp_path_factory, monkeypatch):
    cli("run", "-m", *QUICK, "estimator=scaled,hajek", "output=out")
    results = Path("out").resolve()
    monkeypatch.chdir(tmp_path_factory.mktemp("elsewhere"))
    shown = cli("reproduce", results, status=1).out
    assert "The numbers of the jobs that ran agree exactly" in shown
    assert "NOT RUN: estimator=scaled, for want of estimator=scaled (from study folder)" in shown


@pytest.mark.end_to_end
def test_the_wheel_is_the_whole_product_and_the_demo_s_bundle_is_small(cli, unpacked):
    cli("run", "study=demo_sensitivity", "report=false", "output=out")
    home = unpacked("out")
    assert (home.parent / "sent.zip").stat().st_size < 3e6
    first, *pins = Path("requirements.txt").read_text().splitlines()
    assert all("==" in pin for pin in pins) and f"numpy=={np.__version__}" in pins
    zipfile.ZipFile(io.BytesIO(Path(first).read_bytes())).extractall("site")
    program = "import studyrunner_plugins as p; from studyrunner.cli.main import main; print(p.__file__); main()"
    shown = subprocess.run(
        [sys.executable, "-c", program, "reproduce", "results"],
        env=os.environ | {"PYTHONPATH": str(home / "site")},
        capture_output=True,
        text=True,
    ).stdout
    assert str(home / "site") in shown and "The numbers agree" in shown


STORED = sorted(path.parent for path in (ROOT / "tests/results/format_1").rglob("*.nc"))


@pytest.mark.end_to_end
@pytest.mark.parametrize("folder", STORED, ids=lambda folder: "/".join(folder.parts[-2:]))
def test_every_release_s_results_can_be_bundled(cli, folder, monkeypatch, tmp_path):
    monkeypatch.chdir(folder)
    cli("bundle", folder, f"output={tmp_path}/sent.zip")
    shutil.unpack_archive(tmp_path / "sent.zip", tmp_path)
    whole, sent = studyrunner.load(folder), studyrunner.load(tmp_path / "sent/results")
    estimates = [name for name in whole if "stat" in whole[name].dims]
    assert estimates and all(np.array_equal(whole[name], sent[name], equal_nan=True) for name in estimates)
