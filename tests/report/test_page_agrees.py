"""A page's sentences, tables and exports agree with the results and with each other."""

import html
import re
from urllib.parse import unquote

import numpy as np
import pytest
from matplotlib.text import Text

import studyrunner
from studyrunner import figures, write_report
from studyrunner.report.contents import contents
from studyrunner.report.figures.canvas import plain
from studyrunner.report.prose.cautions import doubt_in
from studyrunner.report.tables.means import means_table
from support import ROOT, analyze, as_trial, on_a_map, randomised, trial, warnings_of, within_radius, words_of


def numbers(cell):
    return [float(number) for number in re.findall(r"-?[\d.]+", cell)]


def test_the_means_behind_the_effects_are_those_of_the_results():
    results = analyze(trial(), f_alpha="quantile_shift")
    rows = {name: cells for name, *cells in means_table(results).rows}
    assert list(rows) == ["α 0.3", "α 0.5", "baseline", "counterfactual"]
    expected = [*results.mean_outcome[[0, 2, 3], :, 1].T, results.marginal_outcome[[0, 2, 3], 1]]
    np.testing.assert_allclose([*map(numbers, rows["α 0.5"])], expected, atol=0.0051)
    assert numbers(rows["baseline"][1])[0] == pytest.approx(results.policy_outcome[0, 1, 0].item(), abs=0.0051)
    assert all(means_table(as_trial(randomised())).rows[0])


def test_the_page_of_the_rats_gives_both_risks(shared):
    roles = {"outcome": "status", "time": "time", "horizons": 100, "treatment": "rx", "cluster": "litter"}
    results = studyrunner.analyze(shared / "data/rats.csv", **roles, propensity="trial", allocation="as_assigned")
    ((_, untreated, treated, _),) = means_table(results).rows
    assert untreated in words_of(results) and treated in words_of(results)
    found = numbers(untreated)[0], numbers(treated)[0]
    np.testing.assert_allclose(found, results.mean_outcome[0, :, 0], atol=0.00051)


@pytest.mark.parametrize(
    "path", sorted((ROOT / "tests/results/format_1").rglob("results.nc")), ids=lambda p: p.parent.name
)
def test_every_release_s_run_has_its_means(path):
    assert means_table(studyrunner.load(path)).rows


def test_what_is_exported_is_what_is_shown_and_what_is_downloaded(tmp_path):
    roles = {"outcome": "Y", "treatment": "A", "cluster": "g", "alpha": [0.3, 0.5], "inference": "sandwich"}
    page = write_report(studyrunner.sweep(trial(), {"estimator": ["hajek", "ipw"]}, **roles), tmp_path).read_text()
    downloads = re.findall(r'download="(.*?)" href="data:text/plain;charset=utf-8,(.*?)"', page)
    assert len(downloads) == 4
    assert all(unquote(html.unescape(text)) + "\n" == (tmp_path / name).read_text() for name, text in downloads)
    shown = [re.findall("<t[dh].*?>(.*?)</t[dh]>", row) for row in re.findall("<tr>(.*?)</tr>", page)]
    lines = (tmp_path / "report_table.md").read_text().replace("\\", "").splitlines()
    exported = [line[2:-2].split(" | ") for line in lines if line.startswith("| ") and "---" not in line]
    assert len(exported) == 5 and all(row in shown for row in exported)


def test_only_a_propensity_with_a_random_intercept_has_its_sd_told():
    told = [("random intercept is" in words_of(analyze(trial(), propensity=name))) for name in ("logit", "mixed_logit")]
    assert told == [False, True]


def test_the_warning_s_effect_on_a_constant_outcome_is_in_the_table():
    results = analyze(trial().eval("Y = Y + 100"), estimator="ipw", alpha=[0.2, 0.4, 0.6])
    warned = re.search(r"effects of up to (\S+) even", warnings_of(results))[1]
    in_table = re.findall(r"effect for a constant outcome\D*([\d.]+)", words_of(results))
    assert warned == max(in_table, key=float)


def test_the_warning_of_lone_units_says_when_it_counts_fewer_than_the_table():
    frame = on_a_map(300)
    frame.loc[:79, "east"] += 1000 * np.arange(1, 81)
    lone = int((within_radius(frame).unit_neighbours == 0).sum())
    assert f"{lone} units, or" in warnings_of(within_radius(frame))
    assert "of the units that count, or" in warnings_of(within_radius(frame, target="x1 > 0"))


def test_a_surface_stays_within_the_values_of_alpha_and_needs_three(tmp_path):
    two = analyze(trial(), alpha=[0.25, 0.75])
    assert figures.indirect_surface(two).axes[0].get_xlim() == (0.25, 0.75)
    assert 'id="indirect_surface"' not in write_report(two, tmp_path / "two.html").read_text()


def test_an_untitled_page_names_its_subject_and_each_figure_says_what_it_shows(tmp_path):
    page = write_report(analyze(trial()), tmp_path / "page.html").read_text()
    assert "<h1>Effects of A on Y</h1>" in page
    texts = re.findall(r' alt="(.*?)"', page)
    assert "Effects of A on Y. Direct effect. Across: α, mean probability of treatment. Up: Change in Y." in texts
    assert len(set(texts)) == len(texts) == page.count("<img")


