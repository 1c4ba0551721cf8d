"""Score tests of further columns in a regression, whose errors may share a random intercept within each cluster."""

from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.special import chdtrc

from studyrunner.numerics import independent_columns
from studyrunner.plugin import Array, Sample

from .._regression.glm import LOG, Link, fit_glm

#: A column adds nothing if the regression leaves less than this share of its variance.
_SPANNED = 1e-9


class Regression(NamedTuple):
    """Of a response (n,) on the columns `held` (n, p), among the units with a positive weight (n,)."""

    response: Array
    held: Array
    weight: Array
    link: Link | None  # None for least squares


class Screen:
    """For the columns `offered` (n, c). They are known by their positions."""

    def __init__(self, sample: Sample, regression: Regression, offered: Array) -> None:
        rows = np.flatnonzero(regression.weight > 0)
        self._link, self._response, self._weight = regression.link, regression.response[rows], regression.weight[rows]
        self._held, self._offered = _standardised(regression.held, rows), _standardised(offered, rows)
        sizes = np.bincount(sample.clusters.of_unit[rows])
        self._bounds = np.append(0, np.cumsum(sizes[sizes > 0]))
        level = np.average(self._response, weights=self._weight)
        self._linear = np.full(len(rows), np.log(level) if self._link is LOG and level > 0 else 0.0)
        self._fit()

    def hold(self, positions: Array) -> None:
        """Add these columns to the regression."""
        if len(positions):
            self._held = np.hstack([self._held, self._offered[:, positions]])
            self._fit()

    def _totals(self, values: Array, weight: Array) -> Array:
        """Each cluster's total of values (m, ...) times a weight (m,)."""
        summing = sparse.csr_array((weight, np.arange(len(weight)), self._bounds))
        if values.ndim == 1 or not values.size:
            return summing @ values
        return np.array([summing @ column for column in values.T]).T  # which, unlike one product, copies no column

    def _fit(self) -> None:
        matrix = np.column_stack([np.ones(len(self._held)), self._held[:, independent_columns(self._held)]])
        axes = _orthonormal(matrix, self._weight)
        if self._link is None:
            self.fitted, curvature = axes @ (self._weight * self._response @ axes), self._weight
        else:
            start = self._weight * self._linear @ axes
            self._linear = axes @ fit_glm(self._link, axes, self._response, self._weight, start).parameters
            self.fitted = self._link.mean(self._linear)
            curvature = self._weight * self._link.variance(self.fitted)
            curvature += 1e-10 * curvature.mean()  # under separation, some direction would have none
            axes = _orthonormal(axes, curvature)
        residual = self._weight * (self._response - self.fitted)
        self._curvature, self._scores = curvature, residual @ self._offered
        self._lengths = np.einsum("jc,jc,j->c", self._offered, self._offered, curvature)
        self._slopes = (axes.T * curvature) @ self._offered
        of_axes = self._totals(axes, curvature)
        self._by_cluster = self._totals(self._offered, curvature) - of_axes @ self._slopes
        self._own, self._shared = self._variances(residual, of_axes)

    def _variances(self, residual: Array, of_axes: Array) -> tuple[float, float]:
        """Of a unit's own error and of its cluster's intercept, by the method of moments; 0 if the fit is perfect."""
        curvature, total = self._curvature, residual @ residual
        centred = self._weight * (self._response - np.average(self._response, weights=self._weight))
        if total <= 1e-12 * (centred @ centred) or not np.ptp(self._response):
            return 0.0, 0.0
        ones = np.ones(len(residual))
        sums, sizes = self._totals(residual, ones), self._totals(curvature, ones)
        # The degrees of freedom that the fit took from the clusters: about 1 for a column that is constant in them.
        spent = np.minimum(np.sum(of_axes**2, axis=0) * sizes.sum() / (sizes @ sizes), 1)[1:].sum() + 1
        between = sums @ sums * len(sums) / max(len(sums) - spent, 1)
        squares = curvature @ curvature
        pairs = sizes @ sizes - squares
        shared = np.clip((between - total) / pairs, 0, total / squares) if len(sums) < len(residual) else 0.0
        return (total - shared * squares) / curvature.sum(), shared

    def p_value(self, positions: Array) -> float:
        """Of these columns together. It is 1 if they add nothing, or if nothing is left to explain."""
        slopes, by_cluster = self._slopes[:, positions], self._by_cluster[:, positions]
        if len(positions) == 1:  # as most are, which needs no matrix
            left = self._lengths[positions[0]] - np.sum(slopes**2)
            variance = self._own * left + self._shared * np.sum(by_cluster**2)
            is_new = left > _SPANNED * self._lengths[positions[0]] and variance > 0
            return float(chdtrc(1, self._scores[positions[0]] ** 2 / variance)) if is_new else 1.0
        columns = self._offered[:, positions]
        by_unit = (columns.T * self._curvature) @ columns - slopes.T @ slopes
        lengths, axes = np.linalg.eigh(by_unit)
        if not (axes := axes[:, lengths > _SPANNED * self._curvature.sum()]).size:
            return 1.0
        variance = axes.T @ (self._own * by_unit + self._shared * by_cluster.T @ by_cluster) @ axes
        score = self._scores[positions] @ axes
        return float(chdtrc(len(score), score @ np.linalg.lstsq(variance, score)[0]))


def _standardised(values: Array, rows: Array) -> Array:
    """Those rows of the columns, with mean 0 and sd 1, or all 0 if they vary only by rounding."""
    found = np.empty((len(rows), values.shape[1]), order="F")
    for column, given in zip(found.T, values.T, strict=True):  # one at a time, since together they are large
        column[:] = given[rows]
        column -= (centre := column.mean())
        spread = np.sqrt(column @ column / len(column))
        column /= spread if spread > 1e-13 * abs(centre) else np.inf
    return found


def _orthonormal(matrix: Array, weight: Array) -> Array:
    """Gram and Schmidt's columns, for the inner product with that weight."""
    return matrix @ np.linalg.inv(np.linalg.cholesky((matrix.T * weight) @ matrix)).T
