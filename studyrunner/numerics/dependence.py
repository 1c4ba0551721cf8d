"""Variances of sums whose terms are dependent in known pairs, as units within a few steps of a network are."""

import numpy as np
from scipy import sparse

from studyrunner.numerics.clusters import Array

_BLOCK_CELLS = 12_000_000
#: Products of a stored pair and a column past which differences take the degrees of freedom of their two means.
_MOST_WORK = 1_000_000_000


class DependentPairs:
    """K (n, n): 1 for a unit with itself, for two of one group, and for the further pairs listed.

    Those are held as blocks of rows, in an `order` in which a row finds most of its values still in the cache.
    """

    def __init__(self, group: Array, blocks: list[sparse.csr_array], order: Array) -> None:
        """`group` (n,) numbers the groups from 0. The blocks must hold no pair of one group."""
        self._group, self._blocks, self._order = group, blocks, order
        self._membership = sparse.csc_array((np.ones(len(group)), group, np.arange(len(group) + 1)))
        self._size = len(group) + sum(block.nnz for block in blocks)

    def sum(self, values: Array) -> Array:
        """K · values, for values (n, M)."""
        values, first = np.ascontiguousarray(values), 0
        are_alone = self._membership.shape[0] == len(values)
        sums = values.copy() if are_alone else (self._membership @ values)[self._group]
        for block in self._blocks:
            sums[self._order[first : first + block.shape[0]]] += block @ values
            first += block.shape[0]
        return sums

    def covariance_and_freedom(self, influence: Array, n_targets: int) -> tuple[Array, Array]:
        """For influences (n, M), both (M, M). The M sums form `n_targets` runs, within which differences are usual.

        The second has the degrees of freedom of each sum on its diagonal, and elsewhere those of the difference.
        """
        summed = self.sum(influence)
        size = influence.shape[1]
        own = self._freedom(influence, summed, np.arange(size), None)
        freedom = np.minimum.outer(own, own)
        target = np.arange(size) // (size // n_targets)
        first, second = np.nonzero(np.triu(target[:, None] == target, 1))
        if self._size * len(first) <= _MOST_WORK:
            freedom[first, second] = freedom[second, first] = self._freedom(influence, summed, first, second)
        return _repaired(influence.T @ summed, np.einsum("jm,jm->m", influence, influence)), freedom

    def _freedom(self, influence: Array, summed: Array, first: Array, second: Array | None) -> Array:
        """With t = φ·Kφ, V = Σt and c = t − mean(t), it is 2V² / max(cᵀKc, cᵀc)."""
        freedom, step = np.empty(len(first)), max(1, _BLOCK_CELLS // len(influence))
        for part in (slice(start, start + step) for start in range(0, len(first), step)):
            terms = _contrasts(influence, first, second, part)
            terms *= _contrasts(summed, first, second, part)
            terms /= np.maximum(np.abs(terms).max(axis=0), 1e-300)
            variance = np.maximum(terms.sum(axis=0), 0)
            terms -= terms.mean(axis=0)
            spread = np.maximum(*(np.einsum("jc,jc->c", terms, values) for values in (terms, self.sum(terms))))
            freedom[part] = np.divide(2 * variance**2, spread, out=np.full(len(spread), np.inf), where=spread > 0)
        return freedom


def _contrasts(values: Array, first: Array, second: Array | None, part: slice) -> Array:
    """Some of the columns `first`, less the same ones of `second`, if given."""
    contrasts = values.take(first[part], axis=1)
    if second is not None:
        contrasts -= values.take(second[part], axis=1)
    return contrasts


def _repaired(covariance: Array, squares: Array) -> Array:
    """K is not positive semi-definite, so neither need dᵀKd be. This is the nearest that is, on a common scale."""
    scale = np.outer(*[np.sqrt(np.where(squares > 0, squares, 1))] * 2)
    if not np.isfinite(covariance).all():
        return covariance
    values, axes = np.linalg.eigh((covariance + covariance.T) / 2 / scale)
    return (axes * np.maximum(values, 0)) @ axes.T * scale * np.outer(squares > 0, squares > 0)
