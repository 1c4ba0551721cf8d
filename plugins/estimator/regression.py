from studyrunner.plugin import EstimatorModel, Sample, Weights, register

from ._modelled import ModelledMean, ModellingEstimator


@register("regression")
class OutcomeRegression(ModellingEstimator):
    """An outcome regression averaged over the allocation: the most precise, and right only if that model is."""

    share_df: int = 3

    @property
    def weighs_by(self) -> None:
        return None

    def model(self, sample: Sample, weights: Weights) -> EstimatorModel:
        return ModelledMean(sample, weights, self.outcome_model(sample, weights))
