import base64
import html
import json
import os
import re
import shutil
import subprocess
import warnings
from pathlib import Path
from urllib.parse import unquote

import numpy as np
import pytest
from matplotlib.figure import Figure

import studyrunner
from studyrunner import figures
from studyrunner.report.choice.specifications import specifications
from studyrunner.report.choice.sweep_runs import finished_runs
from studyrunner.report.figures.file_names import FIGURE_NAMES
from studyrunner.report.page import write_report
from studyrunner.report.prose.sweep_findings import statement
from studyrunner.results.stored.sweep import SweepRun, combine
from support import QUICK, ROOT, analyze, field_study, trial, with_missing

HOSTILE = r"<script>document.title='run'</script> $\frac{$ 治療"


def in_browser(chromium, page, *more_flags):
    """The page after its scripts have run."""
    flags = ["--headless", "--disable-gpu", "--disable-quic", "--no-first-run", "--disable-background-networking"]
    flags += ["--disable-component-update", "--disable-sync", f"--user-data-dir={page.parent / 'profile'}"]
    flags += ["--no-sandbox"] * (hasattr(os, "geteuid") and os.geteuid() == 0)
    return subprocess.run(
        [chromium, *flags, *more_flags, "--dump-dom", page.as_uri()], capture_output=True, text=True, timeout=120
    ).stdout


@pytest.mark.end_to_end
def test_labels_stay_text_and_the_page_needs_nothing_else(tmp_path, chromium):
    frame = (
        trial()
        .rename(columns={"Y": HOSTILE, "x1": f"_{HOSTILE}x"})
        .assign(k=lambda f: np.where(f.x2 > 0, HOSTILE, "b"))
    )
    policies = {"name": "odds_shift", "others": {HOSTILE: 3}}
    results = analyze(
        frame, outcome=HOSTILE, covariates=[f"_{HOSTILE}x"], f_alpha=policies, subgroups="k", title=HOSTILE
    )
    page = write_report(results, tmp_path)
    assert not re.search(r'(src|href)="(?!data:|#)', page.read_text()) and page.read_text().count("<script") == 2
    assert '<section class="screen" hidden>' in page.read_text()  # what a reader without scripts gets
    shown = in_browser(chromium, page)
    assert html.unescape(re.search("<h1>(.*)</h1>", shown)[1]) == HOSTILE and shown.count("<img") == 10
    order = [shown.index(part) for part in (">Findings<", "How far to trust", "Main estimates", "<img")]
    assert order == sorted(order) and '<section class="screen" hidden' not in shown


def test_a_reader_can_choose_any_comparison(tmp_path, chromium):
    results = analyze(field_study(), eligible="poor", subgroups="sex", alpha=[0.3, 0.4, 0.5])
    page = write_report(results, tmp_path / "page.html")
    choose = """<script>for (const picks of [[1, 2, 0, 2], [4, 0, 1, 0], [2, 0, 2, 1], [4, 0, 1, 3]]) {
      [effect, from, to, group].forEach((menu, k) => menu.selectedIndex = picks[k]);
      to.dispatchEvent(new Event("change", {bubbles: true}));
      document.title += `|${answer.value}`;
    }</script></body>"""
    page.write_text(re.sub("<meta http-equiv.*", "", page.read_text()).replace("</body>", choose))
    *answers, gap = re.search("<title>(.*)</title>", in_browser(chromium, page))[1].split("|")[1:]
    expected = [results.subgroup_indirect[:, 1, 1, 2, 0], results.direct[:, 1], results.subgroup_total[:, 0, 0, 2]]
    found = [[float(number) for number in re.findall(r"-?[\d.]+", answer)] for answer in answers]
    np.testing.assert_allclose(found, [own[[0, 2, 3]] for own in expected], atol=0.0051)
    assert gap == "Not estimable, because it includes units that cannot be treated."


