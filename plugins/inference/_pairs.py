"""The pairs of units that lie within a few steps of each other in a network."""

import numpy as np
from scipy import sparse

from studyrunner.numerics import Array, DependentPairs, Paths
from studyrunner.plugin import Sample, warn

from .. import _thresholds as thresholds


def dependent_pairs(sample: Sample, steps: int) -> DependentPairs:
    """Those of one cluster or group, and those within `steps` links, whichever way the links point."""
    group = sample.clusters.expand(sample.groups.of_cluster)
    if sample.network is None or not sample.network.share_crossing(group):
        return DependentPairs(group)
    links = sample.network.matrix.astype(bool)
    links = sparse.csr_array(links + links.T)
    is_hub = _hubs(np.diff(links.indptr)) if steps > 1 else np.zeros(len(group), dtype=bool)
    return DependentPairs(group, Paths(links, steps, is_hub))


def _hubs(degree: Array) -> Array:
    """Booleans (n,): the units through which most pairs would be dependent."""
    is_hub = degree > max(thresholds.HUB_TIMES_USUAL * np.median(degree[degree > 0]), np.sqrt(len(degree)))
    is_hub &= degree > np.sqrt(np.sum(np.where(is_hub, 0, degree) ** 2.0) * thresholds.HUB_SHARE_OF_PAIRS)
    if is_hub.any():
        warn(
            f"The network has {'one hub' if is_hub.sum() == 1 else f'{is_hub.sum():,} hubs'}, with up to "
            f"{degree.max():,} links. A hub was seen under one treatment only, so the estimates lack any effect of "
            "changing that, and the intervals take two units that share only a hub to be independent."
        )
    return is_hub
