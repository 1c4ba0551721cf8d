"""The precision at which results hold what is bulky, so that it compresses."""

import numpy as np

from studyrunner.analysis.population.layout import Layout
from studyrunner.numerics import Array

#: Of a double's 52 bits, so many are cleared. What is left is single precision, with a double's range.
_CLEARED = 29


def _rounded(values: Array) -> Array:
    bits = np.ascontiguousarray(values, dtype=np.float64).view(np.int64)
    rounded = ((bits + (1 << _CLEARED - 1)) >> _CLEARED << _CLEARED).view(np.float64)
    return np.where(np.isfinite(values), rounded, values)


def with_biases_rounded(values: Array, layout: Layout, is_square: bool = False) -> Array:
    """For values (..., M), or (M, M) if square. Hidden confounders' biases are most of a covariance."""
    if not layout.biases:
        return values
    of_bias = np.zeros(values.shape[-1], dtype=bool)
    of_bias[[layout.positions(bias) for bias in layout.biases]] = True
    return np.where(of_bias | of_bias[:, None] if is_square else of_bias, _rounded(values), values)
