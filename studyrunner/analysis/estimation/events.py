"""How many events carry each mean of a rare outcome, and the limits that so few of them allow.

A standard error is made from the events that were seen. With almost none it is almost 0, however little the data say.
"""

import dataclasses
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import special

from studyrunner.analysis.estimation.fitting import TargetFit
from studyrunner.numerics import Array
from studyrunner.plugin import BY_TREATMENT, Mean
from studyrunner.thresholds import FEW_EVENTS, RARE_RISK

NO_EVENTS = "one of its two means rests on under half an event, once the weights are allowed for"


@dataclass(frozen=True, eq=False)
class Events:
    """For M means. A mean p of n units in effect is treated as n·p events among n units (Korn and Graubard)."""

    units: Array  # (M,) the effective number of units; NaN for a mean that is not of the outcome
    size: float  # how much one event adds to a unit's outcome: 1 if that is binary
    mean: Array  # (M,)
    covariance: Array  # (M, M)
    level: float

    def at(self, kept: Array) -> "Events":
        """For the means at these positions."""
        covariance = self.covariance[np.ix_(kept, kept)]
        return dataclasses.replace(self, units=self.units[kept], mean=self.mean[kept], covariance=covariance)

    @cached_property
    def _risk(self) -> Array:
        return np.clip(self.mean / self.size, 0, 1)

    @cached_property
    def count(self) -> Array:
        """The effective number of events, (M,). For a binary outcome it counts whichever value is rarer."""
        return self.units * (np.minimum(self._risk, 1 - self._risk) if self.size == 1 else self._risk)

    @cached_property
    def few(self) -> Array:
        """Booleans (M,): whether events are both few and rare."""
        return (self.count < FEW_EVENTS) & (self.count < RARE_RISK * self.units)

    @property
    def none(self) -> Array:
        """Booleans (M,): whether the events that carry weight round to none. The mean's size is then an accident."""
        return self.few & (self.units * self._risk < 0.5)

    @cached_property
    def _errors(self) -> Array:
        return np.sqrt(np.abs(np.diag(self.covariance)))

    @cached_property
    def _reach(self) -> tuple[Array, Array]:
        """How far each mean's limits lie below it and above it: Clopper and Pearson's, if its events are few."""
        tail = (1 - self.level) / 2
        normal = special.ndtri(1 - tail) * self._errors
        seen, unseen = (np.where(self.few, self.units * share, 1) for share in (self._risk, 1 - self._risk))
        lower = np.where(seen > 1e-9, special.betaincinv(np.maximum(seen, 1e-9), unseen + 1, tail), 0)
        upper = np.where(unseen > 1e-9, special.betaincinv(seen + 1, np.maximum(unseen, 1e-9), 1 - tail), 1)
        below = np.where(self.few, self.size * (self._risk - lower), normal)
        above = np.where(self.few, self.size * (upper - self._risk), normal)
        return below, above

    def _correlation(self, first: Array, second: Array) -> Array:
        scale = self._errors[first] * self._errors[second]
        found = np.divide(self.covariance[first, second], scale, out=np.zeros(scale.shape), where=scale > 0)
        return np.where(first == second, 1, np.clip(found, -1, 1))

    def limits(self, value: Array, terms: Sequence[tuple[Array, float]]) -> Array:
        """Bounds (2, ...) for a sum of means times factors, from the means' own limits; NaN if none has few events.

        This is Zou and Donner's method of variance estimates recovery.
        """
        below, above = self._reach
        bounds = []
        for side in (-1, 1):
            steps = [(at, factor * (above if side * factor > 0 else below)[at]) for at, factor in terms]
            square = sum(one * two * self._correlation(i, j) for i, one in steps for j, two in steps)
            bounds.append(value + side * np.sqrt(np.maximum(square, 0)))
        return np.where(np.any([self.few[at] for at, _ in terms], axis=0), bounds, np.nan)

    def ratio_limits(self, mean: Array, top: Array, bottom: Array) -> Array:
        """Bounds (2, ...) for mean[top] / mean[bottom]: the θ at which a limit of top − θ·bottom is 0."""
        bounds = [1 / self._upper_ratio(mean, bottom, top), self._upper_ratio(mean, top, bottom)]
        return np.where(self.few[top] | self.few[bottom], bounds, np.nan)

    def _upper_ratio(self, mean: Array, top: Array, bottom: Array) -> Array:
        below, above = self._reach
        a = mean[bottom] ** 2 - below[bottom] ** 2
        b = mean[top] * mean[bottom] - self._correlation(top, bottom) * above[top] * below[bottom]
        c = mean[top] ** 2 - above[top] ** 2
        return np.where(a > 0, (b + np.sqrt(np.maximum(b**2 - a * c, 0))) / a, np.inf)


