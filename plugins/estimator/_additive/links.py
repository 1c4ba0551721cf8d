"""One term of the exposure, as a linear map from the units that are treated to the units that they reach."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from studyrunner.numerics import Clusters
from studyrunner.plugin import Array, Sample


@dataclass(frozen=True, eq=False)
class Links:
    """The matrix W of the links' `weights`, each row times its `scale` (n,). Clusters stand for their units' links."""

    weights: sparse.csr_array | Clusters
    scale: Array

    def _times(self, values: Array, transposed: bool) -> Array:
        if isinstance(self.weights, Clusters):
            return self.weights.expand(self.weights.sum(values)) - values
        return (self.weights.T if transposed else self.weights) @ values

    def exposure(self, values: Array) -> Array:
        """W·values: each recipient's total over its sources, for values (n,) or (n, K)."""
        totals = self._times(values, transposed=False)
        np.multiply(totals.T, self.scale, out=totals.T)
        return totals

    def reach(self, values: Array) -> Array:
        """Wᵀ·values: each source's total over its recipients, likewise."""
        return self._times((values.T * self.scale).T, transposed=True)

    def squared(self) -> "Links":
        """With the square of every link's weight."""
        weights = self.weights
        if not isinstance(weights, Clusters) and np.any(weights.data != 1):
            weights = sparse.csr_array((weights.data**2, weights.indices, weights.indptr), shape=weights.shape)
        return Links(weights, self.scale**2)


def links_of(sample: Sample) -> dict[str, Links]:
    """By the name of each term."""
    weights = sample.network.terms.values() if sample.network else [sample.clusters]
    ones = np.ones(len(sample.treatment))
    sums = dict(zip(sample.neighbours.term_names, (Links(each, ones) for each in weights), strict=True))
    if not sample.exposure_is_share:
        return sums
    totals = {name: links.exposure(1.0 * sample.can_be_treated) for name, links in sums.items()}
    return {name: Links(sums[name].weights, 1 / np.where(total, total, np.inf)) for name, total in totals.items()}


def combined(terms: Sequence[Links], factors: Array) -> Links:
    """The sum of the terms times the factors, up to a constant."""
    if len(terms) == 1:
        return terms[0]
    scaled = [
        sparse.diags_array(factor * term.scale) @ term.weights for term, factor in zip(terms, factors, strict=True)
    ]
    return Links(sparse.csr_array(sum(scaled[1:], scaled[0])), np.ones(len(terms[0].scale)))
