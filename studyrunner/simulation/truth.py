"""True mean outcomes of a population under an allocation."""

import dataclasses
from collections.abc import Callable

import numpy as np

from studyrunner.analysis.population.targets import Target
from studyrunner.numerics import Array
from studyrunner.plugin import Counterfactual, Population

_REPEATS = 16
#: Each repeat draws treatments for about so many units in all, in at most so many draws.
_DRAWN_UNITS, _MOST_DRAWS = 100_000, 64


def true_means(population: Population, counterfactual: Counterfactual, targets: list[Target]) -> Array:
    """Independent evaluations (R, B, 3, T) of the true means. R is 1 where the allocation needs no draws."""
    if (by_arm := population.arm_outcomes) and (names := targets[0].regimes.named_arms):
        populations = (dataclasses.replace(population, outcome=by_arm[name], arm_outcomes=None) for name in names)
        as_in_each_arm = [true_means(alike, counterfactual, targets) for alike in populations]
        return np.stack([means[..., arm] for arm, means in enumerate(as_in_each_arm)], axis=-1)

    def evaluate(repeat: int) -> Array:
        unit_means = _unit_means(population, counterfactual, repeat)
        return np.stack([_averaged(unit_means, target) for target in targets])

    first, second = evaluate(0), evaluate(1)
    if np.array_equal(first, second, equal_nan=True):
        return first[None]
    return np.stack([first, second, *map(evaluate, range(2, _REPEATS))])


def event_by(population: Population, horizon: float) -> Population:
    """With whether the event has come by then in place of its time."""

    def by_then(times: Callable[..., Array]) -> Callable[..., Array]:
        return lambda *given: 1.0 * (times(*given) <= horizon)

    if population.outcome_of_treatments is not None:
        return dataclasses.replace(population, outcome_of_treatments=by_then(population.outcome_of_treatments))
    by_arm = population.arm_outcomes and {name: by_then(times) for name, times in population.arm_outcomes.items()}
    return dataclasses.replace(population, outcome=by_then(population.outcome), arm_outcomes=by_arm, linear=False)


def _unit_means(population: Population, counterfactual: Counterfactual, repeat: int) -> list[Array]:
    """Each unit's mean outcome (n, K) when untreated, when treated, and under the allocation."""
    sample = population.sample
    either = np.arange(2)[:, None, None]  # own treatment
    if population.outcome_of_treatments is not None:
        unit_means = _by_drawing(population.outcome_of_treatments, counterfactual, repeat)
    elif population.linear:
        others = counterfactual.neighbour_share(repeat) * sample.eligible_others[:, None]
        unit_means = population.outcome(np.arange(sample.clusters.n_units)[:, None], either, others)
        unit_means = np.broadcast_to(unit_means, others.shape)
    else:
        unit_means = np.empty((2, sample.clusters.n_units, len(counterfactual.alpha)))

        def average(units: Array, k: int, distribution: Array) -> None:
            outcomes = population.outcome(units[:, None], either, np.arange(distribution.shape[-1]))
            unit_means[:, units, k] = (distribution * outcomes).sum(axis=-1)

        counterfactual.neighbour_counts(average, repeat)
    untreated, treated = unit_means
    return [untreated, treated, untreated + counterfactual.probability * (treated - untreated)]


def _by_drawing(outcome: Callable[[Array, Array], Array], counterfactual: Counterfactual, repeat: int) -> Array:
    """An unbiased estimate of each unit's mean outcome given its own treatment, (2, n, K)."""
    chance, rng = counterfactual.probability, np.random.default_rng(repeat)
    size = len(chance)
    draws = int(np.clip(_DRAWN_UNITS // size, 2, _MOST_DRAWS))

    def outcomes(treated: Array) -> Array:
        """(2, n, K), for one draw (n, K)."""
        by_regime = [[outcome(np.full(size, own), 1.0 * regime) for regime in treated.T] for own in (0.0, 1.0)]
        return np.swapaxes(by_regime, 1, 2)

    whatever_its_own = sum(map(outcomes, counterfactual.draw(rng, draws)), np.zeros((2, *chance.shape))) / draws
    if counterfactual.is_independent:
        return whatever_its_own
    # A unit's own treatment says something of the others', so further draws in which it has that one correct the mean.
    chances, correction = np.maximum([1 - chance, chance], 1e-12), np.zeros(whatever_its_own.shape)
    for treated in counterfactual.draw(rng, draws):
        correction += np.array([~treated, treated]) / chances * (outcomes(treated) - whatever_its_own)
    return whatever_its_own + correction / draws


def _averaged(unit_means: list[Array], target: Target) -> Array:
    """The target's means (3, T), NaN where it has none."""
    clusters, weight, mass = target.sample.clusters, target.sample.target_weight, target.regime_mass
    share = weight / clusters.expand(np.maximum(clusters.sum(weight), 1e-300))
    totals = np.array([(mass * clusters.sum(share[:, None] * values)).sum(axis=0) for values in unit_means])
    means = np.divide(totals, mass.sum(axis=0), out=np.full(totals.shape, np.nan), where=mass.any(axis=0))
    means[~target.has_means] = np.nan
    return target.report(means)
