import numpy as np

from studyrunner.plugin import Array, Description, EstimatorModel, Linearization, Sample, Weights, register

from .._wording.references import TCHETGEN
from ._means.weighted import cluster_shares, plain_influence, plain_mean, unit_shares
from ._means.weighting_option import WeightingEstimator


@register("ipw")
class InverseProbability(WeightingEstimator):
    """The paper's inverse probability weighting: unbiased if the propensity is known, but noisy."""

    def model(self, sample: Sample, weights: Weights) -> EstimatorModel:
        return _InverseProbabilityModel(sample, weights)

    def description(self) -> Description:
        return Description(f"We estimated each mean with unnormalised {self._weights()}.", (TCHETGEN,))


class _InverseProbabilityModel(EstimatorModel):
    def __init__(self, sample: Sample, weights: Weights) -> None:
        super().__init__(sample, weights)
        self._values = weights.cluster_means(sample.outcome)

    def estimate(self, counts: Array, ratio: Array) -> Array:
        return plain_mean(self.weights, self._values * ratio[:, None, None], counts)

    def linearize(self) -> Linearization:
        share = cluster_shares(self.weights)[:, None]
        return Linearization(plain_influence(self.weights, self._values), share * self._values, share)

    def linearize_by_unit(self) -> Linearization:
        weights, share = self.weights, unit_shares(self.weights)[:, None]
        terms = weights.by_unit(self.sample.outcome) * (weights.unit_mass / weights.mass.sum(axis=0))[:, None]
        return Linearization(terms - share * terms.sum(axis=0), terms, share)

    def fit_leverage(self) -> Array:
        return np.zeros(len(self.sample.clusters))
