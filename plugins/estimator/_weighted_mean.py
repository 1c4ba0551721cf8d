"""Means over clusters of Ŷ, divided by 1 or by the mean of Ŵ."""

import numpy as np

from studyrunner.plugin import Array, Linearization, StudyError, Weights


def total(scale: Array, values: Array) -> Array:
    """The sum over clusters of scale (N,) times values (N, ...)."""
    return (scale @ values.reshape(len(scale), -1)).reshape(values.shape[1:])


def plain_mean(weights: Weights, values: Array, counts: Array) -> tuple[Array, Array]:
    """The mean (3, K) of cluster values (N, 3, K), and each cluster's share of it, (N, 1, K)."""
    share = counts[:, None] * weights.mass
    with np.errstate(invalid="ignore"):  # a resample can miss a whole stratum
        share /= share.sum(axis=0)
    return np.einsum("ik,itk->tk", share, values), share[:, None]


class SelfNormalised:
    """Hájek means: Σ Ŷ / Σ Ŵ."""

    def __init__(self, weights: Weights) -> None:
        self._mass = weights.mass[:, None]
        self._totals = weights.totals * self._mass
        lonely = np.count_nonzero(self._totals > 1e-300, axis=0) < 2
        if lonely.any():
            target, k = np.argwhere(lonely)[0]
            raise StudyError(
                f"Fewer than two clusters say anything about {('untreated', 'treated', 'all')[target]} units "
                f"at alpha = {weights.counterfactual.alpha[k]:.3g}, so their mean cannot be estimated. "
                "Keep alpha.values and the f_alpha policies nearer the observed coverage."
            )

    def mean(self, values: Array, scale: Array) -> Array:
        """The mean (3, K) of Ŷ (N, 3, K) when each cluster's weights are multiplied by scale (N,)."""
        with np.errstate(invalid="ignore", divide="ignore"):
            return total(scale, values * self._mass) / total(scale, self._totals)

    def linearize(self, values: Array) -> Linearization:
        """Counts and weights enter as a product, so their derivatives are the same."""
        denominator = self._totals.sum(axis=0)
        leverage, change = self._totals / denominator, values * self._mass
        change /= denominator
        change -= leverage * change.sum(axis=0)
        return Linearization(change, change, leverage)
