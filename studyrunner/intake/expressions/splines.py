"""Natural cubic splines, with R's knots."""

import numpy as np

from studyrunner.errors import require
from studyrunner.numerics import Array


def natural_spline(x: Array, df: int = 3) -> object:
    """`df` columns that span what R's ns(x, df) does: its knots are quantiles of all the values, ties included."""
    from formulaic.transforms import natural_cubic_spline

    x = np.asarray(x, dtype=float)
    if df == 1 or not np.isfinite(x).all():  # the caller names the rows that are not finite
        return x
    knots = np.quantile(x, np.linspace(0, 1, df + 1))
    require(len(np.unique(x)) > df, f"ns() with df={df} needs more than {df} distinct values. Lower df.")
    if np.diff(knots).min() > 0:
        return natural_cubic_spline(x, knots=knots[1:-1].tolist(), constraints="center")
    return dict(enumerate(_with_tied_knots(x, knots).T, 1))


def _with_tied_knots(x: Array, knots: Array) -> Array:
    """Inner knots may coincide. One on a boundary moves an eighth of the way to the next, as in R from version 4.3."""
    from scipy.interpolate import BSpline
    from scipy.linalg import null_space

    low, inner, high = knots[0], knots[1:-1].copy(), knots[-1]
    for end in (low, high):
        if (on_it := inner == end).any():
            require(not on_it.all(), "most values in ns() are the same, so it has no place for a knot. Use df=1.")
            inner[on_it] += (inner[~on_it][np.abs(inner[~on_it] - end).argmin()] - end) / 8
    splines = BSpline(np.concatenate([[low] * 4, inner, [high] * 4]), np.eye(len(inner) + 4)[:, 1:], 3)
    return splines(x) @ null_space(splines.derivative(2)([low, high]))
