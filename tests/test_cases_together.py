"""Inputs on which features met and a number or a sentence went wrong."""

import numpy as np
import pytest

import studyrunner
from studyrunner.report.prose.findings import findings
from studyrunner.report.prose.methods import run_methods
from support import main_rows, warnings_of


@pytest.fixture
def run(shared):
    def analyze(name, arm=None, blocks=None, **options):
        if arm:
            options |= {"propensity": {"name": "trial", "arm": arm, "blocks": blocks}, "allocation": "as_assigned"}
        roles = {"outcome": "y", "treatment": "a", "cluster": "g"}
        return studyrunner.analyze(shared / "cases/together" / f"{name}.csv", **roles | options)

    return analyze


def holds(effect, truth):
    return effect[2] < truth < effect[3]


def test_compliers(run):
    results = run("compliers", arm="a", received="d")
    assert results.complier_total[0, 0, 1] == pytest.approx(3.04, abs=0.005)
    shown = str(studyrunner.summary(results))
    assert "On compliers" not in shown and "Spillover on outcomes breaks that for total" in shown


def test_unequal_blocks(run):
    overall = run("unequal_blocks", arm="a", blocks="block", estimator="regression").overall[:, 0, 1]
    assert overall[0] == pytest.approx(-0.03, abs=0.005) and holds(overall, 0)


@pytest.mark.parametrize("estimator", ["hajek", "ipw", "doubly_robust", "regression"])
def test_attrition_by_arm(run, estimator):
    results = run("attrition_by_arm", arm="arm", missing="drop", estimator=estimator)
    assert results.overall[0, 0, 1] == pytest.approx(0.52, abs=0.005) and holds(results.overall[:, 0, 1], 0.5)
    assert not warnings_of(results)


def test_cluster_weights(run):
    results = run("cluster_weights", arm="a", weight="w")
    assert "cluster_weights=size" in warnings_of(results)
    assert "differences between clusters were ignored" in run_methods(results).paragraphs[0]
    assert holds(run("cluster_weights", arm="a", weight="w", cluster_weights="size").overall[:, 0, 1], 0.2)


def test_rare(run):
    results = run("rare", covariates=["x"], alpha=[0.3, 0.6])
    assert np.isnan(results.direct_effectiveness[:, 0]).all() and holds(results.direct_effectiveness[:, 1], 0.5)
    assert {row.support for row in main_rows(results) if row.effect == "Direct"} == {"weak"}


def test_small_target(run):
    options = {"target": "cluster_size()==2", "propensity": "logit", "allocation": "bernoulli", "alpha": [0, 1]}
    shown = str(studyrunner.summary(run("small_target", treatment="t", cluster="home", **options)))
    assert "300 units in 150 clusters count" in shown and "over the 300 units that count by an estimated 0.94" in shown
    assert "all units" not in shown


def test_weak_headline(run):
    first = findings(run("weak_headline", treatment="t", cluster="site"))[0]
    assert "17.1 percentage points (95% interval 5.9 to 28.4)" in first.sentence
