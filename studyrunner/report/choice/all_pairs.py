"""One test of whether several runs' estimates are all the same, by the largest |t| over their pairs."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import xarray as xr

from studyrunner.numerics import Array
from studyrunner.numerics.bands import LargestT
from studyrunner.report.choice.effect import Effect
from studyrunner.results.derived.pairing import Differences, Pairing

#: The number of pairs grows with the square of this.
MOST_RUNS = 50


class AllPairs(NamedTuple):
    """Among R estimates."""

    p_value: float  # of the hypothesis that all have the same true value
    stats: Array  # (4, R, R): the column's estimate less the row's, with intervals that hold for all pairs at once
    mean: Array  # (4,): the stats of their plain mean


def all_pairs(runs: Sequence[xr.Dataset], effects: Sequence[Effect]) -> AllPairs | None:
    """None if the estimates are one and the same. Raises a StudyError, with a clause, if they cannot be paired."""
    pairing, level = Pairing(runs), runs[0].attrs["level"]
    quantities = [effect.quantity(run, k) for k, (run, effect) in enumerate(zip(runs, effects, strict=True))]
    influence = np.hstack([pairing.influence(quantity) for quantity in quantities])
    means, errors = np.hstack([(quantity.estimate, quantity.se) for quantity in quantities])
    low, high = np.triu_indices(len(runs), 1)
    between = influence[:, high] - influence[:, low]
    se, freedom = pairing.errors(between)
    if not (varies := se > 1e-6 * errors.max()).any():
        return None
    pairs = Differences((means[high] - means[low]) * varies, se * varies, freedom)
    largest = LargestT(pairing.correlation(between[:, varies]), freedom[varies].mean())
    stats = np.zeros((4, len(runs), len(runs)))
    stats[:, low, high] = pairs.stats(largest.pointwise_level(level))
    estimate, se, lower, upper = stats[:, low, high]
    stats[:, high, low] = -estimate, se, -upper, -lower
    mean = Differences(means.mean(keepdims=True), *pairing.errors(influence.mean(axis=1, keepdims=True)))
    return AllPairs(largest.p_value(pairs.p_value.min()), stats, mean.stats(level).ravel())
