"""What an estimator with intervals of its own gets in the place of weights: the target, and the counterfactual."""

from functools import cached_property

from studyrunner.analysis.population.targets import Target
from studyrunner.analysis.weights.weighting import Weighting
from studyrunner.errors import StudyError
from studyrunner.numerics import Array
from studyrunner.plugin import Counterfactual, FittedPropensity, Weights

_NONE = "An estimator that sets has_own_intervals gets no inverse probability weights. Fit with weights.population."


class _NoWeights(Weights):
    @cached_property
    def unit(self) -> Array:  # type: ignore[override]
        raise StudyError(_NONE)

    def marginal_means(self, values: Array) -> Array:
        raise StudyError(_NONE)

    def marginal(self, units: slice) -> Array:
        raise StudyError(_NONE)


def unweighted(propensity: FittedPropensity, counterfactual: Counterfactual, main: Target) -> Weighting:
    return Weighting(_NoWeights(main.sample, counterfactual, main.regime_mass), propensity)
