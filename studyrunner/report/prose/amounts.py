"""The size of an effect on the outcome, in a sentence."""

import math

import xarray as xr

from studyrunner.report.choice.effect import Row, level_text
from studyrunner.report.choice.names import outcome_name
from studyrunner.results.stored.design import design_of


def outcome_in_findings(results: xr.Dataset) -> str:
    design, outcome = design_of(results), outcome_name(results, again=True)
    return f"the {'risk' if design.is_timed else 'rate'} of {outcome}" if design.binary_outcome else outcome


def amount(results: xr.Dataset, row: Row) -> tuple[str, str]:
    """The verb, and the size with its interval. A direction is claimed only if the interval excludes 0."""
    binary = design_of(results).binary_outcome
    scale = (100 if binary else 1) * (-1 if row.significant and row.upper < 0 else 1)
    lower, upper = sorted([scale * row.lower, scale * row.upper])
    shown = row._replace(estimate=scale * row.estimate, se=abs(scale) * row.se, lower=lower, upper=upper)
    # More digits, until the bound does not read as 0.
    while row.significant and not float(shown.figures().lower) and shown.se > lower:
        shown = shown._replace(se=shown.se / 10)
    estimate, low, high = (figure.replace("-", "−") for figure in shown.figures())
    interval = f"{low} to {high}" if math.isfinite(upper - lower) else "unbounded"
    unit = " percentage points" if binary else ""
    size = f"by an estimated {estimate}{unit} ({level_text(results)} interval {interval})"
    if row.significant:
        return "lowers" if scale < 0 else "raises", size
    return "changes", f"{size}, so the data leave its direction open"
