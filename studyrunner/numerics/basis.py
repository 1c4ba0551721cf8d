"""Well-conditioned regression columns, and the way back to the user's."""

import itertools
import re
from collections.abc import Sequence

import numpy as np

from studyrunner.errors import StudyError, listing, require
from studyrunner.messages import warn
from studyrunner.numerics.clusters import Array


class Basis:
    """An intercept and uncorrelated unit-variance columns that span the same space as `values` (n, p).

    Refuses constant and collinear columns by name. `model` names the regression in those errors.
    `from_data` (p,) marks the columns that the user gave, if not all: only those can hold a code for missing.

    Attributes:
        matrix: The intercept and then the new columns, (n, 1 + p).
        to_original: What turns coefficients of `matrix` into an intercept and slopes of `values`, (1 + p, 1 + p).
    """

    def __init__(self, values: Array, terms: Sequence[str], model: str, from_data: Array | None = None) -> None:
        n, p = values.shape
        self.terms = tuple(terms)
        require(p < n, f"The {model} has {p + 1} coefficients for {n} units. Use fewer covariates.")
        columns = np.array(values.T, dtype=float, order="C")
        _check_for_extremes(columns, terms, np.ones(p, dtype=bool) if from_data is None else from_data)
        centre = columns.mean(axis=1)
        columns -= centre[:, None]
        covariance = columns @ columns.T / n
        scale = np.sqrt(np.diag(covariance))
        constant = [term for term, flat in zip(terms, scale <= 1e-14 * np.abs(centre), strict=True) if flat]
        require(not constant, f"Constant in the {model}: {listing(constant)}. Remove from the covariates and formulas.")
        variance, axes = np.linalg.eigh(covariance / np.outer(scale, scale))
        if p and variance[0] < 1e-11:
            involved = self._largest(axes[:, variance < 1e-11], 1e-3)
            raise StudyError(
                f"Collinear in the {model}: {listing(involved)}. One is a combination of the others; remove it."
            )
        self._whiten = axes / np.sqrt(variance)
        slopes = self._whiten / scale[:, None]
        self.matrix: Array = np.ones((1 + p, n)).T  # stored by column, as every use of it prefers
        np.matmul(slopes.T, columns, out=self.matrix.T[1:])
        self.to_original: Array = np.eye(1 + p)
        self.to_original[1:, 1:] = slopes
        self.to_original[0, 1:] = -centre @ slopes

    def terms_along(self, directions: Array) -> list[str]:
        """The original terms that move most along directions (1 + p, F) in the space of coefficients."""
        return self._largest(self._whiten @ directions[1:], 0.2)

    def _largest(self, directions: Array, share: float) -> list[str]:
        """The terms that move along directions (p, F) by over that share of the most that any does."""
        size = np.abs(directions).max(axis=1, initial=0)
        return list(dict.fromkeys(itertools.compress(self.terms, size > share * size.max(initial=0))))


def independent_columns(values: Array) -> Array:
    """Which columns of values (n, p) to keep, (p,): those that a constant and the earlier ones do not span.

    Args:
        values: The columns, (n, p).

    Example:
        >>> import numpy as np
        >>> from studyrunner.numerics import independent_columns
        >>> x = np.arange(5.0)
        >>> independent_columns(np.column_stack([x, 1 - 2 * x, x**2])).tolist()
        [True, False, True]
    """
    if not len(values):
        return np.zeros(values.shape[1], dtype=bool)
    low, high = values.min(axis=0), values.max(axis=0)
    kept = high - low > 1e-13 * np.maximum(high, -low)  # more than rounding
    if kept.any():
        centred = values[:, kept] - values[:, kept].mean(axis=0)
        centred /= np.linalg.norm(centred, axis=0)
        left = centred.T @ centred  # what the columns kept so far leave unexplained
        for k, column in enumerate(np.flatnonzero(kept)):
            kept[column] = left[k, k] > 1e-9
            if kept[column]:
                left -= np.outer(left[k], left[k]) / left[k, k]
    return kept


def _check_for_extremes(columns: Array, terms: Sequence[str], checked: Array) -> None:
    """Next to a value a million times further out, a column's real variation is lost to rounding."""
    ordered = np.sort(columns[:, :: 1 + columns.shape[1] // 2000], axis=1)
    low, high = ordered[:, ordered.shape[1] // 4], ordered[:, 3 * ordered.shape[1] // 4]
    below, above = low - columns.min(axis=1), columns.max(axis=1) - high
    for k in np.flatnonzero(checked & (high > low) & (np.maximum(below, above) > 1e4 * (high - low))).tolist():
        value = repr(float(columns[k].max() if above[k] > below[k] else columns[k].min())).removesuffix(".0")
        code = "the code behind it" if re.search(r"[(:]", terms[k]) else f"{terms[k]}={value}"
        otherwise = "take logarithms" if columns[k].min() > 0 else "correct it, or transform the column"
        message = (
            f"{terms[k]} has the extreme value {value}, while half its values lie from {low[k]:.3g} to {high[k]:.3g}. "
            f"If that is a code for missing, add {code} to data.missing_codes, and say with data.missing "
            f"what to do about it. Otherwise {otherwise}."
        )
        require(max(below[k], above[k]) < 1e6 * (high[k] - low[k]), message)
        warn(message)
