import numpy as np

from studyrunner.plugin import Array, Description, EstimatorModel, Linearization, Sample, Weights, register

from .._wording.references import LIU
from ._means.weighted import SelfNormalised
from ._means.weighting_option import WeightingEstimator


@register("hajek")
class Hajek(WeightingEstimator):
    """Inverse probability weighting with weights scaled to average 1, so effects ignore the outcome's level."""

    def model(self, sample: Sample, weights: Weights) -> EstimatorModel:
        return _HajekModel(sample, weights)

    def description(self) -> Description:
        return Description(
            f"We estimated each mean with {self._weights()}, normalised to average 1 as in the Hájek estimator.", (LIU,)
        )


class _HajekModel(EstimatorModel):
    def __init__(self, sample: Sample, weights: Weights) -> None:
        super().__init__(sample, weights)
        self._level = sample.counted_outcomes.mean()  # taken out first, so that a large level costs no precision
        self._values = weights.cluster_means(sample.outcome - self._level)
        self._normalised = SelfNormalised(weights)

    def estimate(self, counts: Array, ratio: Array) -> Array:
        return self._level + self._normalised.mean(self._values, counts * ratio)

    def linearize(self) -> Linearization:
        return self._normalised.linearize(self._values)

    def linearize_by_unit(self) -> Linearization:
        return self._normalised.linearize_by_unit(self.sample.outcome - self._level)

    def response_slopes(self, directions: Array) -> Array:
        return self._normalised.slopes(self.sample.outcome - self._level, directions)

    def fit_leverage(self) -> Array:
        return np.zeros(len(self.sample.clusters))
