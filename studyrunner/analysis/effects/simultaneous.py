"""Intervals that hold all at once, for effects that have no order, as arms have none."""

from operator import itemgetter

import numpy as np

from studyrunner.analysis.effects.estimands import Estimand
from studyrunner.analysis.effects.intervals import degrees_of_freedom, intervals
from studyrunner.analysis.estimation.estimates import Estimates
from studyrunner.numerics import Array
from studyrunner.numerics.bands import LargestT


def all_at_once(estimates: Estimates, effect: Estimand) -> Array:
    """Lower and upper bounds, (2, ...), that hold at once along an effect's last axis.

    Each is the effect's usual interval, at the level that the largest |t| calls for.
    """
    if effect.plus.ndim > 1:
        return np.stack([all_at_once(estimates, effect.mapped(itemgetter(k))) for k in range(len(effect.plus))], axis=1)
    _, se, *bounds = intervals(estimates, effect)
    if np.count_nonzero(varies := se > 0) < 2:
        return np.array(bounds)
    varying = effect.mapped(itemgetter(varies))
    covariance = varying.mapped(lambda at: at[:, None]).covariance(varying, estimates.covariance)
    freedom = float(np.mean(degrees_of_freedom(estimates, se[varies] ** 2, varying.terms)))
    level = LargestT(covariance / np.outer(se[varies], se[varies]), freedom).pointwise_level(estimates.level)
    _, _, *bounds = intervals(estimates.at_level(level), effect)
    return np.array(bounds)
