"""An outcome regression, and its mean under an allocation."""

import copy
import functools
from abc import ABC, abstractmethod

import numpy as np

from studyrunner.numerics import expit
from studyrunner.plugin import Array, Counterfactual, Covariates, Sample, Weights, require

from ._regressions import LinearRegression, LogisticRegression, Regression


class OutcomeModel(ABC):
    regression: Regression

    @abstractmethod
    def unit_means(self, coefficients: Array) -> list[Array]:
        """Each unit's mean outcome under the allocation, (n, K): untreated, treated and marginal."""

    def gradient(self, coefficients: Array, weight: Array) -> Array:
        """The derivative in the coefficients, (P, 3, K), of the sum of `unit_means` times weight (n, K)."""
        step = 1e-4 * (self.regression.residuals(coefficients)[self.regression.weight > 0].std() or 1)
        changes = (
            np.subtract(self.unit_means(coefficients + h), self.unit_means(coefficients - h))
            for h in step * np.eye(len(coefficients))
        )
        return np.array([np.einsum("tnk,nk->tk", change, weight) for change in changes]) / (2 * step)

    def under(self, weights: Weights) -> "OutcomeModel":
        """The same fit, averaged over the counterfactual of these weights."""
        other = copy.copy(self)
        other._bind(weights)
        return other

    @abstractmethod
    def _bind(self, weights: Weights) -> None:
        """Work out what depends on the counterfactual."""

    def weighted_residuals(self, coefficients: Array, weights: Weights) -> Array:
        """(N, 3, K)"""
        return weights.cluster_means(self.regression.residuals(coefficients))


def outcome_model(
    sample: Sample, covariates: Covariates, weights: Weights, logistic: bool, share_df: int
) -> OutcomeModel:
    if weights.counterfactual.arms is not None:
        return ArmOutcome(sample, covariates, weights, LogisticRegression if logistic else LinearRegression)
    return (LogisticOutcome if logistic else LinearOutcome)(sample, covariates, weights, share_df)


class ArmOutcome(OutcomeModel):
    """A trial's: a level for each treatment in each arm, and the covariates.

    A unit's residual is from the very prediction that enters the mean. So the estimate is the arm's own, adjusted
    for covariates, whatever share the arm in fact treated.
    """

    def __init__(self, sample: Sample, covariates: Covariates, weights: Weights, family: type[Regression]) -> None:
        arms = weights.counterfactual.arms
        assert arms is not None
        levels = np.unique(arms[~np.isnan(arms)])
        self._own_arm = np.abs(arms[:, None] - levels) < 1e-9
        self._levels = levels
        self._bind(weights)
        self._eligible = np.ones(len(arms)) if sample.eligible is None else sample.eligible
        cells = np.hstack([self._own_arm, self._own_arm * sample.treatment[:, None]])
        names = tuple(f"{term}the arm {level:g}" for term in ("", "treatment in ") for level in levels)
        self.regression = family(sample, Covariates(cells, names), covariates)

    def _bind(self, weights: Weights) -> None:
        self._column = np.abs(weights.counterfactual.alpha[:, None] - self._levels).argmin(axis=1)

    def _by_arm(self, coefficients: Array) -> list[Array]:
        base, slopes = self.regression.split(coefficients)
        arm, own = slopes.reshape(2, -1)
        linear = base[:, None] + self._own_arm.any(axis=1, keepdims=True) * arm
        untreated, treated = self.regression.mean(linear), self.regression.mean(linear + own)
        return [untreated, treated, untreated + self._eligible[:, None] * self._levels * (treated - untreated)]

    def unit_means(self, coefficients: Array) -> list[Array]:
        return [means[:, self._column] for means in self._by_arm(coefficients)]

    def weighted_residuals(self, coefficients: Array, weights: Weights) -> Array:
        residuals, outcome = super().weighted_residuals(coefficients, weights), self.regression.sample.outcome
        marginal = self._by_arm(coefficients)[2][np.arange(len(outcome)), self._own_arm.argmax(axis=1)]
        residuals[:, 2] = weights.cluster_means(outcome - marginal)[:, 2]
        return residuals


