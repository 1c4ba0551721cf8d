"""What the clusterings of coordinates share."""

import functools
from abc import abstractmethod
from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from studyrunner.plugin import Array, Clustering, Coordinates, Description, Units, require

_MOST_UNITS = 20_000  # all pairwise distances are held in memory, twice


@dataclass(frozen=True, kw_only=True)
class ByLocation(Clustering):
    """Numbers its clusters from 1 in order of first appearance, as R's cutree does."""

    n_clusters: int = 50
    example: ClassVar = {"n_clusters": 5}

    def __post_init__(self) -> None:
        require(self.n_clusters >= 1, "n_clusters must be at least 1.")

    @abstractmethod
    def partition(self, coordinates: Coordinates, rng: np.random.Generator) -> Array:
        """A group for each location, (n,)."""

    def labels(self, units: Units, rng: np.random.Generator) -> Array:
        coordinates = units.locations(f"clustering={self.name}")
        # Sorted first, so that ties and random starts do not depend on the order of rows.
        order = np.lexsort(coordinates.values.T)
        ordered = coordinates[order]
        distinct = 1 + np.count_nonzero(np.diff(ordered.values, axis=0).any(axis=1))
        require(
            self.n_clusters <= distinct,
            f"clustering.n_clusters={self.n_clusters} is more than the {distinct} distinct locations. Lower it.",
        )
        group = np.zeros(len(order), dtype=int)
        if self.n_clusters > 1:
            group[order] = self.partition(ordered, rng)
        _, first, inverse = np.unique(group, return_index=True, return_inverse=True)
        return 1 + np.argsort(np.argsort(first))[inverse]


@functools.lru_cache(maxsize=8)
def _tree(locations: bytes, geographic: bool, linkage: str) -> Array:
    """Remembered, since the jobs of a sweep cut the same tree again and again."""
    from scipy.cluster import hierarchy

    coordinates = Coordinates(np.frombuffer(locations).reshape(-1, 2), geographic)
    tree = hierarchy.linkage(coordinates.distances(), linkage)
    _, _, height, _ = tree.T
    height[:] = 1 + np.arange(len(tree))  # cut by order of merging, so that tied heights still give n_clusters
    return tree


class Hierarchical(ByLocation):
    """Agglomerative clustering on great-circle or planar distance."""

    linkage: ClassVar[str]

    def partition(self, coordinates: Coordinates, rng: np.random.Generator) -> Array:
        from scipy.cluster import hierarchy  # slow to import, and most studies have their clusters

        n = len(coordinates.values)
        require(
            n <= _MOST_UNITS,
            f"clustering={self.name} handles up to {_MOST_UNITS:,} units, not {n:,}. Use clustering=kmeans.",
        )
        tree = _tree(coordinates.values.astype(float).tobytes(), coordinates.geographic, self.linkage)
        return hierarchy.fcluster(tree, n - self.n_clusters, "distance")

    def description(self) -> Description:
        method = "Ward's method" if self.linkage == "ward" else f"{self.linkage} linkage"
        return Description(
            f"We formed {self.n_clusters:,} clusters from the units' locations by hierarchical clustering with "
            f"{method}."
        )
