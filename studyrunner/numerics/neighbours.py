"""How many of a unit's neighbours are treated, under a mixture of independent treatments."""

from collections.abc import Iterator

import numpy as np

from studyrunner.numerics.clusters import Array, Clusters

_CELLS = 500_000


def _given_own(probability: Array, mass: Array) -> Array:
    """The mass of each component given a unit's own treatment, (2, n, D).

    A treatment that the unit never gets says nothing about the component, so the mass is then unchanged.
    """
    joint = (np.stack([1 - probability, probability]) + 1e-200) * mass
    return joint / joint.sum(axis=-1, keepdims=True)


def expected_share(clusters: Clusters, probability: Array, mass: Array) -> Array:
    """E[share of the others treated | own treatment], (2, n), for probability (n, D) and mass (D,)."""
    return (_given_own(probability, mass) * clusters.share_of_others(probability)).sum(axis=-1)


def count_distributions(clusters: Clusters, probability: Array, mass: Array) -> Iterator[tuple[Array, Array]]:
    """For batches of m clusters of s units: their units (m·s,), and P(k others treated | own), (2, m·s, s).

    The Poisson-binomial distribution comes from its generating function at the roots of unity, where
    leaving a unit out is one division. An odd number of roots avoids −1, where a factor can vanish.
    """
    given_own = _given_own(probability, mass)
    for size in np.unique(clusters.sizes).tolist():
        n_roots = size | 1
        roots = np.exp(-2j * np.pi * np.arange(n_roots // 2 + 1) / n_roots)
        starts = clusters.starts[clusters.sizes == size]
        components = max(1, _CELLS // (size * len(roots)))
        batch = max(1, components // len(mass))
        for first in range(0, len(starts), batch):
            units = starts[first : first + batch, None] + np.arange(size)
            transform = np.zeros((*units.shape, 2, len(roots)), dtype=complex)
            for d in range(0, len(mass), components):
                part = slice(d, d + components)
                factor = 1 + probability[units, part, None] * (roots - 1)
                others = factor.prod(axis=1, keepdims=True) / factor
                transform += np.moveaxis(given_own[:, units, part], 0, 2) @ others
            distribution = np.fft.irfft(transform, n_roots)[..., :size]
            yield units.ravel(), np.moveaxis(distribution, 2, 0).reshape(2, -1, size)


def total_distribution(others: Array, own: Array) -> Array:
    """P(k of a whole cluster treated), (m, s + 1), from one unit's `count_distributions` and probability (m,)."""
    untreated, treated = others[0] * (1 - own)[:, None], others[1] * own[:, None]
    return np.pad(untreated, ((0, 0), (0, 1))) + np.pad(treated, ((0, 0), (1, 0)))
