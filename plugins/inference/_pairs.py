"""The pairs of units that lie within a few steps of each other in a network."""

import numpy as np
from scipy import sparse

from studyrunner.numerics import Array, DependentPairs
from studyrunner.plugin import Sample, require, warn

from .. import _thresholds as thresholds

_MOST_PAIRS = 200_000_000  # in both orders
_BLOCK_PAIRS = 1_000_000
_PROBES = 200


def dependent_pairs(sample: Sample, steps: int) -> DependentPairs:
    """Those of one cluster or group, and those within `steps` links, whichever way the links point."""
    group = sample.clusters.expand(sample.groups.of_cluster)
    if sample.network is None or not sample.network.share_crossing(group):
        return DependentPairs(group, [], np.arange(len(group)))
    from scipy.sparse.csgraph import reverse_cuthill_mckee

    links = sample.network.matrix.astype(bool)
    links = sparse.csr_array(links + links.T)
    order = reverse_cuthill_mckee(links, symmetric_mode=True)
    links = sparse.csr_array(links[order][:, order])
    onward = _without_hubs(links) if steps > 1 else links
    probes = np.arange(0, len(order), max(1, len(order) // _PROBES))
    typical = _reached(links[probes], onward, steps).nnz / len(probes)
    require(
        typical * len(order) <= _MOST_PAIRS,
        f"About {typical * len(order):,.0f} pairs of units lie within {steps} steps, over the limit of "
        f"{_MOST_PAIRS:,}. Give each unit fewer neighbours.",
    )
    size, in_order = max(1, int(_BLOCK_PAIRS / max(typical, 1))), group[order]
    blocks = [
        _between_groups(_reached(links[first : first + size], onward, steps), in_order[first : first + size], in_order)
        for first in range(0, len(order), size)
    ]
    ones = np.ones(max(block.nnz for block in blocks))  # which all blocks share, to save memory
    for block in blocks:
        block.data, block.indices = ones[: block.nnz], order[block.indices].astype(block.indptr.dtype)
        block.has_sorted_indices = False
    return DependentPairs(group, blocks, order)


def _without_hubs(links: sparse.csr_array) -> sparse.csr_array:
    """The links, without those that lead on from a unit through which most pairs would be dependent."""
    degree = np.diff(links.indptr)
    is_hub = degree > max(thresholds.HUB_TIMES_USUAL * np.median(degree[degree > 0]), np.sqrt(len(degree)))
    is_hub &= degree > np.sqrt(np.sum(np.where(is_hub, 0, degree) ** 2.0) * thresholds.HUB_SHARE_OF_PAIRS)
    if not is_hub.any():
        return links
    warn(
        f"{is_hub.sum():,} of the units are hubs, with up to {degree.max():,} links. The intervals take two units that "
        "share only a hub to be independent, and so leave out any effect of a hub's own treatment on them all."
    )
    return sparse.csr_array(links.multiply(~is_hub[:, None]))


def _reached(rows: sparse.csr_array, onward: sparse.csr_array, steps: int) -> sparse.csr_array:
    for _ in range(steps - 1):
        rows = rows + rows @ onward
    return rows


def _between_groups(pairs: sparse.csr_array, of_row: Array, of_column: Array) -> sparse.csr_array:
    pairs.data &= np.repeat(of_row, np.diff(pairs.indptr)) != of_column[pairs.indices]
    pairs.eliminate_zeros()
    return pairs
