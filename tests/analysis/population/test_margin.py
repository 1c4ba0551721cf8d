"""Spillover that crosses clusters, and the margin that keeps it out."""

import numpy as np
import pandas as pd
import pytest
from scipy.spatial.distance import cdist, squareform

from studyrunner import StudyError
from studyrunner.analysis.population.margin import distance_to_other_clusters
from studyrunner.plugin import Clustering, Coordinates, register
from studyrunner.plugin.registration import REGISTERED
from support import analyze, assert_matches, trial


def margin(distance):
    return {"name": "column", "margin": distance}


@pytest.mark.parametrize("geographic", [False, True])
def test_the_distance_is_that_to_the_nearest_unit_of_another_cluster(geographic):
    rng = np.random.default_rng(0)
    coordinates, cluster = Coordinates(rng.uniform(-80, 80, (300, 2)), geographic), rng.integers(37, size=300)
    expected = np.where(cluster[:, None] == cluster, np.inf, squareform(coordinates.distances())).min(axis=1)
    assert_matches(distance_to_other_clusters(coordinates, cluster), expected, 1e-12)


def test_a_margin_is_a_target():
    frame = trial(80)
    points = frame[["east", "north"]]
    far = np.where(frame.g.values[:, None] == frame.g.values, np.inf, cdist(points, points)).min(axis=1) >= 30
    results = analyze(frame, clustering=margin(30))
    assert 0.3 < results.margin_share == far.mean() < 0.9
    assert_matches(results.indirect, analyze(frame.assign(far=1 * far), target="far").indirect, 1e-12)


@pytest.mark.monte_carlo
def test_the_bias_from_spillover_between_clusters_falls_as_the_margin_grows():
    """Square clusters of side 1. Exposure is the share treated, weighted by exp(−distance / 0.1)."""
    rng, margins, side = np.random.default_rng(0), [0, 0.15, 0.3], 8
    points = rng.uniform(0, side, (side**2 * 40, 2))
    g = (points // 1 @ [side, 1]).astype(int)
    kernel = np.exp(-cdist(points, points) / 0.1) - np.eye(len(g))
    kernel /= kernel.sum(axis=1, keepdims=True)
    options = {
        "propensity": {"name": "two_stage", "levels": [0.2, 0.8]},
        "allocation": "bernoulli",
        "alpha": [0.2, 0.8],
    }
    found = []
    for _ in range(20):
        treated = 1 * (rng.random(len(g)) < rng.choice([0.2, 0.8], side**2)[g])
        frame = pd.DataFrame(
            {"Y": -2 * kernel @ treated, "A": treated, "g": g, "east": points[:, 0], "north": points[:, 1]}
        )
        runs = [analyze(frame, covariates=[], clustering=margin(own), **options) for own in margins]
        found.append([run.indirect[0, 0, 0, 1] for run in runs])
    bias = np.mean(found, axis=0) + 2 * 0.6
    assert bias[0] > bias[1] > bias[2] and bias[0] > 2 * bias[2]
    # What is missed is the part of the exposure that lies in other clusters.
    apart = g[:, None] != g
    outside, distance = pd.Series((kernel * apart).sum(axis=1)), np.where(apart, cdist(points, points), 9).min(axis=1)
    expected = [2 * 0.6 * outside[distance >= own].groupby(pd.Series(g)).mean().mean() for own in margins]
    assert np.all(np.abs(bias - expected) < 3 * np.std(found, axis=0) / np.sqrt(19))


def test_a_margin_that_cannot_be_kept_says_why():
    for options, message in [
        ({"clustering": margin(5), "x": None, "y": None}, "clustering.margin needs coordinates"),
        ({"clustering": margin(-5)}, "must not be negative"),
        (
            {"clustering": margin(900)},
            "leaves units in under 3 clusters, which is too few to analyse. Half of the units lie within",
        ),
    ]:
        with pytest.raises(StudyError, match=message):
            analyze(trial(), **options)


def test_a_plugins_own_option_of_that_name_keeps_its_meaning(monkeypatch):
    monkeypatch.setattr("studyrunner.plugin.registration.REGISTERED", dict(REGISTERED))

    @register("padded")
    class Padded(Clustering):
        margin: float = 900.0

        def labels(self, units, rng):
            return units.cluster_labels

    assert analyze(trial(), clustering=Padded()).direct.equals(analyze(trial()).direct)


def test_a_design_with_its_own_units_refuses_a_margin(cli):
    assert "cannot follow clustering.margin" in cli("simulate", "design=general", "clustering.margin=1", status=2).err
