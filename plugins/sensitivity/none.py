from collections.abc import Sequence

import numpy as np

from studyrunner.plugin import Array, Choices, Confounder, Sample, Sensitivity, register


@register("none")
class NoSensitivity(Sensitivity):
    """No analysis of hidden confounding."""

    active = False

    def confounders(self, choices: Choices) -> list[Confounder]:
        return []

    def expected(self, sample: Sample, choices: Choices, confounders: Sequence[Confounder]) -> Array:
        return np.zeros((0, len(sample.outcome)))
