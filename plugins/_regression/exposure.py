"""The columns of a regression on own treatment, the share of others treated and covariates."""

import itertools
from collections.abc import Mapping, Sequence

import numpy as np

from studyrunner.numerics import Array, Basis, independent_columns
from studyrunner.plugin import Covariates, Sample, require

from .. import _thresholds as thresholds


def named_columns(n_units: int, columns: Mapping[str, Array]) -> Covariates:
    """Arrays (n,) or (n, q) side by side. All the columns of one array share its name."""
    parts = [np.reshape(values, (n_units, -1)) for values in columns.values()]
    terms = [name for name, part in zip(columns, parts, strict=True) for _ in range(part.shape[1])]
    return Covariates(np.hstack([np.empty((n_units, 0)), *parts]), tuple(terms))


def _side_by_side(parts: Sequence[Covariates]) -> Covariates:
    return Covariates(np.hstack([part.values for part in parts]), sum((part.terms for part in parts), ()))


class ExposureDesign:
    """Whitened columns for a regression among the units `fitted` (n,), which can predict for all.

    Terms that do not vary among those units are left out, as own treatment is among the ineligible. So are any
    `design_terms` that the covariates span, since a user may well have listed the same column.
    """

    def __init__(
        self,
        sample: Sample,
        exposure: Covariates,
        covariates: Covariates,
        fitted: Array,
        model: str,
        design_terms: Mapping[str, Array],
    ) -> None:
        eligibility = {} if sample.eligible is None else {"eligibility": 1.0 * sample.eligible}
        added = named_columns(len(fitted), {**eligibility, **design_terms})
        every = _side_by_side([exposure, covariates, added])
        is_covariate = np.repeat([False, True, False], [len(part.terms) for part in (exposure, covariates, added)])
        everyone = fitted.all()
        if everyone and sample.eligible is None:  # an aliased covariate is then a mistake, which the basis names
            kept = is_covariate.copy()
            candidates = every if added.terms else exposure
            kept[: len(candidates.terms)] |= independent_columns(candidates.values)
        else:
            kept = independent_columns(every.values[fitted])
            require(
                fitted.sum() >= thresholds.FEWEST_UNITS_PER_COEFFICIENT * (1 + kept.sum()),
                f"The {model} has {1 + kept.sum()} coefficients for {fitted.sum()} units. Use fewer covariates.",
            )
        used = every.only(kept)
        #: The covariates' terms that it kept, and the names of the other terms that it kept.
        self.covariate_terms = tuple(itertools.compress(every.terms, kept & is_covariate))
        self.other_terms = tuple(dict.fromkeys(itertools.compress(every.terms, kept & ~is_covariate)))
        self.basis = Basis(used.values if everyone else used.values[fitted], used.terms, model, is_covariate[kept])
        #: (n, q): the intercept and the whitened columns.
        self.matrix = self.basis.matrix
        if not everyone:
            self.matrix = self.basis.to_original[0] + used.values @ self.basis.to_original[1:]
        slopes = np.zeros((len(kept), self.matrix.shape[1]))
        slopes[kept] = self.basis.to_original[1:]
        #: Turns coefficients of `matrix` into the slopes of the exposure's terms, 0 for those left out.
        self.to_exposure = slopes[: len(exposure.terms)]
