"""Critical values for pointwise intervals and for bands that hold along a whole curve."""

import numpy as np
from scipy import special

from studyrunner.numerics.clusters import Array
from studyrunner.numerics.roots import solve_increasing


def critical_value(level: float, degrees_of_freedom: Array | float) -> Array:
    """The two-sided quantile of Student's t, or of the normal for infinite degrees of freedom."""
    if np.all(np.isinf(degrees_of_freedom)):
        return special.ndtri((1 + level) / 2)
    return special.stdtrit(degrees_of_freedom, (1 + level) / 2)


def band_critical_value(correlation: Array, level: float, degrees_of_freedom: Array | float) -> Array:
    """c with P(|estimate − truth| ≤ c·se at every point) ≥ level, for curves (..., K − 1).

    `correlation` is between successive points. The curve leaves the band either at its first point or
    between two successive ones, and Hotelling's tube formula bounds the second chance by the angle
    between them. The bound is tight for smooth curves, needs no simulation, and is capped at Bonferroni's.
    """
    nu = np.minimum(degrees_of_freedom, 1e9)
    length = np.arccos(np.minimum(np.abs(correlation), 1)).sum(axis=-1)
    lower = critical_value(level, degrees_of_freedom) + 0 * length
    upper = critical_value(1 - (1 - level) / (correlation.shape[-1] + 1), nu) + 0 * length

    def gap(c: Array) -> tuple[Array, Array]:
        chance = 2 * special.stdtr(nu, -c) + length / np.pi * np.exp(-nu / 2 * np.log1p(c**2 / nu))
        # The slope is that of the second term's logarithm, which the first term's nearly shares.
        return np.log((1 - level) / chance), c / (1 + c**2 / nu)

    # Few degrees of freedom converge slowly, and a curve's band must not depend on those solved beside it.
    tolerance = 1e-9 if np.ndim(degrees_of_freedom) else 1e-4
    return np.clip(solve_increasing(gap, lower, lower - 1, 100 * upper, tolerance), lower, upper)
