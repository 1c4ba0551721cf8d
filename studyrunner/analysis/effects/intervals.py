"""Standard errors and intervals for the estimands, as differences and as ratios. All are (4, ...), in STATS' order."""

import dataclasses
import functools
import itertools
import warnings
from collections.abc import Sequence
from operator import itemgetter

import numpy as np
from scipy import special

from studyrunner.analysis.effects.estimands import Estimand
from studyrunner.analysis.estimation.estimates import Estimates
from studyrunner.analysis.estimation.events import widened
from studyrunner.analysis.estimation.gaps import INDISTINCT
from studyrunner.numerics import Array
from studyrunner.numerics.bands import band_critical_value, critical_value

STATS = ("estimate", "se", "lower", "upper")
_BATCH = 2000


def intervals(estimates: Estimates, estimand: Estimand) -> Array:
    plus, minus = estimand.plus, estimand.minus
    if estimates.replicates is not None and plus.ndim > 1:  # a curve at a time, to bound memory
        return np.stack([intervals(estimates, estimand.mapped(itemgetter(k))) for k in range(len(plus))], axis=1)
    value = estimand.of(estimates.mean)
    if estimates.indistinct is not None and minus is not None:
        value = np.where(estimates.indistinct[plus, minus], np.nan, value)
    variance = estimand.covariance(estimand, estimates.covariance)
    draws = None if estimates.replicates is None else estimand.draws(estimates.replicates)
    found = summarise(estimates, value, variance, degrees_of_freedom(estimates, variance, estimand.terms), draws)
    if minus is None:
        return _bounded(estimates, plus, found)
    return np.where(plus == minus, found, allowing_for_few_events(estimates, found, estimand.terms))


def degrees_of_freedom(
    estimates: Estimates, variance: Array, terms: Sequence[tuple[Array, Array | float]]
) -> Array | float:
    """Of contrasts with that variance (...), each a sum of terms: positions among the means (...), times factors.

    With d the clusters' deviations, the variance Σd² varies as a χ² with 2(Σd²)² / (Σd⁴ − (Σd²)² / N) degrees.
    """
    most = estimates.degrees_of_freedom
    if estimates.freedom is not None:
        tabled = _tabled(estimates.freedom, [positions for positions, _ in terms])
        return np.where(tabled < 0, 0, np.clip(tabled, min(2, most), most))  # 0 stands for an interval without ends
    if estimates.deviations is None:
        return most
    scale = np.sqrt(np.where(variance > 0, variance, np.inf))
    flat = [(np.ravel(positions), np.ravel(factors / scale)[:, None]) for positions, factors in terms]
    by_mean = estimates.deviations.T
    fourth_powers = np.empty(np.size(variance))
    for part in (slice(first, first + _BATCH) for first in range(0, len(fourth_powers), _BATCH)):
        squares = np.square(sum(by_mean[positions[part]] * factors[part] for positions, factors in flat))
        fourth_powers[part] = np.einsum("cr,cr->c", squares, squares)
    excess = np.nan_to_num(fourth_powers).reshape(np.shape(variance)) - 1 / (most + 1)
    return np.clip(2 / np.maximum(excess, 1e-300), min(2, most), most)


def _tabled(freedom: Array, positions: list[Array]) -> Array:
    """A mean's or a pair's own. A longer contrast has the fewest of any pair of its means."""
    pairs = itertools.combinations(positions, 2) if len(positions) > 1 else [(positions[0], positions[0])]
    return functools.reduce(np.minimum, (freedom[first, second] for first, second in pairs))


def summarise(
    estimates: Estimates, value: Array, variance: Array, freedom: Array | float, draws: Array | None
) -> Array:
    """The interval is from the percentiles of draws (..., R), if given."""
    se = np.sqrt(np.maximum(variance, 0))
    if draws is None:
        margin = se * np.where(se > 0, critical_value(estimates.level, freedom), 0)
        lower, upper = value - margin, value + margin
    else:
        lower, upper = _percentiles(draws, estimates.level)
    return np.where(np.isnan(value), np.nan, np.stack([value, se, lower, upper]))


def _percentiles(draws: Array, level: float) -> Array:
    tails = [(1 - level) / 2, (1 + level) / 2]
    draws = np.clip(draws, -1e300, 1e300)  # interpolating between infinities would give NaN
    if not np.isnan(draws).any():
        return np.quantile(np.sort(draws), tails, axis=-1)  # sorting is vectorised, and selection is not
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", RuntimeWarning)  # where no resample has a value, nothing bounds it
        lower, upper = np.nanquantile(draws, tails, axis=-1)
    return np.stack([np.nan_to_num(lower, nan=-np.inf), np.nan_to_num(upper, nan=np.inf)])


