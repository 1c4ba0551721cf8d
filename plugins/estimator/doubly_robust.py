import dataclasses

import numpy as np

from studyrunner.plugin import (
    Array,
    Description,
    Estimator,
    EstimatorModel,
    Linearization,
    Sample,
    Weights,
    register,
    require,
)

from .._learners import Learner, check_options, learner_in_words
from .._phrases import terms
from ._learnt_outcome import LearntMean, LearntOutcome
from ._modelled import ModelledMean, ModellingEstimator
from ._outcome_models import OutcomeModel
from ._weighted_mean import SelfNormalised, plain_mean
from ._weighting import WeightingEstimator


@register("doubly_robust")
class DoublyRobust(WeightingEstimator, ModellingEstimator):
    """An outcome regression, corrected by the hajek mean of its residuals. One right model of two is enough.

    A `learner` takes the regression's place. The analysis is then repeated for `splits` draws of its `folds`.
    """

    learner: Learner | None = None
    folds: int = 5
    splits: int = 3

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.learner is not None:
            check_options(self.folds, self.splits)
            require(self.family == "auto" and self.share_df == 1, "family and share_df do not apply to a learner.")

    @property
    def cross_fits(self) -> int:
        return 0 if self.learner is None else self.splits

    def model(self, sample: Sample, weights: Weights) -> EstimatorModel:
        if self.learner is None:
            return _Corrected(sample, weights, self.outcome_model(sample, weights))
        return LearntMean(sample, weights, LearntOutcome(sample, sample.design(self.formula), self.learner, self.folds))

    def reweighted(self, model: EstimatorModel, weights: Weights) -> EstimatorModel:
        if not isinstance(model, LearntMean):
            return super().reweighted(model, weights)
        same = weights.counterfactual is model.weights.counterfactual
        return LearntMean(model.sample, weights, model.outcome, model.means if same else None)

    def for_any_outcome(self) -> Estimator:
        return dataclasses.replace(self, family="linear", learner=None)

    def description(self) -> Description:
        model = self._regression()
        if self.learner is not None:
            inputs = f"own treatment, the share of others treated and {terms(self.formula)}"
            model = f"{learner_in_words(self.learner, self.folds, self.splits)}, given {inputs}"
        return Description(
            f"Our estimator was doubly robust: we averaged over the counterfactual the predictions of {model}, "
            f"and added the mean of the residuals under normalised {self._weights()}."
        )


class _Corrected(ModelledMean):
    def __init__(self, sample: Sample, weights: Weights, outcome: OutcomeModel) -> None:
        super().__init__(sample, weights, outcome)
        self._normalised = SelfNormalised(weights)

    def _residuals(self, coefficients: Array) -> Array:
        return self.outcome.weighted_residuals(coefficients, self.weights)

    def correction(self, coefficients: Array, counts: Array, ratio: Array) -> Array:
        return self._normalised.mean(self._residuals(coefficients), counts * ratio)

    def cluster_estimates(self) -> Array:
        mean_weight = plain_mean(self.weights, self.weights.totals, np.ones(len(self.sample.clusters)))[0]
        with np.errstate(divide="ignore", invalid="ignore", over="ignore"):  # where no cluster informs a mean
            return super().cluster_estimates() + self._residuals(self.coefficients) / mean_weight

    def linearize(self) -> Linearization:
        correction = self._normalised.linearize(self._residuals(self.coefficients))
        return correction._replace(by_count=super().linearize().by_count + correction.by_count)
