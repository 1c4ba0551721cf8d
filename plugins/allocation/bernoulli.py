import numpy as np

from studyrunner.plugin import Array, IndependentAllocation, Sample, register


@register("bernoulli")
class Bernoulli(IndependentAllocation):
    """Every unit is treated independently with probability α."""

    def probabilities(self, sample: Sample, predictor: Array, alpha: Array) -> Array:
        return np.tile(alpha, (len(predictor), 1))
