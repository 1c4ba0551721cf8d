"""Which horizons the follow-up reaches, and what cannot be used with it."""

import numpy as np

from studyrunner import thresholds
from studyrunner.errors import StudyError, require
from studyrunner.intake.times.follow_up import rounded_down
from studyrunner.numerics import Array
from studyrunner.plugin import Mean, Sample
from studyrunner.plugin.base import require_support
from studyrunner.settings import Settings


def check_settings_for_censoring(sample: Sample, settings: Settings) -> None:
    if not sample.is_censored:
        return
    advice = "Use estimator=hajek, or see help(studyrunner.plugin.Estimator)."
    require_support(settings.estimator, sample, {"censoring": "data.time"}, advice)
    require(
        not getattr(settings, "permutations", 0),
        "permutations compares plain means, which censoring biases. Set permutations=0.",
    )


def require_follow_up(sample: Sample) -> None:
    """An error if, with some treatment or in some arm, next to nobody could have been followed to the horizon."""
    if (follow_up := sample.follow_up) is None:
        return
    cell = sample.treatment + 2 * (0 if sample.arm is None else sample.arm + 1)
    asked = sample.target_weight > 0
    ends = {}
    for code in np.unique(cell[asked]).tolist():
        members = asked & (cell == code)
        ends[code] = _end_of_follow_up(follow_up.time[members], follow_up.settled[members])
    code = min(ends, key=ends.__getitem__)
    if ends[code] < follow_up.horizon:
        whom = f"{Mean(int(code % 2)).whose} units{'' if sample.arm is None else ' of one arm'}"
        raise StudyError(
            f"The risk by time {follow_up.horizon:g} is not estimable: almost none of the {whom} were followed past "
            f"{rounded_down(ends[code]):g}. Choose data.horizons no later than that, and better well before."
        )


def _end_of_follow_up(time: Array, settled: Array) -> float:
    """When Kaplan and Meier's chance of being uncensored falls to about 0. At tied times, events come first."""
    times, position = np.unique(time, return_inverse=True)
    leaving, censored = np.bincount(position), np.bincount(position, ~settled)
    at_risk = len(time) - np.cumsum(leaving) + censored
    uncensored = np.cumprod(1 - censored / np.maximum(at_risk, 1))
    return float(np.append(times, np.inf)[np.count_nonzero(uncensored >= thresholds.LEAST_UNCENSORED)])
