import html
import os
import re
import shutil
import subprocess
from pathlib import Path

import pytest
from matplotlib.figure import Figure

import studyrunner
from studyrunner import figures
from studyrunner.report.figure_names import FIGURE_NAMES
from studyrunner.report.page import write_report
from studyrunner.report.sensitivity import finished_runs, specifications, statement
from studyrunner.results.sweep import SweepRun, combine
from support import QUICK, ROOT, analyze, field_study, trial, with_missing

HOSTILE = r"<script>document.title='run'</script> $\frac{$ 治療"


def test_labels_stay_text_and_the_page_needs_nothing_else(tmp_path, chromium):
    frame = trial().rename(columns={"Y": HOSTILE, "x1": f"_{HOSTILE}x"})
    policies = {"name": "odds_shift", "others": {HOSTILE: 3}}
    results = analyze(frame, outcome=HOSTILE, covariates=[f"_{HOSTILE}x"], f_alpha=policies).assign_attrs(title=HOSTILE)
    page = write_report(results, tmp_path)
    assert not re.search(r'<script|(src|href)="(?!data:|#)', page.read_text())
    flags = ["--headless", "--disable-gpu", "--disable-quic", "--no-first-run", "--disable-background-networking"]
    flags += ["--disable-component-update", "--disable-sync", f"--user-data-dir={tmp_path / 'profile'}"]
    flags += ["--no-sandbox"] * (hasattr(os, "geteuid") and os.geteuid() == 0)
    shown = subprocess.run(
        [chromium, *flags, "--dump-dom", page.as_uri()], capture_output=True, text=True, timeout=120
    ).stdout
    assert html.unescape(re.search("<h1>(.*)</h1>", shown)[1]) == HOSTILE
    assert shown.count("<img") == 10 and shown.index("Warnings") < shown.index("Main estimates") < shown.index("<img")


@pytest.mark.parametrize(("kind", "count"), [("run", 9), ("sweep", 2), ("simulation", 3)])
def test_report_rebuilds_from_the_stored_dataset_alone(cli, kind, count):
    Path("out").mkdir()
    shutil.copy(next((ROOT / "tests/results/format_1" / kind).glob("*.nc")), "out")
    cli("report", "out")
    page = Path("out/report.html").read_text()
    assert page.count("<img") == count and "SYNTHETIC" in page and "Provenance" in page
    names = {path.stem for path in Path("out/figures").glob("*.png")}
    assert len(names) == count and names == {path.stem for path in Path("out/figures").glob("*.pdf")}
    assert all(isinstance(getattr(figures, name)(studyrunner.load("out")), Figure) for name in names)


def test_the_runner_knows_every_figure_it_may_have_to_remove():
    assert sorted(FIGURE_NAMES) == figures.__all__


def test_a_run_with_one_alpha_and_nothing_optional(tmp_path):
    results = analyze(
        trial(), alpha=0.4, covariates=[], x=None, y=None, propensity={"name": "two_stage", "levels": [0.4]}
    )
    assert "known from the design" in write_report(results, tmp_path).read_text()


def test_the_figure_draws_the_stored_numbers():
    results = analyze(trial())
    lines = {line.get_label(): line.get_ydata() for line in figures.direct_effect(results).axes[0].lines}
    assert lines["estimate, 95% interval"].tolist() == results.direct.sel(stat="estimate").values.tolist()
    assert lines["simultaneous band"].tolist() == results.direct_band.sel(bound="lower").values.tolist()


def statement_of(sweep):
    return statement(specifications(sweep, finished_runs(sweep)))


def test_the_statement_names_the_choices_that_matter():
    frame, runs = trial(150), []
    for sign in (1, -1):
        for level in (0.9, 0.95):
            results = analyze(frame.assign(Y=sign * frame.Y), inference={"name": "sandwich", "level": level})
            runs.append(SweepRun(f"{sign} {level}", "", {"coding": sign, "confidence": level}, results))
    first, *rest = statement_of(combine(runs))
    assert "negative in 2 (significantly in 2) and positive in 2 (significantly in 2)" in first
    assert rest == [
        "Changing coding alone changes its sign in 2 and its significance in 0 of 2 comparisons.",
        "Changing confidence alone changes neither its sign nor its significance.",
    ]
    assert statement_of(combine(runs[:2]))[1] == "No choice changes its sign or its significance."


