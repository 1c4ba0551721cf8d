"""Counting and drawing a fixed number of treated units."""

import numpy as np
from scipy.special import gammaln

from studyrunner.numerics import Array
from studyrunner.plugin import Sample


def log_arrangements(sizes: Array, treated: Array) -> Array:
    """The logarithm of the number of ways to choose so many treated units in each cluster."""
    return gammaln(sizes + 1) - gammaln(treated + 1) - gammaln(sizes - treated + 1)


def counts_by_arm(sample: Sample, coverage: Array, is_own_arm: Array) -> Array:
    """How many each cluster would treat at each coverage (L,): as planned, and in its own arm (N, L) as it did."""
    planned = planned_counts(sample.clusters.sizes[:, None], coverage)
    return np.where(is_own_arm, sample.clusters.sum(sample.treatment)[:, None], planned)


def planned_counts(sizes: Array, coverage: Array) -> Array:
    """How many units an arm plans to treat: the nearest number that leaves both groups in a mixed arm."""
    nearest = np.floor(sizes * coverage + 0.5)
    mixed = (coverage > 0) & (coverage < 1) & (sizes > 1)
    return np.where(mixed, np.clip(nearest, 1, np.maximum(sizes - 1, 1)), nearest).astype(np.intp)


def chosen_at_random(cluster: Array, counts: Array, rng: np.random.Generator) -> Array:
    """Booleans (n,) that choose counts[i] of cluster i's units, given each unit's cluster (n,) in sorted order."""
    rank = np.empty(len(cluster), dtype=np.intp)
    rank[np.lexsort([rng.random(len(cluster)), cluster])] = np.arange(len(cluster)) - np.searchsorted(cluster, cluster)
    return rank < counts[cluster]