def test_a_button_copies_an_export_or_else_selects_it(tmp_path, chromium):
    page = write_report(analyze(trial()), tmp_path)
    reader = """<script>const [first, second] = document.querySelectorAll("button.copy");
    const copied = [];
    first.closest("details").open = second.closest("details").open = true;
    navigator.clipboard.writeText = async text => { if (copied.push(text) > 1) throw new Error("refused"); };
    first.click(); second.click();
    setTimeout(() => document.title = btoa(encodeURIComponent(JSON.stringify(
      [first.hidden, first.textContent, copied[0], second.textContent, String(getSelection())]))), 100);
    </script></body>"""
    page.write_text(re.sub("<meta http-equiv.*", "", page.read_text()).replace("</body>", reader))
    title = re.search("<title>(.*)</title>", in_browser(chromium, page, "--virtual-time-budget=2000"))[1]
    hidden, done, copied, refused, selected = json.loads(unquote(base64.b64decode(title).decode()))
    assert not hidden and done == "Copied" and copied + "\n" == (tmp_path / "report_table.tex").read_text()
    assert refused.startswith("Selected") and selected.strip() == (tmp_path / "report_table.md").read_text().strip()


def test_the_chooser_shows_the_chosen_comparison_after_going_back(tmp_path, chromium):
    results = analyze(trial(), alpha=[0.3, 0.4, 0.5])
    page = write_report(results, tmp_path / "page.html")
    (tmp_path / "away.html").write_text("<script>setTimeout(() => history.back(), 200)</script>")
    reader = """<script>addEventListener("unload", () => {});  // so that the page is loaded anew, as a file's is
    addEventListener("load", () => setTimeout(() => {
      if (history.state) return document.title = `${to.value}|${answer.value}`;
      history.replaceState("left", "");
      to.selectedIndex = 1;
      to.dispatchEvent(new Event("change", {bubbles: true}));
      setTimeout(() => location.assign("away.html"), 1500);
    }, 200))</script></body>"""
    page.write_text(re.sub("<meta http-equiv.*", "", page.read_text()).replace("</body>", reader))
    (tmp_path / "frame.html").write_text(
        '<iframe src="page.html"></iframe>'
        "<script>setInterval(() => document.title = frames[0].document.title, 100)</script>"
    )
    shown = in_browser(
        chromium, tmp_path / "frame.html", "--allow-file-access-from-files", "--virtual-time-budget=9000"
    )
    menu, answer = re.search("<title>(.*)</title>", shown)[1].split("|")
    assert menu == "0.4" and float(answer.split()[0]) == pytest.approx(results.indirect[0, 0, 0, 1].item(), abs=0.0051)


@pytest.mark.end_to_end
def test_the_page_holds_no_local_path(cli, tmp_path):
    for folder in ("é one", "two"):
        Path(folder).mkdir()
        trial().drop(columns=["x2"] * (folder == "two")).to_csv(f"{folder}/t.csv", index=False)
    roles = ["data.outcome=Y", "data.treatment=A", "data.cluster=g", "inference=sandwich", "alpha.points=2"]
    cli("run", f"data.path={tmp_path}/é one/t.csv", *roles, "output=run")
    cli(
        "run",
        "-m",
        f"data.path={tmp_path}/é one/t.csv,{tmp_path}/two/t.csv",
        *roles,
        "data.covariates=[x1],[x2]",
        "output=sweep",
        status=1,
    )
    failed = combine([SweepRun("a", "", {}, None, f"KeyError: 1 ({tmp_path}/plugins/mine.py, line 3)")])
    texts = [path.read_text() for path in (*Path().glob("*/report*"), write_report(failed, "failed.html"))]
    assert len(texts) == 11 and not any(tmp_path.name in text or tmp_path.parent.name in text for text in texts)
    assert "data.path=two/t.csv" in Path("sweep/report.html").read_text() and "(mine.py, line 3)" in texts[-1]


def test_a_label_in_another_script_gets_a_font_that_has_it():
    figure = figures.direct_effect(
        analyze(trial().rename(columns={"Y": "の"}), outcome="の")
    )  # which one of matplotlib's has
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        figure.savefig("a.png")
    assert len(figure.axes[0].yaxis.label.get_fontfamily()) == 2


def test_one_wide_interval_does_not_flatten_the_other_rows():
    frame = trial(100).assign(Y=lambda f: f.Y + 500)
    sweep = combine(
        [
            SweepRun(name, "", {"estimator": name}, analyze(frame, estimator=name))
            for name in ("hajek", "ipw", "doubly_robust")
        ]
    )
    narrow, wide, other = (axes.get_ylim() for axes in figures.curves_by_run(sweep).axes[::3])
    assert narrow == other and np.ptp(narrow) < 3 and np.ptp(wide) > 20


