import numpy as np

from studyrunner.plugin import Description, Policy, Sample, register, require

from .._wording.phrases import numbers
from ._named import NamedPolicies, empirical


@register("quantile_shift")
class QuantileShift(NamedPolicies[tuple[float, float]]):
    """The observed distribution of coverage, restricted to lie strictly between two of its quantiles."""

    baseline: tuple[float, float] = (0.2, 0.8)
    counterfactual: tuple[float, float] = (0.5, 0.8)
    others: dict[str, tuple[float, float]] | None = None

    def __post_init__(self) -> None:
        for name, (low, high) in self._settings().items():
            require(0 <= low < high <= 1, f"{name} must be two increasing quantiles from 0 to 1.")

    def policies(self, sample: Sample) -> list[Policy]:
        policies = []
        coverage = sample.coverage
        for name, window in self._settings().items():
            low, high = np.quantile(coverage, window)
            inside = coverage[(coverage > low + 1e-12) & (coverage < high - 1e-12)]
            require(
                len(inside),
                f"The policy {name!r} is empty: no observed coverage lies strictly between its quantiles, "
                f"{low:.3g} and {high:.3g}. Widen its window, or use f_alpha=odds_shift without the windows.",
            )
            policies.append(empirical(name, inside))
        return policies

    def description(self) -> Description:
        return self._described("as the observed coverage does between two of its quantiles", numbers)
