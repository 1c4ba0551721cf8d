"""Drawing the bootstrap's resamples, as a count (N,) for each cluster."""

from collections.abc import Iterator

import numpy as np

from studyrunner.plugin import Array, Estimation, Sample


def strata_of(sample: Sample) -> Array:
    """A number (G,) for each arm of each block that holds several whole groups, and −1 for all other groups."""
    if sample.arm is None or sample.block is None:
        return np.full(len(sample.groups), -1)
    arm, block = sample.arm[sample.clusters.starts], sample.block[sample.clusters.starts]
    stratum = sample.groups.shared(np.where(block < 0, -1, block * (arm.max() + 1) + arm))
    _, position, sizes = np.unique(stratum, return_inverse=True, return_counts=True)
    return np.where(sizes[position] > 1, stratum, -1)


def of_clusters(estimation: Estimation, rng: np.random.Generator) -> Iterator[Array]:
    """N clusters from among the N."""
    size = estimation.n_clusters
    while True:
        yield 1.0 * np.bincount(estimation.order[rng.integers(size, size=size)], minlength=size)


def within_strata(estimation: Estimation, strata: Array, rng: np.random.Generator) -> Iterator[Array]:
    """m − 1 groups from each stratum of m, each counting m / (m − 1). Drawing m would lose 1 / m of the variance.

    A group that is a stratum by itself counts 0 or 2, which has the same mean and variance as any other count.
    """
    groups = estimation.groups
    in_order = _by_first_appearance(groups.of_cluster[estimation.order])
    members = [in_order[strata[in_order] == stratum] for stratum in _by_first_appearance(strata[in_order])]
    while True:
        counts = np.empty(len(groups))
        for chosen in members:
            if (size := len(chosen)) == 1:
                counts[chosen] = 2 * rng.integers(2)
            else:
                counts[chosen] = np.bincount(rng.integers(size, size=size - 1), minlength=size) * size / (size - 1)
        yield groups.expand(counts)


def _by_first_appearance(codes: Array) -> Array:
    """The distinct codes, in an order that does not depend on how they were numbered."""
    return codes[np.sort(np.unique(codes, return_index=True)[1])]
