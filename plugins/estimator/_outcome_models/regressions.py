"""Linear, logistic and log-linear regressions of a target's observed outcomes."""

import copy
import dataclasses
from abc import ABC, abstractmethod
from collections.abc import Mapping
from typing import ClassVar

import numpy as np

from studyrunner.numerics import Optimum
from studyrunner.plugin import Array, Covariates, Groups, Sample, require, warn

from ..._regression.exposure import ExposureDesign
from ..._regression.glm import LOG, LOGIT, Link, fit_glm, separating_terms
from ..._regression.leverage import leverage

_TERMS_OF_A_STEP = 3
_LOST_A_TERM = "lost the variation in a term of the outcome model, which kept its full-sample coefficient"


class Regression(ABC):
    """On some terms of exposure and the covariates. The coefficients are those of the whitened columns."""

    #: Whether some coefficient is infinite.
    separated = False
    family: str

    def __init__(
        self,
        sample: Sample,
        exposure: Covariates,
        covariates: Covariates,
        weight: Array,
        design_terms: Mapping[str, Array],
    ) -> None:
        """`weight` (n,) is positive for the target's responders, and 0 for the rest."""
        self.sample = sample
        self._exposure = exposure.values
        self._fitted = sample.outcome_weight > 0
        #: Each unit's weight in the fit, (n,).
        self.weight = self._scaled(weight)
        self.design = ExposureDesign(sample, exposure, covariates, self._fitted, "outcome model", design_terms)
        self.matrix = self.design.matrix
        self.coefficients = self.fit(self.weight)

    def _scaled(self, weight: Array) -> Array:
        return weight / weight[self._fitted].mean()

    @abstractmethod
    def fit(self, weight: Array, start: Array | None = None, quiet: bool = False) -> Array:
        """The coefficients with a weight (n,) for each unit. `start` is given for a resample."""

    @abstractmethod
    def mean(self, linear: Array) -> Array:
        """The mean outcome at values of the linear predictor."""

    @abstractmethod
    def slope(self, coefficients: Array) -> Array | float:
        """The derivative of each unit's fitted mean in its linear predictor, (n,)."""

    @abstractmethod
    def leverage(self) -> Array:
        """Each cluster's, (N,)."""

    def of(self, outcome: Array) -> "Regression":
        """The same regression for another outcome (n,)."""
        other = copy.copy(self)
        other.sample = dataclasses.replace(self.sample, outcome=outcome)
        other.coefficients = other.fit(self.weight)
        return other

    def weighted(self, weight: Array) -> "Regression":
        """The same regression with other weights (n,). It warns of nothing that the first fit did not."""
        if np.array_equal(scaled := self._scaled(weight), self.weight):
            return self
        other = copy.copy(self)
        other.weight = scaled
        other.coefficients = other.fit(scaled, self.coefficients, quiet=True)
        return other

    def residuals(self, coefficients: Array) -> Array:
        return self.sample.outcome - self.mean(self.matrix @ coefficients)

    def information(self, coefficients: Array) -> Array:
        """Minus the derivative of Xᵀ·weight·(Y − fitted), (P, P)."""
        return (self.matrix.T * (self.weight * self.slope(coefficients))) @ self.matrix

    def steps_without(self, groups: Groups) -> Array:
        """About how the coefficients move when each group is left out, (G, P), with the information that it takes."""
        clusters, curvature = self.sample.clusters, self.weight * self.slope(self.coefficients)
        inverse = np.linalg.pinv(self.information(self.coefficients), hermitian=True)
        steps = first = -groups.sum(self.influence())
        for _ in range(_TERMS_OF_A_STEP - 1):  # of the series for the inverse of the remaining information
            moved = np.einsum("jp,jp->j", self.matrix, clusters.expand(groups.expand(steps)))
            steps = first + groups.sum(clusters.sum(self.matrix * (curvature * moved)[:, None])) @ inverse
        return steps

    def covariate_slopes(self) -> Array:
        """The derivative of each unit's fitted mean in the coefficients, (n, P), but for the terms of exposure."""
        columns = self.matrix - self._exposure @ self.design.to_exposure
        return columns * np.reshape(self.slope(self.coefficients), (-1, 1))

    def influence(self) -> Array:
        """The derivative of the coefficients in each cluster's count, (N, P)."""
        return self.sample.clusters.sum(self.unit_influence())

    def unit_influence(self) -> Array:
        """The same in each unit's weight, (n, P)."""
        scores = self.matrix * (self.weight * self.residuals(self.coefficients))[:, None]
        return scores @ np.linalg.pinv(self.information(self.coefficients), hermitian=True)

    def difference_step(self, coefficients: Array) -> float:
        """A step for numerical derivatives in the coefficients, on the scale of the residuals."""
        return 1e-4 * (self.residuals(coefficients)[self.weight > 0].std() or 1)

    def split(self, coefficients: Array) -> tuple[Array, Array]:
        """The linear predictor (n,) with every term of exposure at 0, and those terms' slopes."""
        slopes = self.design.to_exposure @ coefficients
        return self.matrix @ coefficients - self._exposure @ slopes, slopes


