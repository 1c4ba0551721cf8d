from typing import ClassVar

from studyrunner.plugin import Description, EstimatorModel, Sample, Weights, register

from ._modelled import ModelledMean, ModellingEstimator


@register("regression")
class OutcomeRegression(ModellingEstimator):
    """An outcome regression averaged over the allocation: the most precise, and right only if that model is."""

    share_df: int = 3
    # A resample keeps the whole sample's knots, so only without them does it equal an analysis of copied clusters.
    example: ClassVar = {"share_df": 1}

    @property
    def weighs_by(self) -> None:
        return None

    def model(self, sample: Sample, weights: Weights) -> EstimatorModel:
        return ModelledMean(sample, weights, self.outcome_model(sample, weights))

    def description(self) -> Description:
        return Description(
            f"We estimated each mean by averaging over the counterfactual the predictions of {self._regression()}."
        )
