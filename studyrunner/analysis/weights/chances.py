"""Each unit's fitted chance of treatment, for an estimator that uses it."""

import dataclasses

import numpy as np

from studyrunner.analysis.weights.weighting import Weighting
from studyrunner.errors import require
from studyrunner.numerics import Array
from studyrunner.plugin import Estimator, FittedPropensity
from studyrunner.plugin.base import chosen_as


class _Chances:
    """A factor like any other, so every resample fits it again and its error enters the derivatives."""

    def __init__(self, fitted: FittedPropensity) -> None:
        self._fitted, self.parameters = fitted, fitted.parameters

    def probability(self, parameters: Array) -> Array:
        return np.asarray(self._fitted.model.treatment_chances(parameters))

    def refit(self, counts: Array) -> Array:
        return self._fitted.refit(counts)

    def influence(self) -> Array:
        return self._fitted.influence

    def fit_leverage(self) -> Array:
        return np.sum(self._fitted.influence * self._fitted.model.score(self.parameters), axis=1)


def with_chances(weighting: Weighting, propensity: FittedPropensity, estimator: Estimator) -> Weighting:
    if not estimator.uses_chances:
        return weighting
    require(
        propensity.model.treatment_chances(propensity.parameters) is not None,
        f"{chosen_as(estimator)} needs each unit's chance of treatment, and this propensity's model defines no "
        "treatment_chances. Use a built-in propensity, or see help(studyrunner.plugin.PropensityModel).",
    )
    return dataclasses.replace(weighting, chances=_Chances(propensity))
