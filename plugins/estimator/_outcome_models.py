"""Regressions of the outcome on own treatment A, the share S of others treated, A·S and covariates."""

import functools
from abc import ABC, abstractmethod

import numpy as np

from studyrunner.numerics import expit
from studyrunner.plugin import Array, Covariates, Sample, Weights, require, warn

from .._exposure_regression import ExposureDesign
from .._logistic_regression import fit_logistic, logistic_information, separating_terms

_MOST_CELLS = 300_000_000


class OutcomeModel(ABC):
    """Fitted to the target's observed outcomes. The coefficients are those of the whitened columns."""

    def __init__(self, sample: Sample, covariates: Covariates, weights: Weights) -> None:
        self.sample, self._weights, self.counterfactual = sample, weights, weights.counterfactual
        own, share = sample.treatment, sample.share_of_others
        require(
            np.ptp(share) > 0,
            "The share of neighbours treated is the same for every unit, so the outcome model cannot estimate "
            "spillover. Check the clusters, or use estimator=hajek.",
        )
        self._exposure = np.column_stack([own, share, own * share])
        exposure = Covariates(self._exposure, ("own treatment", "share of others treated", "their interaction"))
        self._fitted = sample.outcome_weight > 0
        #: Each unit's weight in the fit, (n,).
        self.weight = sample.outcome_weight / sample.outcome_weight[self._fitted].mean()
        self.design = ExposureDesign(sample, exposure, covariates, self._fitted, "outcome model")
        self.matrix = self.design.matrix
        self.coefficients = self.fit(self.weight)

    @abstractmethod
    def fit(self, weight: Array, start: Array | None = None) -> Array:
        """The coefficients with a weight (n,) for each unit. `start` is given for a resample."""

    @abstractmethod
    def predict(self, coefficients: Array) -> Array:
        """Fitted values, (n,)."""

    @abstractmethod
    def information(self, coefficients: Array) -> Array:
        """Minus the derivative of Xᵀ·weight·(Y − fitted), (p, p)."""

    @abstractmethod
    def _average(self, level: Array, slope: float, own: int) -> Array:
        """The mean of the model at level (n,) + slope·S over the allocation given own treatment, (n, K)."""

    def cluster_means(self, coefficients: Array) -> Array:
        """The model's mean outcome under the allocation in each cluster, (N, 3, K)."""
        effects = self.design.to_exposure @ coefficients
        base = self.matrix @ coefficients - self._exposure @ effects
        untreated, treated = (self._average(base + a * effects[0], effects[1] + a * effects[2], a) for a in (0, 1))
        marginal = untreated + self.counterfactual.probability * (treated - untreated)
        return np.stack([self._weights.target_means(values) for values in (untreated, treated, marginal)], axis=1)


class LinearOutcome(OutcomeModel):
    def __init__(self, sample: Sample, covariates: Covariates, weights: Weights) -> None:
        super().__init__(sample, covariates, weights)
        self._share = self.counterfactual.neighbour_share()

    def fit(self, weight: Array, start: Array | None = None) -> Array:
        # Solved as a correction, so that a coefficient that a resample cannot estimate keeps its value.
        if start is None:
            start = np.append(self.sample.counted_outcomes.mean(), np.zeros(self.matrix.shape[1] - 1))
        weighted = self.matrix.T * weight
        residual = self.sample.outcome - self.matrix @ start
        step, _, rank, _ = np.linalg.lstsq(weighted @ self.matrix, weighted @ residual, rcond=1e-12)
        if rank < len(start):
            warn("lost the variation in a term of the outcome model, which kept its full-sample coefficient")
        return start + step

    def predict(self, coefficients: Array) -> Array:
        return self.matrix @ coefficients

    def information(self, coefficients: Array) -> Array:
        return (self.matrix.T * self.weight) @ self.matrix

    def _average(self, level: Array, slope: float, own: int) -> Array:
        return level[:, None] + slope * self._share[own]


class LogisticOutcome(OutcomeModel):
    """Averages over the whole distribution of S, held as masses on a few values of S for each unit.

    Those are the possible values in a small cluster. In a larger one they are Chebyshev points, and the
    masses give the exact mean of the polynomial that interpolates the model there. A steeper model gets more
    points, which keeps the error near 1e-6.
    """

    def __init__(self, sample: Sample, covariates: Covariates, weights: Weights) -> None:
        super().__init__(sample, covariates, weights)
        counterfactual = self.counterfactual
        slope = np.abs(np.cumsum(self.design.to_exposure[1:] @ self.coefficients)).max()
        n, width = len(self.matrix), int(min(sample.eligible_others.max() + 1, 10 + 2.5 * slope))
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

    def fit(self, weight: Array, start: Array | None = None) -> Array:
        first = np.zeros(self.matrix.shape[1]) if start is None else start
        optimum = fit_logistic(self.matrix, self.sample.outcome, weight, first)
        require(optimum.converged, "The outcome model did not converge. Try estimator.family=linear.")
        if terms := ", ".join(separating_terms(self.design.basis, optimum, weight[self._fitted] > 0)):
            warn(
                f"In the outcome model, {terms} predicts some outcomes perfectly. Consider estimator.family=linear."
                if start is None
                else f"had an outcome model separated by {terms} and used its limiting predictions"
            )
        if optimum.flat.size and start is not None:
            warn("lost the variation in a term of the outcome model, which kept its full-sample coefficient")
        return optimum.parameters

    def predict(self, coefficients: Array) -> Array:
        return expit(self.matrix @ coefficients)

    def information(self, coefficients: Array) -> Array:
        return logistic_information(self.matrix, self.predict(coefficients), self.weight)

    def _average(self, level: Array, slope: float, own: int) -> Array:
        return (self._mass[own] @ expit(level[:, None] + slope * self._nodes)[..., None])[..., 0]


def _share_rule(size: int, points: int) -> tuple[Array, Array]:
    """Values of S (q,), and the matrix (size, q) that spreads each possible count of neighbours over them."""
    shares = np.arange(size) / max(size - 1, 1)
    if size <= points:
        return shares, np.eye(size)
    nodes, vander = np.polynomial.chebyshev.chebpts2(points), np.polynomial.chebyshev.chebvander
    return (nodes + 1) / 2, vander(2 * shares - 1, points - 1) @ np.linalg.inv(vander(nodes, points - 1))