def test_a_sweep_without_clusters_names_none():
    options = {"clustering": "none", "propensity": "logit", "allocation": "bernoulli", "inference": "network"}
    roles = {"outcome": "Y", "treatment": "A", "covariates": ["x1"], "x": "east", "y": "north", "alpha": [0.4, 0.5]}
    neighbours = {"name": "radius", "distance": 1}
    sweep = studyrunner.sweep(
        on_a_map(), {"estimator": ["hajek", "regression"]}, neighbours=neighbours, **options | roles
    )
    page = re.sub(r"<pre>.*?</pre>", "", write_report(sweep).read_text().partition(">Provenance</h2>")[0], flags=re.S)
    assert re.findall(r"\w+ \w+ cluster\w*", page) == ["divided into clusters"]


def test_advice_to_the_analyst_follows_the_findings_and_is_not_among_them():
    results = analyze(trial().eval("Y = Y + 100"), estimator="ipw")
    for_reader, for_analyst = words_of(results).rsplit("For the analyst", 1)
    assert "even for a constant outcome" in for_reader and "estimator=hajek" not in for_reader
    assert "even for a constant outcome" in for_analyst and "Use estimator=hajek" in for_analyst


@pytest.mark.parametrize(
    ("doubt", "advice"),
    [
        ("Weights average 0.9 to 2.2. So the effects may be biased.", " Check the propensity. It may lack a term."),
        ("Uptake is correlated (0.1).", " If you know the areas, make those the clusters."),
        ("Ratios are left out.", " With ratios=false this warning goes."),
        ("Few are treated at alpha = 0.5.", " alpha.values can leave that out."),
        ("There is no tipping point. That does not show that the spillover is unconfounded.", ""),
    ],
)
def test_a_reader_gets_a_warning_s_doubt_without_its_advice(doubt, advice):
    assert doubt_in(doubt + advice) == doubt


@pytest.mark.parametrize(
    ("label", "width", "lines", "shown"),
    [
        ("doubly_robust_jackknife", 18, 2, "doubly_robust_\njackknife"),
        ("clustering.n_clusters=75", 16, 2, "clustering.n_\nclusters=75"),
        ("antihypertensive therapy", 12, 2, "antihypertensive\ntherapy"),
        ("the share of households in the village with a net, 2019", 20, 1, "the share…net, 2019"),
        ("治療" * 12, 12, 2, "治療" * 6 + "\n" + "治療" * 6),
    ],
)
def test_a_figure_s_label_breaks_between_words_and_keeps_its_end(label, width, lines, shown):
    assert plain(label, width, lines) == shown


def test_every_figure_of_a_run_or_a_sweep_can_be_read_on_a_phone():
    roles = {"outcome": "Y", "treatment": "A", "cluster": "g", "alpha": [0.3, 0.4, 0.5], "inference": "sandwich"}
    grid = {"estimator": ["hajek", "ipw"], "seed": [0, 1]}
    for results in analyze(trial()), studyrunner.sweep(trial(), grid, **roles):
        for name, draw in contents(results).figures.items():
            figure = draw()
            smallest = min(text.get_fontsize() for text in figure.findobj(Text) if text.get_text())
            assert smallest / 72 * 358 / figure.get_figwidth() > 7.5, name  # pixels, on a screen 390 wide


def test_a_doubt_that_shares_its_sentence_with_advice_is_kept():
    message = (
        "Uptake is weak. The fewest: region=east. Effects are poorly determined, so read their intervals. That helps."
    )
    assert doubt_in(message) == "Uptake is weak. The fewest: region=east. Effects are poorly determined."


def test_an_outcome_s_only_run_says_why_it_is_unreliable():
    page = words_of(studyrunner.load(ROOT / "tests/results/format_1/by_0_3/wrong")).partition(
        "What changes the answer"
    )[2]
    assert re.search(r"In [^.]*levels_in_a_trial†[^.]*, the results come from a version with a fault", page)


@pytest.mark.parametrize("propensity", [{"name": "offered"}, {"name": "participation", "probability": 0.7}])
def test_a_design_without_covariates_is_not_said_to_have_any(propensity):
    frame = trial(80, sizes=(6, 10))
    first = (frame.g % 4 > 0) if propensity["name"] == "offered" else (frame.x2 < 0.5)
    frame = frame.assign(first=1 * first, A=frame.A * first)
    page = words_of(analyze(frame, covariates=[], propensity=propensity | {"column": "first"}))
    assert "logistic regression without covariates" in page


def test_the_direct_effect_under_a_correlated_allocation_is_not_put_down_to_own_treatment_alone():
    for allocation, is_correlated in (("cluster_effect", True), ("independent_logit", False)):
        told = str(studyrunner.summary(results := analyze(trial(60), allocation=allocation)))
        assert ("with any spillover that goes with it" in words_of(results)) == is_correlated
        assert ("can include some spillover" in told) == is_correlated
