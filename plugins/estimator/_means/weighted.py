"""Means over clusters of Ŷ, divided by 1 or by the mean of Ŵ."""

from collections.abc import Sequence

import numpy as np

from studyrunner.plugin import Array, Linearization, Weights


def cluster_shares(weights: Weights, counts: Array | None = None) -> Array:
    """Each cluster's share (N, K) of a mean over clusters, when it enters counts (N,) times, or else once."""
    mass = weights.mass if counts is None else counts[:, None] * weights.mass
    with np.errstate(invalid="ignore"):  # a resample can miss a whole stratum
        return mass / mass.sum(axis=0)


def plain_mean(weights: Weights, values: Array, counts: Array | None = None) -> Array:
    """The mean (3, K) of cluster values (N, 3, K)."""
    return np.einsum("ik,itk->tk", cluster_shares(weights, counts), values)


def plain_influence(weights: Weights, values: Array) -> Array:
    """The derivative of `plain_mean` in each cluster's count, (N, 3, K)."""
    return cluster_shares(weights)[:, None] * (values - plain_mean(weights, values))


def unit_shares(weights: Weights) -> Array:
    """Each unit's share of the target in each regime, (n, K)."""
    with np.errstate(invalid="ignore"):
        return weights.share[:, None] * weights.unit_mass / weights.mass.sum(axis=0)


def plain_unit_influence(weights: Weights, unit_means: Sequence[Array]) -> Array:
    """Each unit's part (n, 3, K) of `plain_influence`, for a mean of its three predictions (n, K)."""
    shares = unit_shares(weights)
    return np.stack([shares * (values - np.sum(shares * values, axis=0)) for values in unit_means], axis=1)


def corrected_by_cluster(weights: Weights, predictions: Array, residuals: Array) -> Array:
    """Each cluster's prediction plus its weighted residual over the mean weight. All are (N, 3, K)."""
    with np.errstate(divide="ignore", invalid="ignore", over="ignore"):  # where no cluster informs a mean
        return predictions + residuals / plain_mean(weights, weights.totals)


class SelfNormalised:
    """Hájek means: Σ Ŷ / Σ Ŵ. They are NaN where under two clusters have any weight, as one has no variance."""

    def __init__(self, weights: Weights) -> None:
        self._weights = weights
        self._mass, self._totals = weights.mass, weights.totals
        self._lonely = np.count_nonzero((self._mass > 0)[:, None] & (self._totals > 1e-300), axis=0) < 2

    def mean(self, values: Array, scale: Array) -> Array:
        """The mean (3, K) of Ŷ (N, 3, K) when each cluster's weights are multiplied by scale (N,)."""
        mass = scale[:, None] * self._mass
        with np.errstate(invalid="ignore", divide="ignore"):
            mean = np.einsum("ik,itk->tk", mass, values) / np.einsum("ik,itk->tk", mass, self._totals)
        return np.where(self._lonely, np.nan, mean)

    def linearize(self, values: Array) -> Linearization:
        """Counts and weights enter as a product, so their derivatives are the same."""
        leverage = self._totals * self._mass[:, None]
        denominator = np.where(self._lonely, np.nan, leverage.sum(axis=0))
        leverage /= denominator
        change = self._totals * -self.mean(values, np.ones(len(values)))
        change += values
        change *= self._mass[:, None]
        change /= denominator
        return Linearization(change, change, leverage)

    def slopes(self, values: Array, directions: Array) -> Array:
        """Of the mean of each unit's value (n,), as the units' log weights move along directions (n, Q): (Q, 3, K)."""
        columns = np.column_stack([np.ones(len(values)), directions])
        weight, total = np.split(self._weights.sums(np.hstack([columns, columns * values[:, None]])), 2)
        with np.errstate(invalid="ignore", divide="ignore", over="ignore"):
            return (total[1:] - weight[1:] * (total[0] / weight[0])) / weight[0]

    def linearize_by_unit(self, values: Array) -> Linearization:
        """For the mean of each unit's value, (n,)."""
        weights = self._weights
        shares = weights.by_unit(np.ones(len(values))) * weights.unit_mass[:, None]
        shares /= np.maximum(shares.sum(axis=0), 1e-300)
        change = shares * (values[:, None, None] - np.tensordot(values, shares, 1))
        return Linearization(change, change, shares)
