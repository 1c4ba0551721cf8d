"""An effect's p-value, from its own intervals, so that the two cannot disagree whatever method made them."""

import math

import xarray as xr

from studyrunner.analysis.effects.intervals import intervals
from studyrunner.report.choice.effect import Effect
from studyrunner.results.stored.estimates import stored_estimates

_SMALLEST = 0.001
_HALVINGS = 16


def p_value_text(results: xr.Dataset, effect: Effect) -> str:
    """One less the highest level at which the interval excludes 0. Percentiles of B replicates resolve only 2 / B."""
    estimates, estimand = stored_estimates(results), effect.estimand(results)

    def excludes_zero(p_value: float) -> bool:
        *_, lower, upper = intervals(estimates.at_level(1 - p_value), estimand)
        return lower.item() > 0 or upper.item() < 0

    low, high = _SMALLEST, 1.0
    if estimates.replicates is not None:
        low = max(low, math.ceil(2000 / len(estimates.replicates)) / 1000)
    if excludes_zero(low):
        return f"< {low:g}"
    for _ in range(_HALVINGS):
        middle = (low + high) / 2
        low, high = (low, middle) if excludes_zero(middle) else (middle, high)
    return f"= {high:.3f}"


def given_p_value_text(p_value: float) -> str:
    return f"< {_SMALLEST:g}" if p_value < _SMALLEST else f"= {p_value:.3f}"


def p_value_in_prose(p_value: float) -> str:
    return f"p < {_SMALLEST:g}" if p_value < _SMALLEST else f"p = {p_value:.2g}"
