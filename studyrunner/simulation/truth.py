"""True mean outcomes of a population under an allocation."""

import numpy as np

from studyrunner.analysis.columns import Targets
from studyrunner.numerics import Array
from studyrunner.plugin import Counterfactual, Population

_REPEATS = 16


def true_means(population: Population, counterfactual: Counterfactual, targets: Targets) -> Array:
    """Independent evaluations (R, 3, T) of the true means. R is 1 where the allocation needs no draws."""
    first, second = (_evaluate(population, counterfactual, targets, repeat) for repeat in range(2))
    if np.array_equal(first, second):
        return first[None]
    more = (_evaluate(population, counterfactual, targets, repeat) for repeat in range(2, _REPEATS))
    return np.stack([first, second, *more])


def _evaluate(population: Population, counterfactual: Counterfactual, targets: Targets, repeat: int) -> Array:
    clusters, own = population.sample.clusters, np.arange(2)[:, None, None]
    if population.linear:
        others = counterfactual.neighbour_share(repeat) * clusters.expand(clusters.sizes - 1)[:, None]
        unit_means = population.outcome(np.arange(clusters.n_units)[:, None], own, others)
        unit_means = np.broadcast_to(unit_means, others.shape)
    else:
        unit_means = np.empty((2, clusters.n_units, len(targets.alpha)))

        def average(units: Array, k: int, distribution: Array) -> None:
            outcomes = population.outcome(units[:, None], own, np.arange(distribution.shape[-1]))
            unit_means[:, units, k] = (distribution * outcomes).sum(axis=-1)

        counterfactual.neighbour_counts(average, repeat)
    untreated, treated = unit_means
    marginal = untreated + counterfactual.probability * (treated - untreated)
    means = [np.average(clusters.mean(values), 0, targets.mass) for values in (untreated, treated, marginal)]
    return targets.report(np.array(means))
