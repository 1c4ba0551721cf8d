"""The regression by which terms are screened for a model of treatment."""

import numpy as np

from studyrunner.plugin import Array, FittedPropensity

from .._regression.glm import LOGIT
from .screen import Regression


def treatment_regression(propensity: FittedPropensity, covariates: Array) -> Regression:
    """Of what the units chose, among those who had a choice, on the propensity's terms and the covariates (n, p)."""
    sample, terms = propensity.model.sample, propensity.covariates.values
    if len(terms) < len(covariates):  # they are those of the eligible
        terms = terms[np.maximum(np.cumsum(sample.can_be_treated) - 1, 0)]
    held = covariates if np.array_equal(covariates, terms) else np.hstack([covariates, terms])
    if (choices := propensity.model.choices(propensity.parameters)) is None:
        return Regression(sample.treatment, held, 1.0 * sample.can_be_treated, LOGIT)
    return Regression(choices.chosen, held, 1.0 * np.isfinite(choices.log_odds), LOGIT)