@pytest.mark.end_to_end
@pytest.mark.parametrize(("kind", "count"), [("run", 8), ("sweep", 2), ("simulation", 5)])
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
    assert statement_of(combine(runs)) == [
        "Changing coding alone changes the effect's sign in 2 and its significance in 0 of 2 comparisons.",
        "Changing confidence alone changes neither the effect's sign nor its significance.",
    ]
    assert statement_of(combine(runs[:2])) == []
    scenarios = [SweepRun(f"s{k}", "", {"scenario": f"s{k}"} | run.choices, run.results) for k, run in enumerate(runs)]
    assert statement_of(combine(scenarios)) == []  # whose keys move together, so that none changes alone


def test_a_sweeps_provenance_lists_each_data_file(tmp_path):
    runs = [SweepRun(str(seed), "", {"seed": seed}, analyze(trial(seed=seed))) for seed in (0, 1)]
    page = write_report(combine(runs), tmp_path).read_text()
    assert all(run.results.attrs["data_sha256"] in page for run in runs)


def test_subgroups_and_response_rates_are_in_the_report(tmp_path):
    frame = with_missing(field_study())
    results = analyze(frame, eligible="poor", subgroups="sex", missing="drop")
    page = write_report(results, tmp_path).read_text()
    treated = frame.query("A == 1").Y.notna()
    assert f"{treated.mean():.1%} of {len(treated)}" in page and "sex=F" in page and 'id="subgroups"' in page
    points = [line.get_xdata()[0] for line in figures.subgroups(results).axes[1].lines if line.get_marker() == "o"]
    assert points == results.subgroup_indirect[0, :3, 0, 0, 1].values.tolist()


def test_the_report_gives_the_tipping_point_in_a_sentence_and_two_figures(tmp_path):
    results = analyze(trial(100), sensitivity="hidden_confounder")
    vanishes, reaches = studyrunner.tipping_point(results, "indirect")[:, 0, 0, 0, 1].values
    page = write_report(results, tmp_path).read_text()
    strongest = abs(results.benchmark_lambda.sel(benchmark_level="cluster", benchmark="x1").item())
    assert f"more inclined to treatment had outcomes {-vanishes:.2g} lower for other reasons" in page
    assert f"x1, corresponds to a shift of {strongest:.2g}." in page
    assert f"The effect&#39;s interval would reach 0 at a shift of {-reaches:.2g}." in page
    assert 'id="confounder_curve"' in page and 'id="confounder_contour"' in page
    strength, effect = next(
        line for line in figures.confounder_curve(results).axes[0].lines if len(line.get_xdata()) > 9
    ).get_data()
    assert effect[7] == pytest.approx(studyrunner.adjusted(results, "indirect", cluster=strength[7])[0, 0, 0, 1].item())


@pytest.mark.end_to_end
def test_a_sweep_over_margins_has_their_figure_and_each_runs_tipping_point(cli):
    out = cli(
        "run", "-m", *QUICK, "clustering.margin=0,25", "sensitivity=hidden_confounder", "report=true", "output=out"
    ).out
    sweep = studyrunner.load("out")
    run = studyrunner.select_run(sweep, 1)
    vanishes = studyrunner.tipping_point(run, "policy_indirect")[0, 0, 0, 0, 1].item()
    assert re.search(rf"margin=25 .* {vanishes:.2g} \(.*\) +{run.margin_share.item():.0%}", out)
    assert 'id="effect_by_margin"' in Path("out/report.html").read_text()
    line = next(line for line in figures.effect_by_margin(sweep).axes[0].lines if line.get_marker() == "o")
    assert line.get_xydata()[1].tolist() == [25, run.policy_indirect[0, 0, 0, 1].item()]


@pytest.mark.end_to_end
def test_a_programmes_coverage_stands_beside_its_effects(cli):
    out = cli("run", *QUICK, "program=odds_multiplier", "program.values=[0.5,1,2]", "report=true", "output=out").out
    results = studyrunner.load("out")
    half, same, twice = (f"{share:.1%}" for share in results.program_coverage.values)
    assert re.search(
        rf"Overall +odds ×0.5 → odds ×1 +{half} → {same} +{results.program_overall[0, 0, 1].item():.3f}", out
    )
    page = Path("out/report.html").read_text()
    assert f"{same} → {twice}" in page and 'id="program_outcome"' in page
    out = cli("run", "-m", *QUICK, "program=odds_multiplier,minimum_coverage").out
    assert re.search(rf"odds ×1 → odds ×2 .* {same} → {twice}", out) and "at least 0 → at least 0.5" in out
