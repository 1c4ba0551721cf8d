"""Where to draw the units of a network that has no map."""

import numpy as np

from studyrunner.numerics import Array

_STEPS = 80
_GRAVITY = 2.0  # toward the middle, so that parts without links stay in view


def spring_layout(n_units: int, links: Array) -> Array:
    """Points (n, 2) for the links (L, 2), by Fruchterman and Reingold's forces: all units repel, and links pull."""
    points = np.random.default_rng(0).normal(size=(n_units, 2)).astype(np.float32)
    first, second = np.unique(np.sort(links, axis=1), axis=0).T
    spacing = 1 / np.sqrt(n_units)
    for longest_move in np.geomspace(0.5, 0.005, _STEPS):
        squares = np.sum(points**2, axis=1)
        repulsion = spacing**2 / np.maximum(squares[:, None] + squares - 2 * points @ points.T, 1e-4)
        force = points * repulsion.sum(axis=1, keepdims=True) - repulsion @ points - _GRAVITY * points
        along = points[second] - points[first]
        pull = along * np.linalg.norm(along, axis=1, keepdims=True) / spacing
        np.add.at(force, first, pull)
        np.add.at(force, second, -pull)
        length = np.linalg.norm(force, axis=1, keepdims=True)
        points += force * np.minimum(0.05, longest_move / np.maximum(length, 1e-12))
    return points
