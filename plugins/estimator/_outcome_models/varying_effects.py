"""The terms of an outcome model that multiply exposure, and so give each unit effects of its own."""

from collections.abc import Sequence

import numpy as np

from studyrunner.plugin import Array

from ..._terms.term import Factor, Factors, Term, by_name, columns_by_name


class VaryingEffects:
    def __init__(self, terms: Sequence[Term], factors: Factors) -> None:
        """Of the `terms`, it takes those that multiply some of the `factors`."""
        products = [term for same in by_name(term for term in terms if term.times).values() for term in same]
        #: The regression's columns, by name.
        self.columns = columns_by_name(products, factors)
        self._factors = factors
        self._values = [term.values for term in products]
        self._times = [term.times for term in products]

    def slopes(self, coefficients: Array) -> dict[Factor, Array]:
        """For the coefficients of `columns`: each unit's further slope, (n, r), in each factor that has any."""
        slopes: dict[Factor, Array] = {}
        for values, times in zip(self._values, self._times, strict=True):
            widths = [self._factors[factor].shape[1] for factor in times]
            own, coefficients = np.split(coefficients, [values.shape[1] * sum(widths)])
            by_factor = np.split(values @ own.reshape(values.shape[1], -1), np.cumsum(widths)[:-1], axis=1)
            for factor, slope in zip(times, by_factor, strict=True):
                slopes[factor] = slopes.get(factor, 0) + slope
        return slopes