def test_a_sweeps_provenance_lists_each_data_file(tmp_path):
    runs = [SweepRun(str(seed), "", {"seed": seed}, analyze(trial(seed=seed))) for seed in (0, 1)]
    page = write_report(combine(runs), tmp_path).read_text()
    assert all(run.results.attrs["data_sha256"] in page for run in runs)


def test_subgroups_and_response_rates_are_in_the_report(tmp_path):
    frame = with_missing(field_study())
    results = analyze(frame, eligible="poor", subgroups="sex", missing="drop")
    page = write_report(results, tmp_path).read_text()
    treated = frame.query("A == 1").Y.notna()
    assert f"{treated.mean():.1%} of {len(treated)}" in page and "sex=F" in page and 'alt="subgroups"' in page
    points = [line.get_xdata()[0] for line in figures.subgroups(results).axes[1].lines if line.get_marker() == "o"]
    assert points == results.subgroup_indirect[0, :3, 0, 0, 1].values.tolist()


def test_the_report_gives_the_tipping_point_in_a_sentence_and_two_figures(tmp_path):
    results = analyze(trial(100), sensitivity="hidden_confounder")
    vanishes, reaches = studyrunner.tipping_point(results, "indirect")[:, 0, 0, 0, 1].values
    page = write_report(results, tmp_path).read_text()
    strongest = abs(results.benchmark_lambda.sel(benchmark_level="cluster", benchmark="x1").item())
    assert f"more inclined to treatment had outcomes {-vanishes:.2g} lower for other reasons" in page
    assert f"x1, accounts for {strongest:.2g}. Its interval would reach 0 at {-reaches:.2g}." in page
    assert 'alt="confounder curve"' in page and 'alt="confounder contour"' in page
    strength, effect = next(
        line for line in figures.confounder_curve(results).axes[0].lines if len(line.get_xdata()) > 9
    ).get_data()
    assert effect[7] == pytest.approx(studyrunner.adjusted(results, "indirect", cluster=strength[7])[0, 0, 0, 1].item())


def test_a_sweep_over_margins_has_their_figure_and_each_runs_tipping_point(cli):
    out = cli(
        "run", "-m", *QUICK, "clustering.margin=0,25", "sensitivity=hidden_confounder", "report=true", "output=out"
    ).out
    sweep = studyrunner.load("out")
    run = studyrunner.select_run(sweep, 1)
    vanishes = studyrunner.tipping_point(run, "policy_indirect")[0, 0, 0, 0, 1].item()
    assert re.search(rf"margin=25 .* {vanishes:.2g} \(.*\) +{run.margin_share.item():.0%}", out)
    assert 'alt="effect by margin"' in Path("out/report.html").read_text()
    line = next(line for line in figures.effect_by_margin(sweep).axes[0].lines if line.get_marker() == "o")
    assert line.get_xydata()[1].tolist() == [25, run.policy_indirect[0, 0, 0, 1].item()]


def test_a_programmes_coverage_stands_beside_its_effects(cli):
    out = cli("run", *QUICK, "program=odds_multiplier", "program.values=[0.5,1,2]", "report=true", "output=out").out
    results = studyrunner.load("out")
    half, same, twice = (f"{share:.1%}" for share in results.program_coverage.values)
    assert re.search(
        rf"Overall +odds ×0.5 → odds ×1 +{half} → {same} +{results.program_overall[0, 0, 1].item():.3f}", out
    )
    page = Path("out/report.html").read_text()
    assert f"{same} → {twice}" in page and 'alt="program outcome"' in page
    out = cli("run", "-m", *QUICK, "program=odds_multiplier,minimum_coverage").out
    assert re.search(rf"odds ×1 → odds ×2 .* {same} → {twice}", out) and "at least 0 → at least 0.5" in out
