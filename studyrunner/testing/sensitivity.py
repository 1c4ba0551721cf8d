"""Checks of a sensitivity plugin, by enumerating every treatment vector of a few small clusters."""

import numpy as np

from studyrunner.analysis.estimation.biases import check_confounders
from studyrunner.errors import require
from studyrunner.numerics import Array
from studyrunner.plugin import Choices, Sample, Sensitivity
from studyrunner.testing.fixtures import close, every_treatment, made_up_sample, made_up_uptake, repeats
from studyrunner.testing.verdicts import Checks


def _expected(sensitivity: Sensitivity, sample: Sample, choices: Choices) -> Array:
    confounders = sensitivity.confounders(choices)
    check_confounders(confounders)
    expected = np.asarray(sensitivity.expected(sample, choices, confounders))
    shape = len(confounders), len(choices.chosen)
    require(expected.shape == shape, f"expected must be shaped (confounders, units), {shape}, not {expected.shape}.")
    return expected


def _moments(sensitivity: Sensitivity) -> Array:
    """Over all treatment vectors, the means of ĥ, ĥ² and ĥ·A: (3, C, n)."""
    sample = made_up_sample(sensitivity, [1, 3, 4])
    terms = []
    for drawn in every_treatment(sample):
        choices, chance = made_up_uptake(drawn)
        h = _expected(sensitivity, drawn, choices)
        terms.append(sample.clusters.expand(chance / repeats(sample)) * np.stack([h, h**2, h * drawn.treatment]))
    return np.sum(terms, axis=0)


def _is_standardised(sensitivity: Sensitivity) -> None:
    mean, square, _ = _moments(sensitivity)
    close(mean, 0, 1e-4, "Over all treatment vectors, a unit's mean ĥ")
    close(np.maximum(square, 1), 1, 1e-4, "The variance of ĥ, which h's own bounds,")


def _goes_with_treatment(sensitivity: Sensitivity) -> None:
    _, _, with_treatment = _moments(sensitivity)
    require(np.all(with_treatment > 0), "ĥ is not higher on average for a treated unit, as κ > 0 requires.")


def _keeps_clusters_apart(sensitivity: Sensitivity) -> None:
    sample = made_up_sample(sensitivity, np.resize([3, 5, 8], 12))
    chosen = np.array([7, 2])
    whole, part = (_expected(sensitivity, data, made_up_uptake(data)[0]) for data in (sample, sample.take(chosen)))
    close(part, whole[:, sample.clusters.units_of(chosen)], 1e-5, "Without the other clusters, ĥ")


CHECKS: Checks = {
    "the expected confounder has mean 0 and a variance of at most 1": _is_standardised,
    "it is higher for the treated": _goes_with_treatment,
    "it depends on a unit's own cluster only": _keeps_clusters_apart,
}
