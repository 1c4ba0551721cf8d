"""Means over clusters of Ŷ, divided by 1 or by the mean of Ŵ."""

import numpy as np

from studyrunner.plugin import Array, Linearization, Weights


def plain_mean(weights: Weights, values: Array, counts: Array) -> tuple[Array, Array]:
    """The mean (3, K) of cluster values (N, 3, K), and each cluster's share of it, (N, 1, K)."""
    share = counts[:, None] * weights.mass
    with np.errstate(invalid="ignore"):  # a resample can miss a whole stratum
        share /= share.sum(axis=0)
    return np.einsum("ik,itk->tk", share, values), share[:, None]


class SelfNormalised:
    """Hájek means: Σ Ŷ / Σ Ŵ. They are NaN where under two clusters have any weight, as one has no variance."""

    def __init__(self, weights: Weights) -> None:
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