def _bounded(estimates: Estimates, positions: Array, found: Array) -> Array:
    """The intervals of means at these positions, kept within 0 and 1 where those are proportions, as uptake is."""
    of_outcome = [estimates.layout.positions(outcome) for outcome in estimates.layout.at_horizons]
    if estimates.proportions == "plain" and np.isin(positions, of_outcome).all():
        return found
    value, se, *bounds = found
    if estimates.proportions == "logit" and estimates.replicates is None:
        inside = (value > 1e-9) & (value < 1 - 1e-9)
        p = np.where(inside, value, 0.5)
        bounds = [np.where(inside, special.expit(special.logit(p) + (end - p) / (p * (1 - p))), end) for end in bounds]
    _, _, *bounds = allowing_for_few_events(estimates, np.stack([value, se, *bounds]), [(positions, 1.0)])
    possible = np.abs(value - 0.5) < 0.5 + 1e-9  # an interval cut off short of its own estimate would mislead
    return np.stack([value, se, *np.where(possible, np.clip(bounds, 0, 1), bounds)])


def allowing_for_few_events(estimates: Estimates, found: Array, terms: Sequence[tuple[Array, float]]) -> Array:
    """The intervals of a sum of means times factors, widened where few events carry one of those means."""
    events = estimates.events
    if events is None or estimates.proportions == "plain" or not events.few.any():
        return found
    value, *_ = found
    return widened(found, events.limits(value, terms))


def combination(estimates: Estimates, table: Array) -> tuple[Array, str]:
    """The sum of the means times `table` (B, 3, T); and why it is not estimable, or ""."""
    used = np.flatnonzero(table)
    factors = table.ravel()[used]
    terms = [(np.array(position), factor) for position, factor in zip(used, factors, strict=True)]
    pairs = np.ix_(used, used)
    reasons = [] if estimates.reasons is None else [reason for reason in estimates.reasons[used] if reason]
    if estimates.indistinct is not None and (estimates.indistinct[pairs] & (np.outer(factors, factors) < 0)).any():
        reasons.append(INDISTINCT)
    value = np.array(np.nan if reasons else factors @ estimates.mean.ravel()[used])
    draws = None if estimates.replicates is None else estimates.replicates[:, table != 0] @ factors
    variance = factors @ estimates.covariance[pairs] @ factors
    freedom = degrees_of_freedom(estimates, variance, terms) if terms else 1.0
    found = summarise(estimates, value, variance, freedom, draws)
    if factors.tolist() == [1]:
        found = _bounded(estimates, used[0], found)
    elif terms:
        found = allowing_for_few_events(estimates, found, terms)
    return found, next(iter(reasons), "")


def without_noise(estimates: Estimates, means: Array) -> Array:
    """Means with 0 in place of those that are negative, or are zero but for rounding."""
    return np.where(means <= 1e-9 * np.nanmax(np.abs(estimates.of_outcome)), 0, means)


def ratio_intervals(estimates: Estimates, estimand: Estimand) -> Array:
    """mean[plus] / mean[minus], with the interval formed on the log scale. NaN unless both are positive.

    It is NaN too if no event carries one of them. A resample without events gives 0 or ∞, which may become a bound,
    or 0 / 0, which is left out.
    """
    with np.errstate(divide="ignore", invalid="ignore", over="ignore"):
        mean = without_noise(estimates, estimates.mean)
        logs = dataclasses.replace(
            estimates,
            mean=np.log(np.where(mean > 0, mean, np.nan)),
            covariance=estimates.covariance / np.outer(mean, mean),
            deviations=None if estimates.deviations is None else estimates.deviations / mean.ravel(),
            replicates=None if estimates.replicates is None else np.log(without_noise(estimates, estimates.replicates)),
            events=None,
        )
        value, se, lower, upper = intervals(logs, estimand)
        found = np.stack([np.exp(value), np.exp(value) * se, np.exp(lower), np.exp(upper)])
        if (events := estimates.events) is None or not events.few.any():
            return found
        top, bottom = estimand.plus, estimand.minus
        assert bottom is not None
        limits = np.where(top == bottom, np.nan, events.ratio_limits(mean.ravel(), top, bottom))
        return np.where(events.none[top] | events.none[bottom], np.nan, widened(found, limits))


def complement(ratio: Array) -> Array:
    """1 − ratio, whose bounds change places."""
    value, se, lower, upper = ratio
    return np.stack([1 - value, se, 1 - upper, 1 - lower])


def band(estimates: Estimates, effect: Estimand, pointwise: Array) -> Array:
    """Lower and upper bounds, (2, ...), that hold at once along an effect's last axis."""
    value, se, lower, upper = pointwise
    # The path skips gaps, and the effect from an α to itself, which is exactly 0, by standing still there.
    varies = (effect.plus != effect.minus) & ~np.isnan(value)
    path = np.where(varies, np.arange(value.shape[-1]), varies.argmax(axis=-1, keepdims=True))
    path = np.maximum.accumulate(path, axis=-1)

    def here(values: Array) -> Array:
        return np.take_along_axis(values, path[..., :-1], axis=-1)

    def following(values: Array) -> Array:
        return np.take_along_axis(values, path[..., 1:], axis=-1)

    product = effect.mapped(here).covariance(effect.mapped(following), estimates.covariance)
    scale = here(se) * following(se)
    correlation = np.divide(product, scale, out=np.zeros(scale.shape), where=scale > 0)
    freedom = degrees_of_freedom(estimates, se**2, effect.terms)  # each point keeps its own
    margin = se * band_critical_value(correlation[..., None, :], estimates.level, np.where(freedom, freedom, 2))
    return np.stack([np.minimum(value - margin, lower), np.maximum(value + margin, upper)])
