"""How many of a unit's neighbours are treated, under a mixture of independent treatments."""

import itertools
from collections.abc import Callable, Iterator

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
    others = clusters.expand(clusters.sum(probability)) - probability
    # The small addition keeps the mass as it is for a treatment that the unit never gets, as in `_given_own`.
    of_own = (1 - probability + 1e-200, probability + 1e-200)
    totals = np.array([(chance * others) @ mass / (chance @ mass) for chance in of_own])
    return totals / clusters.expand(np.maximum(clusters.sizes - 1, 1))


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


def total_distribution(others: Array, probability: Array) -> Array:
    """P(k of a whole cluster treated), (m, s + 1), from one unit's `count_distributions` and probability (m,)."""
    given_untreated, given_treated = others
    untreated = given_untreated * (1 - probability)[:, None]
    treated = given_treated * probability[:, None]
    return np.pad(untreated, ((0, 0), (0, 1))) + np.pad(treated, ((0, 0), (1, 0)))


def independent_means(clusters: Clusters, probability: Array, terms: Callable[[int], Array], width: int) -> Array:
    """The mean of `terms(s)[number of others treated]`, (n, K, width), for independent probabilities (n, K).

    As in `count_distributions`, but the terms are transformed and the distribution never is. In a large cluster it is
    smooth, so its high frequencies are under 1e-10 and are left out.
    """
    means = np.zeros((*probability.shape, width))
    for size in np.unique(clusters.sizes).tolist():
        period = size | 1
        by_count = terms(size)
        frequency = 2 * np.pi * np.arange(period // 2 + 1) / period
        spectrum = np.fft.rfft(by_count, period, axis=0) * np.where(frequency > 0, 2, 1)[:, None] / period
        parts = np.stack([spectrum.real, spectrum.imag], axis=1).reshape(-1, by_count.shape[1])
        starts = clusters.starts[clusters.sizes == size]
        batch = max(1, _CELLS // 10 // (size * len(frequency)))
        for first, k in itertools.product(range(0, len(starts), batch), range(probability.shape[1])):
            units = starts[first : first + batch] + np.arange(size)[:, None]
            p = probability[units, k]
            variance = (p - p**2).sum(axis=0).min() - 0.25
            kept = np.count_nonzero(variance * (1 - np.cos(frequency)) < 23)
            factor = p[..., None] * (np.exp(-1j * frequency[:kept]) - 1)
            factor += 1
            others = np.divide(factor.prod(axis=0), factor, out=factor).view(float)
            means[units.ravel(), k, : by_count.shape[1]] = others.reshape(units.size, -1) @ parts[: 2 * kept]
    return means
