"""Variances of sums whose terms are dependent in known pairs, as units within a few steps of a network are."""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from studyrunner.errors import require
from studyrunner.numerics.clusters import Array

_BLOCK_CELLS = 12_000_000
#: Products of a stored pair and a column past which differences take the degrees of freedom of their two means.
_MOST_WORK = 1_000_000_000
_MOST_PAIRS = 200_000_000  # in both orders
_BLOCK_PAIRS = 1_000_000
_PROBES = 200


class Paths(NamedTuple):
    """What makes two units dependent: at most `steps` links between them, with no hub on the way."""

    links: sparse.csr_array  # (n, n) symmetric booleans
    steps: int
    is_hub: Array  # (n,) booleans


class DependentPairs:
    """K (n, n): 1 for a unit with itself, for two of one group, and for two that a path joins.

    The last are held as blocks of rows, in an order in which a row finds most of its values still in the cache.
    """

    def __init__(self, group: Array, paths: Paths | None = None) -> None:
        """`group` (n,) numbers the groups from 0."""
        self._group, self.paths = group, paths
        self._order: Array = np.arange(len(group))
        self._blocks: list[sparse.csr_array] = []
        if paths is not None:
            self._order, self._blocks = _joined(paths, group)
        self._membership = sparse.csc_array((np.ones(len(group)), group, np.arange(len(group) + 1)))
        self._size = len(group) + sum(block.nnz for block in self._blocks)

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
        freedom, step = np.empty(len(first)), max(1, _BLOCK_CELLS // len(influence))
        for part in (slice(start, start + step) for start in range(0, len(first), step)):
            terms = _contrasts(influence, first, second, part)
            terms *= _contrasts(summed, first, second, part)
            freedom[part] = self.freedom(terms)
        return freedom

    def freedom(self, terms: Array) -> Array:
        """The degrees of freedom (C,) of variances V = Σt, for terms t = φ·Kφ, (n, C), which it overwrites.

        With c = t − mean(t), they are 2V² / max(cᵀKc, cᵀc).
        """
        terms /= np.maximum(np.abs(terms).max(axis=0), 1e-300)
        variance = np.maximum(terms.sum(axis=0), 0)
        terms -= terms.mean(axis=0)
        spread = np.maximum(*(np.einsum("jc,jc->c", terms, values) for values in (terms, self.sum(terms))))
        return np.divide(2 * variance**2, spread, out=np.full(len(spread), np.inf), where=spread > 0)


def _joined(paths: Paths, group: Array) -> tuple[Array, list[sparse.csr_array]]:
    """An order of the units, and in blocks of rows in that order, the pairs of different groups that a path joins."""
    from scipy.sparse.csgraph import reverse_cuthill_mckee

    order = reverse_cuthill_mckee(paths.links, symmetric_mode=True)
    links = onward = sparse.csr_array(paths.links[order][:, order])
    if paths.is_hub.any():
        onward = sparse.csr_array(links.multiply(~paths.is_hub[order, None]))
        onward.eliminate_zeros()  # for which a product would still set aside room, as for all pairs around a hub
    probes = np.arange(0, len(order), max(1, len(order) // _PROBES))
    typical = _reached(links[probes], onward, paths.steps).nnz / len(probes)
    require(
        typical * len(order) <= _MOST_PAIRS,
        f"About {typical * len(order):,.0f} pairs of units lie within {paths.steps} steps, over the limit of "
        f"{_MOST_PAIRS:,}. Give each unit fewer neighbours.",
    )
    size, in_order = max(1, int(_BLOCK_PAIRS / max(typical, 1))), group[order]
    blocks = [
        _between_groups(_reached(links[rows], onward, paths.steps), in_order[rows], in_order)
        for rows in (slice(first, first + size) for first in range(0, len(order), size))
    ]
    ones = np.ones(max(block.nnz for block in blocks))  # which all blocks share, to save memory
    for block in blocks:
        block.data, block.indices = ones[: block.nnz], order[block.indices].astype(block.indptr.dtype)
        block.has_sorted_indices = False
    return order, blocks


def _reached(rows: sparse.csr_array, onward: sparse.csr_array, steps: int) -> sparse.csr_array:
    for _ in range(steps - 1):
        rows = rows + rows @ onward
    return rows


def _between_groups(pairs: sparse.csr_array, of_row: Array, of_column: Array) -> sparse.csr_array:
    pairs.data &= np.repeat(of_row, np.diff(pairs.indptr)) != of_column[pairs.indices]
    pairs.eliminate_zeros()
    return pairs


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
