"""Tests that the slopes are 0, by drawing the treatments again."""

import numpy as np

from studyrunner.plugin import Array, progress

from .fit import SlopeFit


def randomisation_p_values(fit: SlopeFit, permutations: int, rng: np.random.Generator) -> Array:
    """For each of the k slopes and then for all at once, (k + 1,). The observed treatments count as one draw.

    The last test is exact. The others take the outcomes less the fitted effects of the other regressors as fixed.
    """
    regressors, sources = fit.regressors, fit.regressors.sources
    partialling = fit.inverse / np.diag(fit.inverse)  # each column leaves one regressor clear of the others
    without_each = fit.residuals[:, None] + fit.unexplained @ partialling * fit.estimates
    weighted = np.column_stack([without_each, fit.adjusted_outcome]) * fit.weights[:, None]

    def scores(surprise: Array) -> Array:
        """(k, k + 1)"""
        return regressors.under(sources.chances + surprise)[:, fit.varies].T @ weighted

    draws = progress(sources.draws(permutations, rng), "Randomisation test", permutations)
    every = np.array([scores(sources.surprise), *map(scores, draws)])
    each, together = np.abs(np.einsum("dik,ik->dk", every[..., :-1], partialling)), every[..., -1]
    together = together / np.maximum(together.std(axis=0), 1e-300)
    precision = np.linalg.pinv(np.atleast_2d(np.cov(together.T)), hermitian=True)
    statistics = np.column_stack([each, np.einsum("di,ij,dj->d", together, precision, together)])
    return np.mean(statistics >= statistics[0] * (1 - 1e-9), axis=0)
