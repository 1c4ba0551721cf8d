"""The mean outcomes that follow from a fit of the slopes, and their error."""

from typing import NamedTuple

import numpy as np

from studyrunner.plugin import Array, OwnError, Sample, Weights

from .allocated import Allocated
from .fit import SlopeFit


class _Level(NamedTuple):
    """The mean outcome less the fitted effects of every treatment, for the regimes that count the same clusters."""

    loadings: Array  # (3, K): its part in each mean
    responders: Array  # (n,) weights that sum to 1


class FittedMeans:
    """A mean is the outcome less the fitted effects, plus the effects that the counterfactual would bring.

    Attributes:
        means: The part (3, K) that the `members`, booleans (n,), have in the target's means.
    """

    def __init__(self, fit: SlopeFit, allocated: Allocated, sample: Sample, weights: Weights, members: Array) -> None:
        self._fit, observed = fit, fit.regressors.observed
        self._untreated_outcome = sample.outcome - observed[:, fit.varies] @ fit.estimates
        self.means = np.full(weights.shape[1:], np.nan)
        self._changes = np.zeros((len(fit.estimates), *self.means.shape))
        self._levels: list[_Level] = []
        for regimes, mass in _distinct_columns(weights.mass):
            everyone = weights.share * sample.clusters.expand(mass)
            responders = weights.observed_share * sample.clusters.expand(mass) * members
            if not responders.any():
                continue
            part = everyone @ members / everyone.sum()
            everyone, responders = everyone * members / (everyone @ members), responders / responders.sum()
            changes = allocated.means(everyone, regimes) - (responders @ observed)[:, None, None]
            is_unknown = np.any(np.abs(changes[~fit.varies]) > 1e-9, axis=0)
            means = responders @ sample.outcome + np.tensordot(fit.estimates, changes[fit.varies], 1)
            self.means[:, regimes] = np.where(is_unknown, np.nan, part * means)
            self._changes[..., regimes] = part * changes[fit.varies]
            self._levels.append(_Level(np.broadcast_to(part * regimes, self.means.shape), responders))

    def error(self) -> OwnError:
        """That of the slopes, and that of each level."""
        fit, sources, outcome = self._fit, self._fit.regressors.sources, self._untreated_outcome[:, None]
        responders = np.column_stack([level.responders for level in self._levels])
        scatter = sources.sum(responders * (outcome - outcome.T @ responders))
        return OwnError(
            unit=sources.some_unit,
            deviations=np.hstack([fit.deviations, scatter / (1 - np.minimum(sources.sum(responders), 0.5))]),
            loadings=np.concatenate([self._changes, [level.loadings for level in self._levels]]),
            freedom=np.append(fit.freedom, np.full(len(self._levels), np.inf)),
            support=float(fit.sources.min()),
            largest_share=float(fit.leverage.max()),
        )


def _distinct_columns(mass: Array) -> list[tuple[Array, Array]]:
    """For masses (N, K): booleans (K,) for each set of regimes that are alike, and their mass (N,)."""
    found, left = [], np.ones(mass.shape[1], dtype=bool)
    while left.any():
        column = mass[:, left.argmax()]
        found.append((np.all(mass == column[:, None], axis=0), column))
        left &= ~found[-1][0]
    return found