class LinearRegression(Regression):
    family = "linear"

    def fit(self, weight: Array, start: Array | None = None, quiet: bool = False) -> Array:
        # Solved as a correction, so that a coefficient that a resample cannot estimate keeps its value.
        if start is None:
            start = np.append(self.sample.counted_outcomes.mean(), np.zeros(self.matrix.shape[1] - 1))
        weighted = self.matrix.T * weight
        step, _, rank, _ = np.linalg.lstsq(weighted @ self.matrix, weighted @ self.residuals(start), rcond=1e-12)
        if rank < len(start) and not quiet:
            warn(_LOST_A_TERM)
        return start + step

    def mean(self, linear: Array) -> Array:
        return linear

    def slope(self, coefficients: Array) -> float:
        return 1.0

    def leverage(self) -> Array:
        return leverage(self.sample.clusters, self.matrix, self.weight)


class CurvedRegression(Regression):
    link: ClassVar[Link]

    @abstractmethod
    def _maximize(self, weight: Array, start: Array | None) -> Optimum: ...

    def fit(self, weight: Array, start: Array | None = None, quiet: bool = False) -> Array:
        optimum = self._maximize(weight, start)
        require(optimum.converged, "The outcome model did not converge. Try estimator.family=linear.")
        if quiet:
            return optimum.parameters
        separating = separating_terms(self.design.basis, optimum, weight[self._fitted] > 0)
        if start is None:
            self.separated = bool(separating)
        if self._is_certain_given_treatment():  # as uptake often is. The limiting predictions are then right.
            separating = [term for term in separating if term in self.design.covariate_terms]
        if terms := ", ".join(separating):
            warn(
                f"In the outcome model, {terms} predicts some outcomes perfectly. Consider estimator.family=linear."
                if start is None
                else f"had an outcome model separated by {terms} and used its limiting predictions"
            )
        if optimum.flat.size and start is not None:
            warn(_LOST_A_TERM)
        return optimum.parameters

    def _is_certain_given_treatment(self) -> bool:
        """Whether all the untreated have one outcome, or all the treated."""
        outcome = self.sample.outcome[self._fitted]
        treated = self.sample.treatment[self._fitted] > 0
        return any(len(np.unique(outcome[group])) == 1 for group in (treated, ~treated))

    def mean(self, linear: Array) -> Array:
        return self.link.mean(linear)

    def slope(self, coefficients: Array) -> Array:
        return self.link.variance(self.mean(self.matrix @ coefficients))


class LogisticRegression(CurvedRegression):
    family = "logistic"
    link = LOGIT

    def _maximize(self, weight: Array, start: Array | None) -> Optimum:
        first = np.zeros(self.matrix.shape[1]) if start is None else start
        return fit_glm(LOGIT, self.matrix, self.sample.outcome, weight, first)

    def leverage(self) -> Array:
        curvature, residual = self.slope(self.coefficients), self.residuals(self.coefficients)
        return leverage(self.sample.clusters, self.matrix, self.weight * curvature, self.weight * residual)


class LogLinearRegression(CurvedRegression):
    """Quasi-Poisson. Weights are divided by the outcome's mean or its dispersion, so that its unit plays no part."""

    family = "log-linear (quasi-Poisson)"
    link = LOG

    def _maximize(self, weight: Array, start: Array | None) -> Optimum:
        level = self.sample.counted_outcomes.mean()
        first = np.append(np.log(level), np.zeros(self.matrix.shape[1] - 1)) if start is None else start
        return fit_glm(LOG, self.matrix, self.sample.outcome, weight / level, first)

    def difference_step(self, coefficients: Array) -> float:
        return 1e-4

    def leverage(self) -> Array:
        curvature, residual = self.slope(self.coefficients), self.residuals(self.coefficients)
        weight = self.weight * (self.weight @ curvature) / max(self.weight @ residual**2, 1e-300)
        return leverage(self.sample.clusters, self.matrix, weight * curvature, weight * residual)
