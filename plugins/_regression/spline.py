"""Natural cubic splines."""

import numpy as np

from studyrunner.numerics import Array


def natural_bends(values: Array, knots: Array) -> Array:
    """The terms other than `values` (...) itself, as a last axis: one for each inner knot of three or more."""
    past = np.maximum(values[..., None] - knots, 0)
    cubes = past * past * past
    bends = (cubes[..., :-1] - cubes[..., -1:]) / (knots[-1] - knots[:-1])
    return bends[..., :-1] - bends[..., -1:]


def quantile_knots(values: Array, degrees_of_freedom: int) -> Array:
    """For a natural spline: the ends of the values, and their quantiles between. Ties leave fewer."""
    return np.unique(np.quantile(values, np.linspace(0, 1, degrees_of_freedom + 1), method="nearest"))
