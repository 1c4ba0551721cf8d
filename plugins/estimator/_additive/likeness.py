"""Whether near units' treatments are more alike than they would be if their sources were independent."""

from collections.abc import Iterator

import numpy as np
from scipy import sparse

from studyrunner.plugin import Array, Sample

from ..._thresholds import ALIKE_ERRORS, LEAST_ADDED_VARIANCE
from .links import Links


def _circles(sample: Sample, source: Array) -> Iterator[Links]:
    """Plain links that join different sources: those to the neighbours, and to the rest of the cluster."""
    ones, is_single = np.ones(len(source)), source.max() + 1 == len(source)
    if sample.network is not None:
        matrix = sample.network.matrix
        if not is_single:
            unit, neighbour = sample.network.ends
            crosses = 1.0 * (source[unit] != source[neighbour])
            matrix = sparse.csr_array((crosses, matrix.indices, matrix.indptr), shape=matrix.shape)
        yield Links(matrix, ones)
    if is_single and not sample.is_unclustered:
        yield Links(sample.clusters, ones)


def excess_correlation(sample: Sample, surprise: Array, source: Array) -> float:
    """That of the surprises (n,) of near units in different sources (n,), if it is clear and matters; else 0."""
    return max((_correlation(links, surprise, source) for links in _circles(sample, source)), default=0.0)


def _correlation(links: Links, surprise: Array, source: Array) -> float:
    parts = np.bincount(source, surprise * (links.exposure(surprise) + links.reach(surprise)))
    total = parts.sum() / 2  # each product is in the parts of both of its sources
    if total <= max(ALIKE_ERRORS * np.sqrt(parts @ parts / 2), LEAST_ADDED_VARIANCE * (surprise @ surprise)):
        return 0.0
    varies = 1.0 * (surprise != 0)
    return float(total / (varies @ links.exposure(varies)) / np.average(surprise**2, weights=varies))
