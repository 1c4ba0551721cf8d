"""Two things that coincide with the clusters by default: who affects a unit, and what is independent of what."""

import numpy as np
from scipy import sparse

from studyrunner.numerics import Array, Clusters
from studyrunner.plugin.data.network import ONLY_TERM


class ClusterMates:
    """A unit's neighbours, when they are the other units of its cluster. It reads as a `Network` does."""

    term_names = (ONLY_TERM,)

    def __init__(self, clusters: Clusters) -> None:
        self._clusters = clusters

    def sum(self, values: Array) -> Array:
        """For each unit, the total of values (n,) or (n, K) over its neighbours."""
        return self._clusters.expand(self._clusters.sum(values)) - values

    def exposure(self, values: Array) -> Array:
        """`sum`, as the only term of an exposure: (n, 1) or (n, 1, K)."""
        return self.sum(values)[:, None]


class Groups:
    """The G sets of clusters that are independent of each other.

    Attributes:
        of_cluster: Each cluster's group, (N,), numbered from 0.
        are_clusters: Whether each cluster is a group, with its own number.
    """

    def __init__(self, of_cluster: Array) -> None:
        self.of_cluster = of_cluster
        self.are_clusters = bool(np.array_equal(of_cluster, np.arange(len(of_cluster))))

    @classmethod
    def of_labels(cls, labels: Array) -> "Groups":
        """From a label for each cluster, (N,). They are numbered in the order of their first clusters."""
        _, first, position = np.unique(labels, return_index=True, return_inverse=True)
        return cls(np.argsort(np.argsort(first))[position])

    def __len__(self) -> int:
        return int(self.of_cluster.max()) + 1

    def sum(self, values: Array) -> Array:
        """Totals within groups, along the first axis: (N, ...) to (G, ...)."""
        if self.are_clusters:
            return values
        size = len(self.of_cluster)
        membership = sparse.csc_array((np.ones(size), self.of_cluster, np.arange(size + 1)))
        return (membership @ values.reshape(size, -1)).reshape(len(self), *values.shape[1:])

    def expand(self, values: Array) -> Array:
        """Give each cluster its group's value: (G, ...) to (N, ...)."""
        return values if self.are_clusters else values[self.of_cluster]

    def shared(self, codes: Array) -> Array:
        """Each group's value (G,) of whole numbers (N,), or −1 if its clusters differ."""
        some = np.empty(len(self), dtype=codes.dtype)
        some[self.of_cluster] = codes
        return np.where(self.sum(codes != self.expand(some)) > 0, -1, some)
