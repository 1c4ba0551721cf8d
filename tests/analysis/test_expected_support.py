"""The effective clusters that a propensity leads one to expect, against a sum over all vectors of treatments."""

import numpy as np
import pytest
from scipy.special import expit, roots_hermitenorm

from support import analyze, trial, vectors


def enumerated(frame, slope, sd, alpha, by_count):
    every, (nodes, mass) = vectors(8), roots_hermitenorm(40)
    allocated, squares = np.prod(np.where(every, alpha, 1 - alpha), axis=1), []
    for _, cluster in frame.groupby("g"):
        chance = expit(slope * cluster.x1.to_numpy() + sd * nodes[:, None, None])
        fitted = mass @ np.prod(np.where(every, chance, 1 - chance), axis=2) / mass.sum()
        kinds = every.sum(axis=1).astype(int) if by_count else np.arange(len(every))
        squares.append(np.sum(np.bincount(kinds, allocated) ** 2 / np.bincount(kinds, fitted)))
    return len(squares) / np.mean(np.minimum(squares, len(squares)))


@pytest.mark.parametrize("exposure", ["vector", "count"])
@pytest.mark.parametrize(("slope", "sd"), [(0.3, 0), (0.8, 0), (0, 1), (0.6, 0.4), (0.6, 1.5)])
def test_it_is_as_near_the_exact_figure_as_the_manual_says(slope, sd, exposure):
    frame, alpha = trial(100, sizes=(8, 8)), [0.2, 0.5, 0.7]
    found = analyze(
        frame,
        alpha=alpha,
        propensity={"name": "known", "coefficients": {"x1": slope}, "sd": sd},
        allocation="bernoulli",
        estimator={"name": "hajek", "exposure": exposure},
    )
    exact = [enumerated(frame, slope, sd, value, exposure == "count") for value in alpha]
    ratio = found.expected_clusters.values / exact
    assert ratio.min() > 0.8 and ratio.max() < {"vector": 1.2, "count": 1.6}[exposure]


@pytest.mark.parametrize("changes", [{"allocation": "cluster_effect"}, {"estimator": "regression"}])
def test_it_is_left_out_where_it_is_not_known_or_no_weight_is_used(changes):
    assert "expected_clusters" in analyze(trial()) and "expected_clusters" not in analyze(trial(), **changes)
