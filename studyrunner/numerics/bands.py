"""Critical values for pointwise intervals, and for those that hold along a whole curve or all at once."""

import functools

import numpy as np
from scipy import special

from studyrunner.numerics.clusters import Array
from studyrunner.numerics.roots import solve_increasing

_DIRECTIONS, _BINS = 2**15, 256


def critical_value(level: float, degrees_of_freedom: Array | float) -> Array:
    """The two-sided quantile of Student's t, or of the normal for infinite degrees of freedom. For 0 it is infinite."""
    if np.all(np.isinf(degrees_of_freedom)):
        return special.ndtri((1 + level) / 2)
    return np.where(degrees_of_freedom, special.stdtrit(degrees_of_freedom, (1 + level) / 2), np.inf)


def band_critical_value(correlation: Array, level: float, degrees_of_freedom: Array | float) -> Array:
    """c with P(|estimate − truth| ≤ c·se at every point) ≥ level, for curves (..., K − 1).

    `correlation` is between successive points. The curve leaves the band either at its first point or
    between two successive ones, and Hotelling's tube formula bounds the second chance by the angle
    between them. The bound is tight for smooth curves, needs no simulation, and is capped at Bonferroni's.
    """
    nu = np.minimum(degrees_of_freedom, 1e9)
    length = np.arccos(np.minimum(np.abs(correlation), 1)).sum(axis=-1)
    lower = critical_value(level, degrees_of_freedom) + 0 * length
    upper = critical_value(1 - (1 - level) / (correlation.shape[-1] + 1), nu) + 0 * length

    def gap(c: Array) -> tuple[Array, Array]:
        chance = 2 * special.stdtr(nu, -c) + length / np.pi * np.exp(-nu / 2 * np.log1p(c**2 / nu))
        # The slope is that of the second term's logarithm, which the first term's nearly shares.
        return np.log((1 - level) / chance), c / (1 + c**2 / nu)

    # Few degrees of freedom converge slowly, and a curve's band must not depend on those solved beside it.
    tolerance = 1e-9 if np.ndim(degrees_of_freedom) else 1e-4
    return np.clip(solve_increasing(gap, lower, lower - 1, 100 * upper, tolerance), lower, upper)


@functools.lru_cache(maxsize=4)
def _directions(dimensions: int) -> Array:
    """Points (D, d) on the unit sphere. They are always the same, so that no result depends on a seed."""
    points = np.random.default_rng(0).standard_normal((_DIRECTIONS, dimensions))
    return points / np.linalg.norm(points, axis=1, keepdims=True)


class LargestT:
    """The distribution of the largest |t| among d estimates, given their `correlation` (d, d).

    The errors are a direction times a length, whose square over the rank has an F distribution. So only the direction
    is averaged over, which leaves a critical value an error of about 0.002.
    """

    def __init__(self, correlation: Array, degrees_of_freedom: float) -> None:
        self._size, self._nu = len(correlation), min(degrees_of_freedom, 1e7)
        spread, axes = np.linalg.eigh(correlation)
        kept = spread > 1e-9 * spread.max()
        root = (axes * np.sqrt(np.maximum(spread, 0)) @ axes.T) if kept.all() else (axes * np.sqrt(abs(spread))).T[kept]
        self._rank = len(root)
        largest = [np.abs(part @ root).max(axis=1) for part in np.split(_directions(self._rank), 16)]
        self._reach = np.sort(np.concatenate(largest)).reshape(_BINS, -1).mean(axis=1)

    def _beyond(self, value: Array) -> float:
        return float(special.fdtrc(self._rank, self._nu, (value / self._reach) ** 2 / self._rank).mean())

    def p_value(self, smallest: float) -> float:
        """For all the estimates together, given the smallest of their own two-sided p-values."""
        found = self._beyond(-special.stdtrit(self._nu, max(smallest, 1e-100) / 2))
        return float(np.clip(found, smallest, min(1, smallest * self._size)))

    def pointwise_level(self, level: float) -> float:
        """The level that each interval needs for all to hold at once."""
        low, high = critical_value(level, self._nu), critical_value(1 - (1 - level) / self._size, self._nu)
        for _ in range(40):
            middle = (low + high) / 2
            low, high = (low, middle) if self._beyond(middle) <= 1 - level else (middle, high)
        return float(2 * special.stdtr(self._nu, high) - 1)
