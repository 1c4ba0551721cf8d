"""Checks of the plugins that shape a population: clusterings and policies."""

import numpy as np

from studyrunner.analysis.population.regimes import check_policies
from studyrunner.errors import require
from studyrunner.numerics import Array
from studyrunner.plugin import Clustering, FAlpha
from studyrunner.testing.fixtures import made_up_sample, with_other_data
from studyrunner.testing.verdicts import Checks

_SIZES = np.tile([4, 7, 9, 10, 12], 20)


def _labels(clustering: Clustering, order: Array | slice = slice(None)) -> Array:
    sample = made_up_sample(clustering, _SIZES)
    return np.asarray(clustering.labels(sample.arranged(order, sample.clusters), np.random.default_rng(0)))


def _is_a_partition(clustering: Clustering) -> None:
    labels = _labels(clustering)
    require(
        labels.shape == (_SIZES.sum(),), f"There are {_SIZES.sum()} units, and the labels are shaped {labels.shape}."
    )
    require(all(label is not None and label == label for label in labels.tolist()), "Some labels are missing.")


def _is_repeatable(clustering: Clustering) -> None:
    require(np.array_equal(_labels(clustering), _labels(clustering)), "Two calls differ. Take all randomness from rng.")


def _ignores_row_order(clustering: Clustering) -> None:
    order = np.random.default_rng(0).permutation(_SIZES.sum())
    first, second = _labels(clustering)[order], _labels(clustering, order)
    require(np.array_equal(first[:, None] == first, second[:, None] == second), "Shuffled rows form other clusters.")


def _ignores_what_happened(clustering: Clustering) -> None:
    sample = with_other_data(made_up_sample(clustering, _SIZES))
    first, second = _labels(clustering), np.asarray(clustering.labels(sample, np.random.default_rng(0)))
    same = np.array_equal(first[:, None] == first, second[:, None] == second)
    require(same, "The clusters change with the treatments or the outcomes, which they must not depend on.")


def _has_mass_one(f_alpha: FAlpha) -> None:
    check_policies(f_alpha.policies(made_up_sample(f_alpha, _SIZES)), len(_SIZES))


CLUSTERING: Checks = {
    "every unit is in one cluster": _is_a_partition,
    "it is repeatable": _is_repeatable,
    "row order changes nothing": _ignores_row_order,
    "the clusters do not follow treatments or outcomes": _ignores_what_happened,
}
F_ALPHA: Checks = {"each policy has mass 1 on [0, 1] for every cluster": _has_mass_one}
