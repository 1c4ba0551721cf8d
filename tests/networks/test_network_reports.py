"""A report on neighbours says what is true of them, and nothing that holds only for clusters."""

import re
import shlex
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy.spatial import KDTree

import studyrunner
from studyrunner import StudyError, figures
from studyrunner.report.figures.graph_layout import spring_layout
from support import analyze, on_a_map, trial, with_missing, within_radius, words_of

NETWORK = {"clustering": "none", "propensity": "logit", "allocation": "bernoulli", "inference": "network"}
ROLES = {"outcome": "Y", "treatment": "A", "covariates": ["x1"], "x": "east", "y": "north"}


@pytest.mark.end_to_end
@pytest.mark.parametrize(
    "options",
    [
        {"levels": [0, 1], "allocation": "cluster_effect", "f_alpha": "odds_shift", "estimator": "doubly_robust"},
        {"eligible": "can", "weight": "w", "missing": "drop", "subgroups": ["sex"], "allocation": "independent_logit"},
    ],
)
def test_without_clusters_the_report_speaks_of_none(options):
    frame = on_a_map(500, eligible=0.8).assign(w=lambda f: 1 + f.sex)
    results = within_radius(with_missing(frame) if "missing" in options else frame, **options)
    words = words_of(results).replace("not divided into clusters", "")
    assert not re.search(r".{0,60}[Cc]luster.{0,60}|partial interference", words)
    assert "not to reach beyond a unit" in words and "independent neighbourhoods" in words
    assert f"A unit has {results.unit_neighbours.mean().item():.1f} neighbours" in str(studyrunner.summary(results))


def test_the_networks_table_counts_degrees_isolates_and_crossings():
    frame = on_a_map(300, degree=2).assign(g=lambda f: f.east // 4 * 100 + f.north // 4)
    pairs = KDTree(frame[["east", "north"]]).query_pairs(1, output_type="ndarray")
    degrees, (first, second) = np.bincount(pairs.ravel(), minlength=300), frame.g.to_numpy()[pairs.T]
    results = within_radius(frame, clustering="column", cluster="g")
    words = " ".join(words_of(results).split())
    assert f"Neighbours {degrees.mean():.2f} {np.median(degrees):g} {degrees.max()} {np.sum(degrees == 0)} (" in words
    assert f"{2 * len(pairs)} links" in words and f"{np.mean(first != second):.1%} join two clusters" in words
    drawn = {
        tuple(np.sort(line, axis=0).ravel()) for line in figures.network(results).axes[0].collections[0].get_segments()
    }
    assert drawn == {tuple(np.sort(line, axis=0).ravel()) for line in frame[["east", "north"]].to_numpy()[pairs]}


def test_levels_within_clusters_keep_the_words_of_clusters():
    results = analyze(trial(60), neighbours={"name": "cluster", "levels": [0, 1, 3]})
    words = words_of(results)
    assert "partial interference" in words and "on average" not in words and "Aronow" in words
    assert f"leave out {results.exposure_left_out.item()} units" in words


def test_a_level_can_be_the_headline():
    headline = {"effect": "exposure_indirect", "exposure_to": 2}
    results = within_radius(on_a_map(600), levels=[0, 1, 2], headline=headline)
    estimate = results.exposure_indirect.sel(treatment=0, exposure_from=0, exposure_to=2)[0].item()
    first = re.search(r"Spillover: .*", str(studyrunner.summary(results)))[0]
    assert "Having 2 or more of a unit's neighbours treated, rather than 0, lowers Y among the untreated" in first
    assert f"by an estimated {-estimate:.2f}" in first
    with pytest.raises(StudyError, match="exposure_overall"):
        within_radius(on_a_map(100), levels=[0, 1], headline="exposure_overall")


def test_everyone_has_support_although_it_has_only_a_marginal_mean():
    shown = str(studyrunner.summary(within_radius(on_a_map(800, eligible=0.8), eligible="can")))
    assert re.search(r"everyone .* good\n?", shown)


@pytest.mark.parametrize("alpha", [[0.35, 0.55], None])
def test_a_sweep_draws_the_spillover_against_distance(alpha):
    """The default α narrows as neighbours grow in number, and then the figure is for each 0.1 of it."""
    distances = [0.5, 1, 1.7]
    sweep = studyrunner.sweep(
        on_a_map(600),
        {"neighbours.distance": distances},
        neighbours={"name": "radius", "distance": 1},
        alpha=alpha,
        **ROLES | NETWORK,
    )
    figure = figures.spillover_by_reach(sweep)
    x, y = figure.axes[0].lines[1].get_data()
    run = studyrunner.select_run(sweep, 1)
    scale = 1 if alpha else 0.1 / np.ptp(run.alpha.values)
    assert x.tolist() == distances and y[1] == pytest.approx(scale * run.indirect[0, 0, 0, -1].item())
    assert ("for each 0.1 of α" in figure.get_suptitle()) == (alpha is None)
    assert "How far spillover reaches" in studyrunner.write_report(sweep).read_text()


def test_linked_units_are_drawn_near_each_other():
    ring = np.column_stack([np.arange(60), (np.arange(60) + 1) % 20 + np.arange(60) // 20 * 20])
    points = spring_layout(62, ring)
    between_any = np.linalg.norm(points[:, None] - points, axis=2)
    assert between_any[*ring.T].max() < np.median(between_any) / 2
    assert np.isfinite(spring_layout(2, ring[:0])).all()


def test_what_init_offers_for_coordinates_runs(cli, tmp_path, monkeypatch):
    on_a_map(300).rename(columns={"east": "easting", "north": "northing"}).to_csv("map.csv", index=False)
    assert "neighbours=nearest" in cli("init", "study", "data.path=map.csv").out
    shown = cli("init", "study", "data.outcome=Y", "data.treatment=A", "data.x=easting", "data.y=northing").out
    monkeypatch.chdir(tmp_path / "study")
    cli("run", "study=main", *shlex.split(re.search("Add to the run: (.*)", shown)[1]), "output=out", "report=false")
    assert (studyrunner.load("out").unit_neighbours == 5).all()


@pytest.mark.end_to_end
def test_a_simulation_on_a_map_finds_its_truth_and_reports_it(cli):
    study = ["study=network", "design=network", "design.n_units=600", "alpha.values=[0.35,0.55]"]
    shown = cli("simulate", *study, "neighbours.levels=[0,2]", "replicates=30", "workers=1", "output=out").out
    summary = pd.read_csv("out/summary.csv").query("replicates > 0")
    isolated = np.exp(-5)  # about, with five neighbours on average
    spillover = summary.query("estimand == 'indirect' and treatment == 0 and alpha_from < alpha_to")
    assert spillover.truth.item() == pytest.approx(-0.2 * (1 - isolated), abs=0.003)
    assert (summary.bias.abs() < 4.5 * summary.bias_se).all() and "Indirect, levels" in shown
    assert "cluster" not in Path("out/report_methods.md").read_text()
    assert "agree exactly" in cli("reproduce", "out").out
