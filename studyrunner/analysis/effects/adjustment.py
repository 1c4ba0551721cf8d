"""Estimates had a hidden confounder moved the outcome by λ, and the λ at which an effect vanishes."""

import dataclasses
from collections.abc import Mapping

import numpy as np

from studyrunner.analysis.effects.estimands import Estimand
from studyrunner.analysis.effects.intervals import allowing_for_few_events, degrees_of_freedom, intervals, summarise
from studyrunner.analysis.estimation.estimates import Estimates
from studyrunner.analysis.population.layout import OUTCOME
from studyrunner.numerics import Array

_HALVINGS = 45


def _bias_positions(estimates: Estimates, confounder: int) -> Array:
    """For each of the outcome's means, which come first, where its bias lies."""
    return estimates.layout.positions(estimates.layout.biases[confounder]).ravel()


def adjust(estimates: Estimates, strengths: Mapping[int, float]) -> Estimates:
    """The outcome's means alone, less λ times the bias of each confounder that has a λ."""
    layout = dataclasses.replace(estimates.layout, variates=[OUTCOME])
    size = estimates.of_outcome.size
    biases = [(_bias_positions(estimates, position), strength) for position, strength in strengths.items() if strength]

    def less_bias(values: Array) -> Array:
        return values[..., :size] - sum(strength * values[..., bias] for bias, strength in biases)

    draws, reasons = estimates.replicates, None
    if estimates.reasons is not None:
        reasons = estimates.reasons[:size]
        for bias, _ in biases:
            reasons = np.where(reasons == "", estimates.reasons[bias], reasons)
    return dataclasses.replace(
        estimates,
        layout=layout,
        mean=less_bias(estimates.mean.ravel()).reshape(layout.shape),
        covariance=less_bias(less_bias(estimates.covariance).T),
        deviations=None if estimates.deviations is None else less_bias(estimates.deviations),
        replicates=None if draws is None else less_bias(draws.reshape(len(draws), -1)).reshape(-1, *layout.shape),
        reasons=reasons,
        indistinct=None if estimates.indistinct is None else estimates.indistinct[:size, :size],
    )


def bias_of(estimates: Estimates, effect: Estimand, confounder: int) -> Estimand:
    """The effect's bias for λ = 1."""
    return effect.mapped(_bias_positions(estimates, confounder).take)


def along(estimates: Estimates, effect: Estimand, confounder: int, strength: Array) -> Array:
    """Effects (E,), each adjusted by its own λ (E,): (4, E). They are those that `adjust` leads to."""
    bias = bias_of(estimates, effect, confounder)
    value = effect.of(estimates.mean) - strength * bias.of(estimates.mean)
    variance = effect.covariance(effect, estimates.covariance)
    variance -= 2 * strength * effect.covariance(bias, estimates.covariance)
    variance += strength**2 * bias.covariance(bias, estimates.covariance)
    freedom = degrees_of_freedom(estimates, variance, effect.terms_less(strength, bias))
    draws = None
    if estimates.replicates is not None:
        draws = effect.draws(estimates.replicates) - strength[:, None] * bias.draws(estimates.replicates)
    return allowing_for_few_events(estimates, summarise(estimates, value, variance, freedom, draws), effect.terms)


def tipping_points(estimates: Estimates, effect: Estimand, confounder: int) -> Array:
    """The λ that makes each effect 0, and the λ nearest 0 at which its interval holds 0: (2, ...)."""
    value, _, lower, upper = intervals(estimates, effect)
    with np.errstate(divide="ignore", invalid="ignore"):
        vanishes = value / bias_of(estimates, effect, confounder).of(estimates.mean)
    reaches = np.where(np.isnan(vanishes), np.nan, 0.0)
    if (clear := ((lower > 0) | (upper < 0)) & ~np.isnan(vanishes)).any():
        chosen = effect.mapped(lambda positions: positions[clear])
        reaches[clear] = _nearest(estimates, chosen, confounder, np.clip(vanishes[clear], -1e30, 1e30), value[clear])
    return np.stack([vanishes, reaches])


def _nearest(estimates: Estimates, effect: Estimand, confounder: int, vanishes: Array, value: Array) -> Array:
    """By bisection, as degrees of freedom and percentiles change with λ. A noisy bias can widen it to 0 either way."""

    def holds_zero(strength: Array) -> Array:
        _, _, lower, upper = along(estimates, effect, confounder, strength)
        return np.where(value > 0, lower <= 0, upper >= 0)

    def first(far: Array) -> Array:
        near = far * 1e-30
        for _ in range(_HALVINGS):
            middle = far * np.sqrt(near / far)  # on the log scale, since a bias near 0 puts `far` anywhere
            reached = holds_zero(middle)
            near, far = np.where(reached, near, middle), np.where(reached, middle, far)
        return far

    found = first(vanishes)
    return np.where(other_way, first(-found), found) if (other_way := holds_zero(-found)).any() else found
