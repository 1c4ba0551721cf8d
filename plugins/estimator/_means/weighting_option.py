"""The option that the weighting estimators share."""

from dataclasses import dataclass
from typing import Literal

from studyrunner.plugin import Estimator


@dataclass(frozen=True, kw_only=True)
class WeightingEstimator(Estimator):
    """`exposure=count` assumes that an outcome depends on the others only through how many are treated."""

    exposure: Literal["vector", "count"] = "vector"
    handles_targets = True
    handles_neighbours = True
    handles_censoring = True

    @property
    def weighs_by(self) -> Literal["vector", "count"]:
        return self.exposure

    def _weights(self) -> str:
        assumption = " for the number of others treated (assuming that it does not matter which)"
        return "inverse probability weights" + (assumption if self.exposure == "count" else "")
