"""The logistic propensity model with a random intercept."""

from typing import NamedTuple

import numpy as np

from studyrunner.numerics import Optimum, maximize, maximize_together
from studyrunner.plugin import Array, Sample, require, warn

from .._mixed_logit import COEFFICIENTS, SD
from .._mixed_logit.integrand import LARGEST_HERMITE_SD
from .._mixed_logit.random_intercept import Derivatives, RandomIntercept
from .._mixed_logit.resampled_laplace import ResampledLaplace
from .._thresholds import LARGEST_FITTED_SD
from ._advice import OFFERED, TRIAL, WHOLE_CLUSTERS
from ._logit_model import LogitModel

# A step's squared length in standard errors, within which derivatives, and within which values, need no new integral.
_NEGLIGIBLE, _LAST_STEP = 1e-12, 1e-8
# Fitting resamples together pays for many of them, and for small data.
_FEWEST_TOGETHER, _MOST_CELLS_TOGETHER = 16, 3_000_000


class _Evaluation(NamedTuple):
    parameters: Array
    counts: Array
    derivatives: Derivatives

    def log_likelihood_near(self, parameters: Array, reach: float) -> Array | None:
        """To first order; or None if the step's squared length, as it is or in standard errors, is past the reach."""
        step, known = parameters - self.parameters, self.derivatives
        is_near = np.abs(step) @ np.abs(known.information) @ np.abs(step) < reach and step @ step < reach
        return known.log_likelihood + known.score @ step if is_near else None