def widened(found: Array, limits: Array) -> Array:
    """Estimates with their intervals, (4, ...), stretched to hold any limits (2, ...) that are not NaN."""
    (value, se, lower, upper), (least, most) = found, limits
    return np.where(np.isnan(value), np.nan, np.stack([value, se, np.fmin(lower, least), np.fmax(upper, most)]))


def event_size(outcomes: Array) -> float | None:
    """1 for a binary outcome, and the typical event for one that is mostly 0 and never negative. Otherwise None."""
    if np.all((outcomes == 0) | (outcomes == 1)):
        return 1.0
    if outcomes.min() == 0 and np.mean(outcomes == 0) > 0.5:
        return float(outcomes @ outcomes / outcomes.sum())
    return None


def effective_units(fit: TargetFit, weighted: bool) -> Array:
    """(Σw)² / Σw² over the units behind each of a target's means, (3, T). Unless `weighted`, w is a model's."""
    if fit.own_weights is not None:
        return _reciprocal(np.sum(fit.target.report(fit.own_weights.shares) ** 2, axis=0))
    if weighted:
        return _reciprocal(_squared_shares(fit))
    if fit.plain is not None and (implied := fit.plain.implied_weights()) is not None:
        return _reciprocal(np.sum(fit.target.report(implied) ** 2, axis=0))
    members, population = _members(fit.target.sample.treatment), fit.weights.population
    units = (members @ population) ** 2 / np.maximum(members @ population**2, 1e-300)
    return np.tile(units[:, None], fit.target.regimes.n_places)


def _members(treatment: Array) -> Array:
    """1 for the units that enter each `Mean`, (3, n)."""
    return np.array([1 - treatment, treatment, np.ones(len(treatment))])


def _squared_shares(fit: TargetFit) -> Array:
    """The sum over units of their squared shares of each mean's weight, (3, T)."""
    sample, weights = fit.target.sample, fit.weights
    totals = np.maximum(np.einsum("ik,itk->tk", weights.mass, weights.totals), 1e-300)
    squares = np.zeros((len(Mean), fit.target.regimes.n_places))
    for clusters, units, layout in sample.clusters.batches:
        treatment, own = sample.treatment[units], weights.observed_share[units] ** 2
        per_total = weights.mass[clusters, None] * ((totals > 1e-300) / totals)
        rows = len(Mean) * layout.of_unit + treatment.astype(np.intp)
        shares = weights.unit[units] * per_total.reshape(-1, totals.shape[1]).take(rows, axis=0)
        counted = _members(treatment)[BY_TREATMENT] * own
        squares[BY_TREATMENT] += counted @ _squared(fit.target.report(shares))
        shares = weights.marginal(units) * layout.expand(per_total[:, Mean.MARGINAL])
        squares[Mean.MARGINAL] += own @ _squared(fit.target.report(shares))
    return squares


def _squared(shares: Array) -> Array:
    """A unit that does not count may have a vast share, which must stay finite to be multiplied by 0."""
    return np.square(np.minimum(shares, 1e150, out=shares), out=shares)


def _reciprocal(squares: Array) -> Array:
    return np.divide(1, squares, out=np.zeros(squares.shape), where=squares > 0)
