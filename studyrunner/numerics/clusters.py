"""Moving between units and clusters, for units sorted by cluster."""

from collections.abc import Iterator
from functools import cached_property
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

Array = NDArray[Any]

# Working arrays of this many rows stay in the processor's cache.
_BATCH_UNITS = 8192


class Panel(NamedTuple):
    """m clusters of similar size side by side, padded to s units each.

    Sums within clusters are then sums over an axis, and a cluster's value reaches its units by broadcasting.
    """

    clusters: Array  # (m,) positions
    units: Array  # (s, m) positions
    present: Array  # (s, m): 1.0 for a unit, 0.0 for padding

    def gather(self, values: Array) -> Array:
        """Unit values (..., n) as (..., s, m), with zeros for padding."""
        return values.take(self.units, axis=-1) * self.present


class Clusters:
    """N consecutive runs of n units in all. Every method works along the first axis."""

    def __init__(self, sizes: Array) -> None:
        self.sizes: Array = np.asarray(sizes, dtype=np.intp)
        self._bounds = np.concatenate([[0], np.cumsum(self.sizes)])
        self.starts: Array = self._bounds[:-1]
        self.n_units = int(self._bounds[-1])

    def __len__(self) -> int:
        return len(self.sizes)

    def __iter__(self) -> Iterator[slice]:
        """The slice of units of each cluster in turn."""
        return (slice(start, stop) for start, stop in pairwise(self._bounds.tolist()))

    @cached_property
    def of_unit(self) -> Array:
        """Each unit's cluster, (n,)."""
        return np.repeat(np.arange(len(self)), self.sizes)

    @cached_property
    def _membership(self) -> sparse.csr_array:
        n = self.n_units
        return sparse.csr_array((np.ones(n), np.arange(n), self._bounds), shape=(len(self), n))

    def sum(self, values: Array) -> Array:
        """Totals within clusters: (n,) to (N,), or (n, K) to (N, K)."""
        if values.ndim == 1:
            return np.add.reduceat(values, self.starts, dtype=float)
        return self._membership @ values

    def mean(self, values: Array) -> Array:
        """Means within clusters: (n,) to (N,), or (n, K) to (N, K)."""
        return (self.sum(values).T / self.sizes).T

    def expand(self, values: Array) -> Array:
        """Give each unit its cluster's value: (N, ...) to (n, ...)."""
        return values.repeat(self.sizes, axis=0)

    def share_of_others(self, values: Array) -> Array:
        """The mean over the other units of each unit's cluster, and 0 for a singleton. Keeps the shape."""
        others = self.expand(self.sum(values)) - values
        return (others.T / self.expand(np.maximum(self.sizes - 1, 1))).T

    def units_of(self, chosen: Array) -> Array:
        """The positions of the units of the chosen clusters, which may repeat."""
        sizes = self.sizes[chosen]
        return np.repeat(self.starts[chosen] - np.cumsum(sizes) + sizes, sizes) + np.arange(sizes.sum())

    @cached_property
    def batches(self) -> list[tuple[slice, slice, "Clusters"]]:
        """A split into cache-sized runs of whole clusters: (their clusters, their units, their layout)."""
        cuts = [0, *(np.flatnonzero(np.diff(self.starts // _BATCH_UNITS)) + 1).tolist(), len(self)]
        return [
            (slice(a, b), slice(int(self._bounds[a]), int(self._bounds[b])), Clusters(self.sizes[a:b]))
            for a, b in pairwise(cuts)
        ]

    @property
    def blocks(self) -> list[tuple[slice, slice, "Clusters"]]:
        """An earlier name for `batches`."""
        return self.batches

    def panel(self, chosen: Array) -> Panel:
        """The clusters at the positions (m,), side by side."""
        sizes = self.sizes[chosen]
        depth = np.arange(sizes.max())[:, None]
        return Panel(chosen, self.starts[chosen] + np.minimum(depth, sizes - 1), 1.0 * (depth < sizes))

    @cached_property
    def panels(self) -> list[Panel]:
        """A split into cache-sized panels, from the largest clusters to the smallest."""
        panels = []
        left = np.argsort(-self.sizes, kind="stable")
        while len(left):
            size = self.sizes[left[0]]
            chosen, left = np.split(left, [max(1, 2 * _BATCH_UNITS // size)])
            panels.append(self.panel(chosen))
        return panels
