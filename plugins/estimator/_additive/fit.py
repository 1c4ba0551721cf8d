"""One target's slopes by weighted least squares, with their error summed by source.

Write Z for the regressors less their projection on the controls, and H = ZᵀZ. The slopes' error is H⁻¹ times a sum
with one part for each source, and H has one part for each too.
"""

from functools import cached_property

import numpy as np
from scipy import sparse
from scipy.special import ndtr, ndtri, stdtridf

from studyrunner.plugin import Array, StudyError

from ..._thresholds import LEFT_BY_STRATA
from .regressors import Regressors

#: A column that others explain to within this share of its variance adds nothing to them.
_NEGLIGIBLE = 1e-9
#: Leaving a source out takes at most this share of H with it.
_MOST_LEVERAGE = 0.8


class Projection:
    """Least squares on a constant and on controls (n, q) that may repeat each other, with weights that sum to 1.

    With `strata`, a number for each unit (n,), each of those has its own constant.
    """

    def __init__(self, controls: Array, weights: Array, strata: Array | None = None) -> None:
        self._weights, self.strata = weights, strata
        means = weights @ controls
        self._centred = self._less_constants(controls)
        gram = (self._centred.T * weights) @ self._centred
        variances = np.diag(gram)
        scale = 1 / np.sqrt(np.where(variances > 1e-18 * means**2, variances, np.inf))
        values, vectors = np.linalg.eigh(gram * np.outer(scale, scale))
        roots = (scale[:, None] * vectors)[:, values > _NEGLIGIBLE] / np.sqrt(values[values > _NEGLIGIBLE])
        constants = 1 if strata is None else int(np.count_nonzero(np.bincount(strata, weights)))
        self._inverse, self.rank = roots @ roots.T, constants + roots.shape[1]

    def _less_constants(self, values: Array) -> Array:
        if self.strata is None:
            return values - self._weights @ values
        shares = self._weights / np.maximum(np.bincount(self.strata, self._weights), 1e-300)[self.strata]
        averaging = sparse.csr_array((shares, (self.strata, np.arange(len(shares)))))
        return values - (averaging @ values)[self.strata]

    def residuals(self, values: Array) -> Array:
        """Of values (n,) or (n, K). A second pass takes out what rounding left."""
        for _ in range(2):
            values = self._less_constants(values)
            values -= self._centred @ (self._inverse @ (self._centred.T @ (values.T * self._weights).T))
        return values


def _projection(regressors: Regressors, outcome: Array, weights: Array) -> Projection:
    """The design's strata are controls too if they explain most of the outcome that is left.

    Otherwise they would cost more, in the variation of the exposure between them, than they save in noise.
    """
    plain, strata = Projection(regressors.controls, weights), regressors.sources.strata
    if strata is None:
        return plain
    within = Projection(regressors.controls, weights, strata)
    freedom = np.count_nonzero(weights) - np.array([plain.rank, within.rank])
    if freedom[1] <= 2 * len(regressors.names):
        return plain
    before, after = [weights @ each.residuals(outcome) ** 2 for each in (plain, within)] / freedom
    varied, kept = (weights @ each.residuals(regressors.observed) ** 2 for each in (plain, within))
    return within if after < LEFT_BY_STRATA * before and np.all(kept * before >= varied * after) else plain


