import numpy as np

from studyrunner.plugin import Array, Description, NumberColumn, Response, ResponseModel, Sample, register, require


@register("known")
class KnownResponse(Response):
    """Responders are weighted by their known probability of being observed, which a column holds."""

    column: NumberColumn
    is_fitted = False

    def model(self, sample: Sample) -> ResponseModel:
        probability = sample.columns[self.column]
        counted = sample.outcome_weight > 0
        require(
            np.all((probability[counted] > 0) & (probability[counted] <= 1)),
            f"The response probabilities in {self.column!r} must be above 0 and at most 1 wherever there is an "
            "outcome, because each responder is weighted by 1 over its probability. Correct that column.",
        )
        return _KnownResponseModel(sample, np.where(counted, probability, 1.0))

    def description(self) -> Description:
        return Description(
            f"We weighted the responders by their known inverse probability of response ({self.column})."
        )


class _KnownResponseModel(ResponseModel):
    def __init__(self, sample: Sample, probability: Array) -> None:
        super().__init__(sample)
        self._probability = probability

    def probability(self, parameters: Array) -> Array:
        return self._probability
