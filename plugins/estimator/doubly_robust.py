import numpy as np

from studyrunner.plugin import Array, EstimatorModel, Linearization, Sample, Weights, register

from ._modelled import ModelledMean, ModellingEstimator
from ._outcome_models import OutcomeModel
from ._weighted_mean import SelfNormalised, plain_mean
from ._weighting import WeightingEstimator


@register("doubly_robust")
class DoublyRobust(WeightingEstimator, ModellingEstimator):
    """An outcome regression, corrected by the hajek mean of its residuals. One right model of two is enough."""

    def model(self, sample: Sample, weights: Weights) -> EstimatorModel:
        return _Corrected(sample, weights, self.outcome_model(sample, weights))

    def reweighted(self, model: EstimatorModel, weights: Weights) -> EstimatorModel:
        assert isinstance(model, _Corrected)
        return _Corrected(model.sample, weights, model.outcome)


class _Corrected(ModelledMean):
    def __init__(self, sample: Sample, weights: Weights, outcome: OutcomeModel) -> None:
        super().__init__(sample, weights, outcome)
        self._normalised = SelfNormalised(weights)

    def _residuals(self, coefficients: Array) -> Array:
        return self.outcome.weighted_residuals(coefficients, self.weights)

    def at(self, coefficients: Array, counts: Array, ratio: Array) -> Array:
        return super().at(coefficients, counts, ratio) + self._normalised.mean(
            self._residuals(coefficients), counts * ratio
        )

    def cluster_estimates(self) -> Array:
        mean_weight = plain_mean(self.weights, self.weights.totals, np.ones(len(self.sample.clusters)))[0]
        with np.errstate(divide="ignore", invalid="ignore", over="ignore"):  # where no cluster informs a mean
            return super().cluster_estimates() + self._residuals(self.coefficients) / mean_weight

    def linearize(self) -> Linearization:
        correction = self._normalised.linearize(self._residuals(self.coefficients))
        return correction._replace(by_count=super().linearize().by_count + correction.by_count)
