"""The warning about an outcome whose mean rests on values that most samples lack."""

import numpy as np

from studyrunner import thresholds
from studyrunner.analysis.estimation.estimates import Estimates
from studyrunner.analysis.estimation.events import effective_units
from studyrunner.analysis.estimation.fitting import Fits
from studyrunner.messages import warn
from studyrunner.numerics import Array


def warn_of_skew(fits: Fits, estimates: Estimates, weighted: bool) -> None:
    """For the first target in which some mean has too few units. Few events have a warning of their own."""
    is_judged = np.isfinite(estimates.mean.ravel())
    if estimates.events is not None:
        is_judged &= ~estimates.events.few
    for fit, judged in zip(fits.of_outcome, is_judged[estimates.layout.positions()], strict=True):
        outcomes = fit.target.sample.counted_outcomes
        if not judged.any() or abs(skewness := _skewness(outcomes)) < thresholds.SKEWED:
            continue
        units = np.where(judged, effective_units(fit, weighted), np.inf)
        if units.min() < (needed := thresholds.UNITS_PER_SQUARED_SKEWNESS * skewness**2):
            fewest = fit.target.mean_in_words(*np.unravel_index(units.argmin(), units.shape))
            side = "low" if skewness > 0 else "high"
            logarithm = " If relative changes would answer your question, use the outcome's logarithm as data.outcome."
            warn(
                f"The outcome is very skewed (skewness {skewness:.1f}), so a mean needs about {needed:,.0f} units for "
                f"its interval to be reliable, and the effective sample size is {units.min():,.0f} for {fewest}. "
                f"Intervals for means tend to lie too {side}. Those for effects are less "
                f"affected.{logarithm if outcomes.min() > 0 and skewness > 0 else ''}"
            )
            return


def _skewness(outcomes: Array) -> float:
    """0 for an outcome of two values, whose extremes are known."""
    if not np.any((outcomes > outcomes.min()) & (outcomes < outcomes.max())):
        return 0.0
    centred = (outcomes - outcomes.mean()) / np.ptp(outcomes)
    squares = centred**2
    return float(squares @ centred / len(centred) / squares.mean() ** 1.5)