class _ShareOutcome(OutcomeModel):
    """On own treatment A, a natural spline b(S) in the share of others treated, A·b(S) and the covariates."""

    family: type[Regression]
    counterfactual: Counterfactual

    def __init__(self, sample: Sample, covariates: Covariates, weights: Weights, share_df: int) -> None:
        own, share = sample.treatment[:, None], sample.share_of_others
        require(
            np.ptp(share) > 0,
            "The share of neighbours treated is the same for every unit, so the outcome model cannot estimate "
            "spillover. Check the clusters, or use estimator=hajek.",
        )
        seen = share[sample.outcome_weight > 0]
        self._knots = (
            np.unique(np.quantile(seen, np.linspace(0, 1, share_df + 1), method="nearest"))
            if share_df > 1
            else seen[:0]
        )
        basis = self._spline(share)
        terms = (
            "own treatment",
            *["share of others treated"] * basis.shape[1],
            *["their interaction"] * basis.shape[1],
        )
        self.regression = self.family(sample, Covariates(np.hstack([own, basis, own * basis]), terms), covariates)
        self._bind(weights)

    def _spline(self, share: Array) -> Array:
        """b(share), with its terms as a last axis: the share itself, and one for each inner knot."""
        if len(self._knots) < 3:
            return share[..., None]
        cubes = np.maximum(share[..., None] - self._knots, 0) ** 3
        bends = (cubes[..., :-1] - cubes[..., -1:]) / (self._knots[-1] - self._knots[:-1])
        return np.concatenate([share[..., None], bends[..., :-1] - bends[..., -1:]], axis=-1)

    def _lines(self, coefficients: Array) -> list[tuple[Array, Array]]:
        """For each own treatment: each unit's level (n,), and the slopes of b(S)."""
        base, effects = self.regression.split(coefficients)
        shared, interaction = effects[1:].reshape(2, -1)
        return [(base, shared), (base + effects[0], shared + interaction)]

    @abstractmethod
    def _average(self, level: Array, slopes: Array, own: int) -> Array:
        """The mean of the model at level (n,) + b(S)·slopes over the allocation given own treatment, (n, K)."""

    @abstractmethod
    def _derivatives(self, level: Array, slopes: Array, own: int) -> tuple[Array, Array]:
        """Those of `_average` in the level, which broadcast to (n, K), and in the slopes, (n, K, q)."""

    def gradient(self, coefficients: Array, weight: Array) -> Array:
        found, probability = np.zeros((len(coefficients), 3, weight.shape[1])), self.counterfactual.probability
        directions = [self._lines(axis) for axis in np.eye(len(coefficients))]  # the lines are linear in them
        for own, line in enumerate(self._lines(coefficients)):
            by_level, by_slopes = self._derivatives(*line, own)
            levels, slopes = map(np.array, zip(*(direction[own] for direction in directions), strict=True))
            for row, mass in ((own, weight), (2, weight * (probability if own else 1 - probability))):
                found[:, row] += levels @ (mass * by_level) + slopes @ np.einsum("nk,nkq->qk", mass, by_slopes)
        return found

    def unit_means(self, coefficients: Array) -> list[Array]:
        untreated, treated = (self._average(*line, own) for own, line in enumerate(self._lines(coefficients)))
        return [untreated, treated, untreated + self.counterfactual.probability * (treated - untreated)]


class LinearOutcome(_ShareOutcome):
    family = LinearRegression

    def _bind(self, weights: Weights) -> None:
        self.counterfactual = weights.counterfactual
        if len(self._knots) < 3:
            self._mean_terms = self.counterfactual.neighbour_share()[..., None]
            return
        self._mean_terms = self.counterfactual.neighbour_means(
            lambda size: self._spline(np.arange(size) / max(size - 1, 1)), len(self._knots) - 1
        )

    def _derivatives(self, level: Array, slopes: Array, own: int) -> tuple[Array, Array]:
        return np.ones((len(level), 1)), self._mean_terms[own]

    def _average(self, level: Array, slopes: Array, own: int) -> Array:
        return level[:, None] + np.tensordot(self._mean_terms[own], slopes, 1)


class LogisticOutcome(_ShareOutcome):
    """Averages over the whole distribution of S, held as masses on a few values of S for each unit.

    Those are the possible values in a small cluster. In a larger one they are Chebyshev points, and the
    masses give the exact mean of the polynomial that interpolates the model there. A steeper model gets more
    points, which keeps the error near 1e-6, or 1e-4 with a spline.
    """

    family = LogisticRegression

    def _bind(self, weights: Weights) -> None:
        self.counterfactual, sample = weights.counterfactual, self.regression.sample
        gradient = np.diff(self._spline(np.linspace(0, 1, 51)), axis=0) * 50
        steepest = max(np.abs(gradient @ slopes).max() for _, slopes in self._lines(self.regression.coefficients))
        width = int(min(sample.eligible_others.max() + 1, 10 + 2.5 * steepest + 6 * (gradient.shape[1] - 1)))
        self._mass = self.counterfactual.neighbour_means(lambda size: _share_rule(size, width)[1], width)
        sizes, size_of = np.unique(sample.eligible_others + 1, return_inverse=True)
        shares = (_share_rule(size, width)[0] for size in sizes.tolist())
        self._terms = self._spline(np.array([np.pad(own, (0, width - len(own))) for own in shares]))[size_of]

    def _derivatives(self, level: Array, slopes: Array, own: int) -> tuple[Array, Array]:
        p = expit(level[:, None] + np.tensordot(self._terms, slopes, 1))[..., None]
        found = self._mass[own] @ ((p - p**2) * np.concatenate([np.ones(p.shape), self._terms], axis=2))
        return found[..., 0], found[..., 1:]

    def _average(self, level: Array, slopes: Array, own: int) -> Array:
        return (self._mass[own] @ expit(level[:, None] + np.tensordot(self._terms, slopes, 1))[..., None])[..., 0]


@functools.lru_cache(maxsize=256)
def _share_rule(size: int, points: int) -> tuple[Array, Array]:
    """Values of S (q,), and the matrix (size, q) that spreads each possible count of neighbours over them."""
    shares = np.arange(size) / max(size - 1, 1)
    if size <= points:
        return shares, np.eye(size)
    nodes, vander = np.polynomial.chebyshev.chebpts2(points), np.polynomial.chebyshev.chebvander
    return (nodes + 1) / 2, vander(2 * shares - 1, points - 1) @ np.linalg.inv(vander(nodes, points - 1))
