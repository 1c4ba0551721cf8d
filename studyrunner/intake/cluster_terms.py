"""The functions of formulas and conditions that depend on the clustering."""

import numpy as np

from studyrunner.numerics import Array

BY_CLUSTER = ("cluster_size", "cluster_mean", "others_mean")


def by_cluster(function: str, values: Array, cluster: Array) -> Array:
    """One of those functions of values (n,), given each unit's cluster (n,). A singleton's others have the mean 0."""
    total, size = np.bincount(cluster, values)[cluster], np.bincount(cluster)[cluster]
    if function == "others_mean":
        return (total - values) / np.maximum(size - 1, 1)
    return total / size if function == "cluster_mean" else 1.0 * size
