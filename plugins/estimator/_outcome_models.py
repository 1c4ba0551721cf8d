"""An outcome regression, and its mean under an allocation."""

import functools
from abc import ABC, abstractmethod

import numpy as np

from studyrunner.numerics import expit
from studyrunner.plugin import Array, Covariates, Sample, Weights, require

from ._regressions import LinearRegression, LogisticRegression, Regression

_MOST_CELLS = 300_000_000


class OutcomeModel(ABC):
    regression: Regression

    @abstractmethod
    def unit_means(self, coefficients: Array) -> list[Array]:
        """Each unit's mean outcome under the allocation, (n, K): untreated, treated and marginal."""

    def weighted_residuals(self, coefficients: Array, weights: Weights) -> Array:
        """(N, 3, K)"""
        return weights.cluster_means(self.regression.residuals(coefficients))


def outcome_model(sample: Sample, covariates: Covariates, weights: Weights, logistic: bool) -> OutcomeModel:
    if weights.counterfactual.arms is not None:
        return ArmOutcome(sample, covariates, weights, LogisticRegression if logistic else LinearRegression)
    return (LogisticOutcome if logistic else LinearOutcome)(sample, covariates, weights)


class ArmOutcome(OutcomeModel):
    """A trial's: a level for each treatment in each arm, and the covariates.

    A unit's residual is from the very prediction that enters the mean. So the estimate is the arm's own, adjusted
    for covariates, whatever share the arm in fact treated.
    """

    def __init__(self, sample: Sample, covariates: Covariates, weights: Weights, family: type[Regression]) -> None:
        arms, self._alpha = weights.counterfactual.arms, weights.counterfactual.alpha
        assert arms is not None
        levels = np.unique(arms[~np.isnan(arms)])
        self._own_arm = np.abs(arms[:, None] - levels) < 1e-9
        self._levels, self._column = levels, np.abs(self._alpha[:, None] - levels).argmin(axis=1)
        self._eligible = np.ones(len(arms)) if sample.eligible is None else sample.eligible
        cells = np.hstack([self._own_arm, self._own_arm * sample.treatment[:, None]])
        names = tuple(f"{term}the arm {level:g}" for term in ("", "treatment in ") for level in levels)
        self.regression = family(sample, Covariates(cells, names), covariates)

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
    """On own treatment A, the share S of others treated, A·S and the covariates."""

    family: type[Regression]

    def __init__(self, sample: Sample, covariates: Covariates, weights: Weights) -> None:
        self.counterfactual = weights.counterfactual
        own, share = sample.treatment, sample.share_of_others
        require(
            np.ptp(share) > 0,
            "The share of neighbours treated is the same for every unit, so the outcome model cannot estimate "
            "spillover. Check the clusters, or use estimator=hajek.",
        )
        terms = ("own treatment", "share of others treated", "their interaction")
        self.regression = self.family(sample, Covariates(np.column_stack([own, share, own * share]), terms), covariates)

    @abstractmethod
    def _average(self, level: Array, slope: float, own: int) -> Array:
        """The mean of the model at level (n,) + slope·S over the allocation given own treatment, (n, K)."""

    def unit_means(self, coefficients: Array) -> list[Array]:
        base, effects = self.regression.split(coefficients)
        untreated, treated = (self._average(base + a * effects[0], effects[1] + a * effects[2], a) for a in (0, 1))
        return [untreated, treated, untreated + self.counterfactual.probability * (treated - untreated)]


class LinearOutcome(_ShareOutcome):
    family = LinearRegression

    def __init__(self, sample: Sample, covariates: Covariates, weights: Weights) -> None:
        super().__init__(sample, covariates, weights)
        self._share = self.counterfactual.neighbour_share()

    def _average(self, level: Array, slope: float, own: int) -> Array:
        return level[:, None] + slope * self._share[own]


class LogisticOutcome(_ShareOutcome):
    """Averages over the whole distribution of S, held as masses on a few values of S for each unit.

    Those are the possible values in a small cluster. In a larger one they are Chebyshev points, and the
    masses give the exact mean of the polynomial that interpolates the model there. A steeper model gets more
    points, which keeps the error near 1e-6.
    """

    family = LogisticRegression

    def __init__(self, sample: Sample, covariates: Covariates, weights: Weights) -> None:
        super().__init__(sample, covariates, weights)
        counterfactual = self.counterfactual
        slope = np.abs(np.cumsum(self.regression.split(self.regression.coefficients)[1][1:])).max()
        n, width = len(sample.outcome), int(min(sample.eligible_others.max() + 1, 10 + 2.5 * slope))
        require(
            2 * n * len(counterfactual.alpha) * width <= _MOST_CELLS,
            f"A logistic outcome model for {n:,} units at {len(counterfactual.alpha)} values of alpha is over "
            "the memory limit. Lower alpha.points, or set estimator.family=linear.",
        )
        self._nodes = np.zeros((n, width))
        self._mass = np.zeros((2, n, len(counterfactual.alpha), width))
        rule = functools.cache(_share_rule)

        def store(units: Array, k: int, distribution: Array) -> None:
            nodes, interpolation = rule(distribution.shape[-1], width)
            self._nodes[units, : len(nodes)] = nodes
            self._mass[:, units, k, : len(nodes)] = distribution @ interpolation

        counterfactual.neighbour_counts(store)

    def _average(self, level: Array, slope: float, own: int) -> Array:
        return (self._mass[own] @ expit(level[:, None] + slope * self._nodes)[..., None])[..., 0]


def _share_rule(size: int, points: int) -> tuple[Array, Array]:
    """Values of S (q,), and the matrix (size, q) that spreads each possible count of neighbours over them."""
    shares = np.arange(size) / max(size - 1, 1)
    if size <= points:
        return shares, np.eye(size)
    nodes, vander = np.polynomial.chebyshev.chebpts2(points), np.polynomial.chebyshev.chebvander
    return (nodes + 1) / 2, vander(2 * shares - 1, points - 1) @ np.linalg.inv(vander(nodes, points - 1))
