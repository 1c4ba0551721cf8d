"""What the propensities that are fitted to a formula's terms share."""

import dataclasses

import numpy as np

from studyrunner.numerics import independent_columns
from studyrunner.plugin import Covariates, FittedPropensity, Propensity, Sample

from ._missing_terms import warn_of_missing_terms


class PropensityWithFormula(Propensity):
    formula: str | None

    def with_terms(self, sample: Sample, terms: Covariates) -> Sample | None:
        if sample.network is not None and sample.network.stand_ins:  # which needs a cluster's units to be alike
            return None
        design = sample.design(self.formula)
        wider = Covariates(np.hstack([design.values, terms.values]), (*design.terms, *terms.terms))
        # A spline in the mean of a rare category can have more columns than that has values.
        wider = wider.only(independent_columns(wider.values[sample.can_be_treated]))
        if self.formula is None:
            return dataclasses.replace(sample, covariates=wider)
        return dataclasses.replace(sample, formulas={**sample.formulas, self.formula: wider})

    def check_terms(self, fitted: FittedPropensity, adjusted: tuple[str, ...]) -> None:
        if not fitted.model.randomised:
            warn_of_missing_terms(fitted, fitted.model.sample.design(self.formula), adjusted)