class MixedLogitModel(LogitModel):
    """Adds sd as the last parameter. `points` changes only the fit; everything else is integrated accurately."""

    #: Whether a poor fit should suggest that treatment came about by some other design.
    suggests_designs = True

    def __init__(
        self,
        sample: Sample,
        formula: str | None,
        penalty: float,
        points: int | None,
        fitted_clusters: float | None = None,
    ) -> None:
        super().__init__(sample, formula, penalty, fitted_clusters)
        self.start = np.append(self.start, 0.5)
        self.points = points
        self._likelihood = RandomIntercept(sample.clusters, sample.treatment, self.matrix)
        self._fitted: Array | None = None
        self._refitted: Array | None = None
        self._at_fit: Derivatives | None = None
        self._latest: _Evaluation | None = None
        # What `anticipate` found: fits or starts by their counts, and log f by the parameters.
        self._optima: dict[bytes, Optimum] = {}
        self._starts: dict[bytes, Array] = {}
        self._log_propensities: dict[bytes, Array] = {}

    def split(self, parameters: Array) -> tuple[Array, float]:
        return self.matrix @ parameters[COEFFICIENTS], float(parameters[SD])

    def _accurate(self, parameters: Array, counts: Array) -> Derivatives:
        """Remembered, since the summary and the variance ask for what a fit last found, a negligible step away."""
        if self._latest is not None and np.array_equal(counts, self._latest.counts):
            near = self._latest.log_likelihood_near(parameters, _NEGLIGIBLE)
            if near is not None:
                return self._latest.derivatives._replace(log_likelihood=near)
        return self._derivatives(parameters, counts, None)

    def _derivatives(self, parameters: Array, counts: Array, points: int | None) -> Derivatives:
        derivatives = self._likelihood.derivatives(parameters, counts, points)
        if points is None:
            self._latest = _Evaluation(parameters.copy(), counts.copy(), derivatives)
        return derivatives

    def log_propensity(self, parameters: Array) -> Array:
        # At the fit, the derivatives will be wanted too.
        if self._fitted is not None and np.array_equal(parameters, self._fitted):
            self._at_fit = self._accurate(parameters, np.ones(len(self.sample.clusters)))
            return self._at_fit.log_likelihood
        known = self._log_propensities.get(parameters.tobytes())
        if known is None and parameters is self._refitted and self._latest is not None:
            known = self._latest.log_likelihood_near(parameters, _LAST_STEP)
        return super().log_propensity(parameters) if known is None else known

    def gradient(self, parameters: Array) -> Array:
        score = self._accurate(parameters, np.ones(len(self.sample.clusters))).score.copy()
        if parameters[SD] == 0:
            score[:, SD] = 0  # exactly, so that the variance drops it and does not regress on rounding error
        return score

    def information(self, parameters: Array, counts: Array) -> Array:
        return self._accurate(parameters, counts).information + counts.sum() * self._precision(len(parameters))

    def fit_among(self, counts: Array) -> Array:
        coverage = self.sample.coverage[counts > 0]
        alone = "Each unit is its own cluster. If that is meant, use propensity=logit."
        require(
            np.any((coverage > 0) & (coverage < 1)),
            "No cluster has both treated and untreated units, so the random intercept's sd cannot be estimated "
            "and spillover cannot be told from the direct effect. Check the clusters. "
            + (alone if self.sample.clusters.sizes.max() == 1 else f"They were treated whole. {WHOLE_CLUSTERS}"),
        )
        start = np.append(super().fit_among(counts), 0.5)
        if self.points != 1:  # the Laplace approximation gets close at a fraction of the cost
            rough = self._maximize(start, counts, 1, tolerance=1.0)
            start = rough.parameters if rough.converged and rough.parameters[SD] < 3 else start
        self._fitted = parameters = self._converged(self._maximize(start, counts, self.points))
        if parameters[SD] == 0:
            self.warn_of_no_sd()
        return parameters

    def warn_of_no_sd(self) -> None:
        warn(
            "The random intercept's sd is estimated as 0, so the fit equals propensity=logit "
            f"and the score for sd is dropped from the variance.{f' {TRIAL}' if self.suggests_designs else ''}"
        )

    def refit(self, parameters: Array, counts: Array) -> Array:
        key = parameters.tobytes() + counts.tobytes()
        if (optimum := self._optima.get(key)) is None:
            start = self._starts[key] if key in self._starts else self._predicted(parameters, counts)
            optimum = self._maximize(start, counts, self.points)
        self._refitted = self._resampled(optimum, counts)
        return self._refitted

    def _predicted(self, parameters: Array, counts: Array) -> Array:
        """One Newton step from the fit, by its own derivatives, if the resample is within a standard error of it."""
        if self._at_fit is None or parameters is not self._fitted or parameters[SD] < 0.2:
            return parameters
        pull = (counts - 1) @ self._at_fit.score
        step = np.linalg.lstsq(self._at_fit.information + counts.sum() * self._precision(len(pull)), pull)[0]
        return parameters + step if 0 < pull @ step < 1 and abs(step[SD]) < parameters[SD] / 2 else parameters

    def anticipate(self, parameters: Array, counts: Array) -> None:
        """The Laplace fits are the answers if that is the model, and else say how far to move each start."""
        units, size = self.matrix.shape
        if len(counts) < _FEWEST_TOGETHER or units * max(size**2, 600) > _MOST_CELLS_TOGETHER:
            return
        keys = [parameters.tobytes() + resample.tobytes() for resample in counts]
        counts = np.vstack([counts, counts.any(axis=0)])  # the last stands for the whole sample
        likelihood = ResampledLaplace(self.sample.clusters, self.sample.treatment, self.matrix, counts)
        *optima, whole = self._maximize_together(likelihood, parameters, counts.sum(axis=1))
        fits = np.array([optimum.parameters for optimum in optima])
        usable = np.flatnonzero([optimum.converged for optimum in optima] & (fits[:, SD] < LARGEST_HERMITE_SD))
        if self.points == 1:
            usable = usable[np.argsort(fits[usable, SD])]
            self._optima = {keys[k]: optima[k] for k in usable}
            logs = likelihood.log_marginals(usable, fits[usable])
            self._log_propensities = {fits[k].tobytes(): log_f for k, log_f in zip(usable, logs, strict=True)}
        elif whole.converged:
            self._starts = {keys[k]: fits[k] + (parameters - whole.parameters) for k in usable if fits[k, SD] < 3}

    def _maximize_together(self, likelihood: ResampledLaplace, start: Array, totals: Array) -> list[Optimum]:
        """The Laplace fits of B resamples, which hold `totals` (B,) clusters."""
        precision = self._precision(len(start))

        def objective(which: Array, x: Array) -> tuple[Array, Array, Array]:
            inside = np.abs(x[:, SD]) <= 2 * LARGEST_FITTED_SD
            value, score, information = likelihood.derivatives(which, np.where(inside[:, None], x, start))
            if precision.any():
                pull = totals[which, None] * x @ precision
                value -= (pull * x).sum(axis=1) / 2
                score -= pull
                information += totals[which, None, None] * precision
            return np.where(inside, value, -np.inf), score, information

        starts = np.tile(_off_zero(start), (len(totals), 1))
        return [_with_positive_sd(optimum) for optimum in maximize_together(objective, starts)]

    def _maximize(self, start: Array, counts: Array, points: int | None, tolerance: float = 1e-8) -> Optimum:
        precision = counts.sum() * self._precision(len(start))

        def objective(parameters: Array) -> tuple[float, Array, Array]:
            if abs(parameters[SD]) > 2 * LARGEST_FITTED_SD:
                return -np.inf, parameters, parameters
            values, scores, information = self._derivatives(parameters, counts, points)
            pull = precision @ parameters
            return float(counts @ values - pull @ parameters / 2), counts @ scores - pull, information + precision

        return _with_positive_sd(maximize(objective, _off_zero(start), tolerance))

    def _converged(self, optimum: Optimum) -> Array:
        require(
            optimum.parameters[SD] < LARGEST_FITTED_SD,
            f"The random intercept's sd grows past {LARGEST_FITTED_SD:g}: treatment hardly varies within clusters, "
            "or the covariates separate it there. Check the clusters, or use fewer covariates."
            + (f" {OFFERED} {TRIAL}" if self.suggests_designs else ""),
        )
        return super()._converged(optimum)


def _off_zero(start: Array) -> Array:
    """sd = 0 is always stationary, so a search must not start there."""
    return np.append(start[COEFFICIENTS], max(start[SD], 0.1))


def _with_positive_sd(optimum: Optimum) -> Optimum:
    sd = abs(optimum.parameters[SD])
    optimum.parameters[SD] = sd if sd > 1e-3 else 0.0
    return optimum
