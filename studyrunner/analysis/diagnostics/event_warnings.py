"""Warnings about outcomes that vary too little for a standard error to be trusted."""

import numpy as np

from studyrunner.analysis.estimation.estimates import Estimates
from studyrunner.analysis.estimation.fitting import Fits
from studyrunner.messages import warn
from studyrunner.thresholds import FEW_EVENTS, FEW_UNITS


def warn_of_events(fits: Fits, estimates: Estimates, has_own_intervals: bool) -> None:
    _warn_of_few_events(fits, estimates, has_own_intervals)
    _warn_of_no_variation(fits, estimates)


def _warn_of_few_events(fits: Fits, estimates: Estimates, has_own_intervals: bool) -> None:
    """For the first target that has any."""
    if (events := estimates.events) is None:
        return
    counts = np.where(events.few & (events.units >= FEW_UNITS), events.count, np.inf)[estimates.layout.positions()]
    widened = "The intervals of ratios (ratios=true)" if estimates.proportions == "plain" else "Intervals"
    for fit, count in zip(fits.of_outcome, counts, strict=True):
        if np.isfinite(count).any():
            fewest = fit.target.mean_in_words(*np.unravel_index(count.argmin(), count.shape))
            warn(
                f"Few events carry some estimates: the effective number of events is {count.min():.1f} for {fewest}. "
                f"{widened} that rest on under {FEW_EVENTS} are widened to exact binomial limits, so read those, and "
                "not their standard errors or any joint test."
                + " The intervals of any slopes are not widened, and may be too narrow."
                * has_own_intervals
            )
            return


def _warn_of_no_variation(fits: Fits, estimates: Estimates) -> None:
    """As when nobody in a group has the event, unless its interval allows for that."""
    errors = np.sqrt(np.abs(np.diag(estimates.covariance)))
    if estimates.events is not None and estimates.proportions != "plain":
        errors[estimates.events.few] = np.inf
    for fit, error in zip(fits.of_outcome, errors[estimates.layout.positions()], strict=True):
        spread = np.ptp(fit.target.sample.outcome)
        for mean, place in np.argwhere((error <= 1e-12 * spread) & (spread > 0))[:1]:
            warn(
                f"The outcomes behind the mean of {fit.target.mean_in_words(mean, place)} do not vary, so its "
                "standard error of 0 is no measure of its uncertainty, and intervals that use it are too narrow. "
                "Report that mean without its interval."
            )
