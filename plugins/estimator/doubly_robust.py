import dataclasses

from studyrunner.plugin import Description, Estimator, EstimatorModel, Sample, Weights, register, require

from .._regression.learners import Learner, check_options, learner_in_words
from .._wording.phrases import fitted_terms, joined, terms
from ._means.modelled import CorrectedMean, ModellingEstimator
from ._means.weighting_option import WeightingEstimator
from ._outcome_models.learnt import LearntMean, LearntOutcome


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
            require(
                self.family == "auto" and self.share_df == 1,
                "family and share_df do not apply to a learner, which chooses the outcome model's form itself. Remove "
                "them.",
            )

    @property
    def cross_fits(self) -> int:
        return 0 if self.learner is None else self.splits

    def model(self, sample: Sample, weights: Weights) -> EstimatorModel:
        if self.learner is None:
            return CorrectedMean(sample, weights, self.outcome_model(sample, weights))
        require(
            not sample.is_censored,
            "estimator.learner cannot weight its fit for censoring, so it cannot be used with data.time. Remove "
            "estimator.learner.",
        )
        covariates, further = sample.design(self.formula), self._form(sample, weights).main_effects
        return LearntMean(sample, weights, LearntOutcome(sample, covariates, further, self.learner, self.folds))

    def reweighted(self, model: EstimatorModel, weights: Weights) -> EstimatorModel:
        if not isinstance(model, LearntMean):
            return super().reweighted(model, weights)
        same = weights.counterfactual is model.weights.counterfactual
        return LearntMean(model.sample, weights, model.outcome, model.means if same else None)

    def for_any_outcome(self) -> Estimator:
        return dataclasses.replace(self, family="linear", learner=None)

    def description(self) -> Description:
        return self.fitted_description(None)

    def fitted_description(self, model: EstimatorModel | None) -> Description:
        fitted = self._regression(model)
        if self.learner is not None:
            exposure = ["own treatment", "the share of others treated"]
            inputs = joined([*exposure, terms(self.formula)])
            if isinstance(model, LearntMean):
                inputs = fitted_terms([*exposure, *model.outcome.further_terms], model.adjusts_for)
            fitted = f"{learner_in_words(self.learner, self.folds, self.splits)}, given {inputs}"
        return Description(
            f"Our estimator was doubly robust. We fitted {fitted}. We averaged its predictions over "
            f"{self._averaged_over(model)}, and added the mean of its residuals under normalised {self._weights()}."
        )
