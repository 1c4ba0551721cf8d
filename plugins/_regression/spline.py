"""Natural cubic splines."""

import numpy as np

from studyrunner.numerics import Array


def natural_bends(values: Array, knots: Array) -> Array:
    """The terms other than `values` (...) itself, as a last axis: one for each inner knot of three or more."""
    past = np.maximum(values[..., None] - knots, 0)
    cubes = past * past * past
    bends = (cubes[..., :-1] - cubes[..., -1:]) / (knots[-1] - knots[:-1])
    return bends[..., :-1] - bends[..., -1:]
