"""Means over clusters of Ŷ, divided by 1 or by the mean of Ŵ."""

import numpy as np

from studyrunner.plugin import Array, Linearization, StudyError, Weights, require, warn


def plain_mean(weights: Weights, values: Array, counts: Array) -> tuple[Array, Array]:
    """The mean (3, K) of cluster values (N, 3, K), and each cluster's share of it, (N, 1, K)."""
    share = counts[:, None] * weights.mass
    with np.errstate(invalid="ignore"):  # a resample can miss a whole stratum
        share /= share.sum(axis=0)
    return np.einsum("ik,itk->tk", share, values), share[:, None]


class SelfNormalised:
    """Hájek means: Σ Ŷ / Σ Ŵ."""

    def __init__(self, weights: Weights) -> None:
        self._mass, self._totals = weights.mass, weights.totals
        counted = (self._mass > 0)[:, None]
        require(
            counted.sum(axis=0).min() >= 2,
            "A stratum of f_alpha has one cluster, too few for this estimator. Merge strata, or use estimator=ipw.",
        )
        if place := self._lonely(weights, counted & (self._totals > 1e-300)):
            raise StudyError(
                f"Fewer than two clusters say anything about {place}, so their mean cannot be estimated. Keep "
                "alpha and the f_alpha policies nearer the observed coverage, and the allocation's slopes moderate."
            )
        if place := self._lonely(weights, counted & (self._totals > 1e-20)):
            warn(
                f"Fewer than two clusters resemble {place}, so that mean is extrapolated from the nearest ones. "
                "Keep alpha and the f_alpha policies nearer the observed coverage."
            )

    @staticmethod
    def _lonely(weights: Weights, informs: Array) -> str:
        """The first target that fewer than two clusters inform, in words, or else ""."""
        for target, k in np.argwhere(np.count_nonzero(informs, axis=0) < 2):
            return f"{('untreated', 'treated', 'all')[target]} units at alpha = {weights.counterfactual.alpha[k]:.3g}"
        return ""

    def mean(self, values: Array, scale: Array) -> Array:
        """The mean (3, K) of Ŷ (N, 3, K) when each cluster's weights are multiplied by scale (N,)."""
        mass = scale[:, None] * self._mass
        with np.errstate(invalid="ignore", divide="ignore"):
            return np.einsum("ik,itk->tk", mass, values) / np.einsum("ik,itk->tk", mass, self._totals)

    def linearize(self, values: Array) -> Linearization:
        """Counts and weights enter as a product, so their derivatives are the same."""
        leverage = self._totals * self._mass[:, None]
        denominator = leverage.sum(axis=0)
        leverage /= denominator
        change = self._totals * -self.mean(values, np.ones(len(values)))
        change += values
        change *= self._mass[:, None]
        change /= denominator
        return Linearization(change, change, leverage)
