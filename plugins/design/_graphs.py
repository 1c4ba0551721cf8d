"""Random undirected networks of n units, with about `degree` neighbours each. Each gives the two ends of its links."""

import numpy as np

from studyrunner.numerics import Array

Ends = tuple[Array, Array]
_REWIRED = 0.1


def on_a_map(points: Array, degree: float) -> Ends:
    """Between the points (n, 2) of a unit square that lie close enough."""
    from scipy.spatial import KDTree

    first, second = KDTree(points).query_pairs(np.sqrt(degree / (np.pi * len(points))), output_type="ndarray").T
    return first, second


def small_world(n_units: int, degree: float, rng: np.random.Generator) -> Ends:
    """Between the nearest units of a ring, with a tenth of the links led anywhere instead."""
    position = np.arange(round(n_units * degree / 2))
    first = position % n_units
    second = (first + 1 + position // n_units) % n_units
    return first, np.where(rng.random(len(first)) < _REWIRED, rng.integers(n_units, size=len(first)), second)


def at_random(n_units: int, degree: float, village_size: int, crossing: float, rng: np.random.Generator) -> Ends:
    """Within consecutive villages, but for the share `crossing`, which are led anywhere."""
    first = rng.integers(n_units, size=round(n_units * degree / 2))
    near = np.minimum(first - first % village_size + rng.integers(village_size, size=len(first)), n_units - 1)
    return first, np.where(rng.random(len(first)) < crossing, rng.integers(n_units, size=len(first)), near)
