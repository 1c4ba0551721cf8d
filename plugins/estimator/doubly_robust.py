from typing import Literal

import numpy as np

from studyrunner.plugin import (
    Array,
    Estimator,
    EstimatorModel,
    Formula,
    Linearization,
    Sample,
    Weights,
    register,
    require,
)

from ._outcome_models import OutcomeModel, outcome_model
from ._weighted_mean import SelfNormalised, plain_mean


@register("doubly_robust")
class DoublyRobust(Estimator):
    """An outcome regression, corrected by the hajek mean of its residuals. One right model of two is enough.

    `family=auto` is logistic for an outcome of zeros and ones, and linear otherwise.
    `formula` replaces the covariates in the outcome model only.
    """

    family: Literal["auto", "linear", "logistic"] = "auto"
    formula: Formula | None = None
    handles_targets = True

    def model(self, sample: Sample, weights: Weights) -> EstimatorModel:
        outcome = sample.counted_outcomes
        binary = np.all((outcome == 0) | (outcome == 1)) and np.ptp(outcome) > 0
        logistic = self.family == "logistic" or (self.family == "auto" and binary)
        require(
            not logistic or (outcome.min() >= 0 and outcome.max() <= 1),
            "estimator.family=logistic needs an outcome from 0 to 1. Use estimator.family=linear.",
        )
        return _DoublyRobustModel(
            sample, weights, outcome_model(sample, sample.design(self.formula), weights, bool(logistic))
        )

    def reweighted(self, model: EstimatorModel, weights: Weights) -> EstimatorModel:
        assert isinstance(model, _DoublyRobustModel)
        return _DoublyRobustModel(model.sample, weights, model.outcome)


class _DoublyRobustModel(EstimatorModel):
    def __init__(self, sample: Sample, weights: Weights, outcome: OutcomeModel) -> None:
        super().__init__(sample, weights)
        self.outcome, self._normalised = outcome, SelfNormalised(weights)
        self.regression, self._coefficients = outcome.regression, outcome.regression.coefficients

    def _parts(self, coefficients: Array) -> tuple[Array, Array]:
        """Each cluster's model mean and weighted residual, both (N, 3, K)."""
        means = np.stack(
            [self.weights.target_means(values) for values in self.outcome.unit_means(coefficients)], axis=1
        )
        return means, self.outcome.weighted_residuals(coefficients, self.weights)

    def _at(self, coefficients: Array, counts: Array, ratio: Array) -> Array:
        means, residuals = self._parts(coefficients)
        return plain_mean(self.weights, means, counts)[0] + self._normalised.mean(residuals, counts * ratio)

    def estimate(self, counts: Array, ratio: Array) -> Array:
        coefficients = self._coefficients
        if np.any(counts != 1):
            coefficients = self.regression.fit(
                self.regression.weight * self.sample.clusters.expand(counts), coefficients
            )
        return self._at(coefficients, counts, ratio)

    def cluster_estimates(self) -> Array:
        means, residuals = self._parts(self._coefficients)
        with np.errstate(divide="ignore", invalid="ignore", over="ignore"):  # where no cluster informs a mean
            return means + residuals / plain_mean(self.weights, self.weights.totals, np.ones(len(means)))[0]

    def linearize(self) -> Linearization:
        regression, fitted, ones = self.regression, self._coefficients, np.ones(len(self.sample.clusters))
        means, residuals = self._parts(fitted)
        mean, share = plain_mean(self.weights, means, ones)
        correction = self._normalised.linearize(residuals)
        # A cluster also acts through the regression's coefficients.
        residual = regression.residuals(fitted)
        scores = self.sample.clusters.sum(regression.matrix * (regression.weight * residual)[:, None])
        influence = scores @ np.linalg.pinv(regression.information(fitted), hermitian=True)
        step = 1e-4 * (residual[regression.weight > 0].std() or 1)
        slopes = [
            (self._at(fitted + h, ones, ones) - self._at(fitted - h, ones, ones)) / (2 * step)
            for h in step * np.eye(len(fitted))
        ]
        count = share * (means - mean) + correction.by_count + np.tensordot(influence, np.array(slopes), 1)
        return correction._replace(by_count=count)