class SlopeFit:
    """For the k of the L regressors that vary by chance among the units with a weight.

    Attributes:
        varies: Booleans (L,) that choose those.
        estimates: Their slopes, (k,).
    """

    def __init__(self, regressors: Regressors, outcome: Array, weights: Array) -> None:
        self.regressors, self.weights = regressors, weights / weights.sum()
        self.projection = _projection(regressors, outcome, self.weights)
        surprises = self.weights @ (regressors.observed - regressors.expected) ** 2
        self.varies = surprises > _NEGLIGIBLE * (self.weights @ regressors.observed**2)
        self.names = [name for name, varies in zip(regressors.names, self.varies, strict=True) if varies]
        self.unexplained = self.projection.residuals(regressors.observed[:, self.varies])  # Z
        self.information = (self.unexplained.T * self.weights) @ self.unexplained  # H
        self._check_identified(surprises[self.varies])
        self.inverse = np.linalg.inv(self.information)
        self.adjusted_outcome = self.projection.residuals(outcome)
        if np.abs(self.adjusted_outcome[weights > 0]).max() <= 1e-14 * np.abs(outcome).max():  # rounding is no effect
            self.adjusted_outcome[:] = 0
        self.estimates = self.inverse @ (self.unexplained.T @ (self.weights * self.adjusted_outcome))
        self.residuals = self.adjusted_outcome - self.unexplained @ self.estimates

    def _check_identified(self, surprises: Array) -> None:
        units, terms = np.count_nonzero(self.weights), self.projection.rank + len(self.names)
        if not self.names:
            raise StudyError(
                "No treatment that was left to chance reaches the units that count, so there is no slope to estimate. "
                "Check that the target's units, or their neighbours, could have been either treated or untreated."
            )
        if units <= terms:
            raise StudyError(
                f"estimator=additive has {terms} coefficients for {units:,} units with an outcome. Use fewer "
                "covariates or rings."
            )
        values, vectors = np.linalg.eigh(self.information / np.sqrt(np.outer(surprises, surprises)))
        if values[0] < _NEGLIGIBLE:
            tied = [name for name, part in zip(self.names, vectors[:, 0], strict=True) if abs(part) > 0.01]
            raise StudyError(
                f"The slope of {tied[-1]!r} cannot be told from {', '.join(map(repr, tied[:-1])) or 'the controls'}, "
                "because the one follows exactly from the other. If the term named is a ring, a kind of link or a "
                "covariate, leave it out. If each unit's neighbours are all treated as it is, let links reach further."
            )

    def shares(self, values: Array) -> Array:
        """Each source's part (G, k) in Zᵀ·values, for values (n,) that the controls do not explain."""
        return self.regressors.shares(self.weights * values)[:, self.varies]

    @cached_property
    def _information_by_source(self) -> Array:
        """(G, k, k)"""
        return np.stack([self.shares(column) for column in self.unexplained.T], axis=-1)

    @cached_property
    def deviations(self) -> Array:
        """How leaving out each source would move the slopes, with the sign reversed: (G, k)."""
        root = np.linalg.cholesky(self.inverse)
        leverage = np.einsum("ia,gij,jb->gab", root, self._information_by_source, root, optimize=True)
        size = np.sqrt(np.einsum("gab,gab->g", leverage, leverage))
        leverage *= (_MOST_LEVERAGE / np.maximum(size, _MOST_LEVERAGE))[:, None, None]
        whitened = np.linalg.solve(np.eye(len(root)) - leverage, (self.shares(self.residuals) @ root)[..., None])
        return whitened[..., 0] @ root.T

    @cached_property
    def leverage(self) -> Array:
        """Each source's share (G, k) of the information on each slope, with the other slopes fitted too."""
        shares = np.einsum("ki,gij,jk->gk", self.inverse, self._information_by_source, self.inverse, optimize=True)
        return shares / np.diag(self.inverse)

    @property
    def sources(self) -> Array:
        """How many in effect carry each slope, (k,)."""
        return 1 / np.maximum(np.sum(self.leverage**2, axis=0), 1 / len(self.leverage))

    @property
    def _parts(self) -> Array:
        """Each source's part (G, k) in the slopes' error, without the correction for leaving it out."""
        return self.deviations * (1 - np.minimum(self.leverage, _MOST_LEVERAGE))

    @property
    def p_values(self) -> Array:
        """Of the tests that `bounds` inverts, that each slope is 0, (k,)."""
        errors = np.linalg.norm(self._parts + self.estimates * self.leverage, axis=0)
        return 2 * ndtr(-np.abs(self.estimates) / np.maximum(errors, 1e-300))

    def bounds(self, level: float) -> Array:
        """The ends (2, k) of the values that are not rejected when the residuals are computed under each.

        At δ below the estimate the sum is δ, and a source's part is a + δ·leverage. So the ends solve a quadratic.
        """
        parts, leverage = self._parts, self.leverage
        critical = ndtri((1 + level) / 2) ** 2
        square = 1 - critical * np.sum(leverage**2, axis=0)
        cross, constant = (critical * np.sum(parts * other, axis=0) for other in (leverage, parts))
        is_bounded, signs = square > 0, np.array([[-1], [1]])
        square = np.where(is_bounded, square, 1)
        ends = self.estimates + (signs * np.sqrt(cross**2 + square * constant) - cross) / square
        return np.where(is_bounded, ends, signs * np.inf)

    @property
    def freedom(self) -> Array:
        """For each slope, (k,): the degrees of freedom at which a 95% t interval just holds the inverted one.

        Effects combine slopes, and get t intervals. With those of the parts' sizes alone, they cover too seldom.
        Where under 2 would be needed it is 0, which leaves those intervals without ends.
        """
        errors = np.linalg.norm(self.deviations, axis=0)
        further_end = np.abs(self.bounds(0.95) - self.estimates).max(axis=0)
        critical = np.divide(further_end, errors, out=np.zeros(len(errors)), where=errors > 0)
        freedom = stdtridf(0.975, np.clip(critical, 1.961, 12.7))  # those of about 2,000 degrees, and of 1
        return np.where(freedom < 2, 0, freedom)
