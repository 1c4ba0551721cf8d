"""The law of a unit and its neighbours when each cluster treats a fixed number, which may depend on its arm."""

from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.special import gammaln

from studyrunner.numerics import Array
from studyrunner.plugin import NeighbourhoodLaw, Neighbourhoods, NeighbourPanel, require

from ._fixed_counts import chosen_at_random

_MOST_STATES = 2_000


class ArmDraw(NamedTuple):
    """How N clusters got their L arms: in lots of one or more, without replacement, within B blocks."""

    lot: Array  # (N,): a number that the clusters which were randomised together share
    block: Array  # (N,) positions
    cells: Array  # (B, L): the lots of each arm
    shares: Array  # (B, L): a cluster's chance of each arm, which a resample may move away from the cells'

    @classmethod
    def certain(cls, n_clusters: int) -> "ArmDraw":
        """Of a single arm."""
        return cls(
            np.arange(n_clusters), np.zeros(n_clusters, dtype=np.intp), np.full((1, 1), n_clusters), np.ones((1, 1))
        )

    def chances(self, block: Array, taken: tuple[int, ...]) -> Array:
        """(m, L), for a further lot of each block (m,), once so many have been found in each arm."""
        cells = self.cells[block]
        size = cells.sum(axis=1, keepdims=True)
        left = np.maximum(cells - taken, 0) / np.maximum(size - sum(taken), 1)
        return self.shares[block] * left * size / cells


def _log_falling(top: Array, steps: Array) -> Array:
    """log of top · (top − 1) · … over so many steps; −∞ if that reaches 0, or if the steps are negative."""
    possible = (steps >= 0) & (steps <= top)
    return np.where(
        possible, gammaln(np.maximum(top, 0) + 1) - gammaln(np.where(possible, top - steps, 0) + 1), -np.inf
    )


class FixedCountLaw(NeighbourhoodLaw):
    """Hypergeometric within each cluster of `sizes` (N,), whose arms would treat `treated` (N, L) units."""

    allows_all = False

    def __init__(self, sizes: Array, treated: Array, draw: ArmDraw) -> None:
        self._sizes, self._treated, self._draw = sizes, treated, draw

    def own(self, hoods: Neighbourhoods) -> Array:
        shares = self._draw.shares[self._draw.block]
        untreated, treated = (
            (np.sum(shares * units, axis=1) / self._sizes)[hoods.cluster]
            for units in (self._sizes[:, None] - self._treated, self._treated)
        )
        return np.stack([hoods.of_own(untreated, 1), hoods.of_own(treated, 0)])

    def is_exchangeable(self, hoods: Neighbourhoods) -> bool:
        return True

    def expected_sum(self, hoods: Neighbourhoods, weights: sparse.csr_array) -> Array:
        if self._treated.shape[1] > 1:  # which only a design has, and no allocation
            return super().expected_sum(hoods, weights)
        treated, size = self._treated[hoods.cluster, 0], self._sizes[hoods.cluster]
        within = hoods.within_own_cluster(weights)
        elsewhere = (weights - within) @ (treated / size)
        # A treated unit leaves one place fewer for the rest of its cluster.
        others = (np.clip((treated - own) / np.maximum(size - 1, 1), 0, 1) for own in (0, 1))
        return np.stack([elsewhere + within @ chance for chance in others])

    def draw(self, hoods: Neighbourhoods, rng: np.random.Generator) -> Array:
        if self._treated.shape[1] > 1:
            return super().draw(hoods, rng)
        return chosen_at_random(hoods.cluster, self._treated[:, 0], rng)

    def _log_sequence(self, cluster: Array, size: Array, treated: Array) -> Array:
        """In each arm, (L, ...): the log chance of one given vector with so many treated among `size` given units."""
        whole, count = self._sizes[cluster], np.moveaxis(self._treated[cluster], -1, 0)
        ways = _log_falling(count, treated) + _log_falling(whole - count, size - treated)
        return ways - _log_falling(np.maximum(whole, size), size)

    def log_vector(self, hoods: Neighbourhoods) -> Array:
        pieces = hoods.pieces
        size = pieces.members.sum(axis=1) + pieces.is_own
        treated = pieces.members @ hoods.treatment + pieces.is_own * hoods.own_treatment[pieces.unit]
        logs = self._log_sequence(pieces.cluster, size, treated)
        largest = np.nan_to_num(logs.max(axis=0), neginf=0)
        joint = self._over_arms(np.exp(logs - largest)[:, None, :, None], pieces.unit, pieces.cluster, len(hoods), 1)
        own = self.log_own(hoods)
        with np.errstate(divide="ignore"):
            log_joint = np.log(joint[0, :, 0]) + np.bincount(pieces.unit, largest, len(hoods))
        return log_joint - np.where(np.isinf(own), 0, own)

    def counts(self, hoods: Neighbourhoods, panel: NeighbourPanel) -> Array:
        pieces, width = hoods.pieces, len(panel.members) + 1
        first, last = (np.searchsorted(pieces.unit, panel.units, side) for side in ("left", "right"))
        row = np.repeat(np.arange(len(first)), last - first)
        chosen = np.arange(len(row)) + (first - np.cumsum(last - first) + last - first)[row]
        cluster, is_own = pieces.cluster[chosen], pieces.is_own[chosen, None]
        size = pieces.members[chosen].sum(axis=1)[:, None]
        count = np.arange(size.max(initial=0) + 1)
        ways = _log_falling(size, count) - gammaln(count + 1)
        tables = [
            np.exp(ways + self._log_sequence(cluster[:, None], size + is_own, count + is_own * own)) for own in (0, 1)
        ]
        joint = self._over_arms(np.stack(tables, axis=1), row, cluster, len(first), width)
        total = joint.sum(axis=-1, keepdims=True)
        return np.divide(joint, total, out=np.zeros(joint.shape), where=total > 0)

    def _by_lot(self, tables: Array, row: Array, cluster: Array, width: int) -> tuple[Array, Array, Array]:
        """The same, with a row's pieces in one lot convolved into one. They are independent given their common arm."""
        keys = row * len(self._draw.lot) + self._draw.lot[cluster]
        _, first, piece = np.unique(keys, return_index=True, return_inverse=True)
        if len(first) == len(keys):
            return tables, row, cluster
        order = np.argsort(piece, kind="stable")
        turn = np.arange(len(order)) - np.searchsorted(piece[order], piece[order])
        joined = np.zeros((*tables.shape[:2], len(first), width))
        joined[..., 0] = 1
        for chosen in (order[turn == each] for each in range(turn.max() + 1)):
            before = joined[:, :, piece[chosen]]
            after = np.zeros(before.shape)
            for count in range(min(tables.shape[-1], width)):
                after[..., count:] += before[..., : width - count] * tables[:, :, chosen, count : count + 1]
            joined[:, :, piece[chosen]] = after
        return joined, row[first], cluster[first]

    def _over_arms(self, tables: Array, row: Array, cluster: Array, n_rows: int, width: int) -> Array:
        """Convolves each row's pieces, (L, A, R, w), and averages over their clusters' arms: (A, rows, width).

        The pieces of a block are taken in turn. A state is how many of them were put in each arm so far.
        """
        tables, row, cluster = self._by_lot(tables, row, cluster, width)
        n_arms, block = len(tables), self._draw.block[cluster]
        order = np.lexsort([block, row])
        turn = np.arange(len(order)) - np.searchsorted(row[order], row[order])
        done = np.zeros((tables.shape[1], n_rows, width))
        done[..., 0] = 1
        empty, rows, blocks = (0,) * n_arms, np.arange(n_rows), np.full(n_rows, -1)
        states = {empty: done.copy()}
        by_turn = np.split(order[np.argsort(turn, kind="stable")], np.cumsum(np.bincount(turn))[:-1])
        for pieces in by_turn:
            done[:, rows] = total = np.sum(list(states.values()), axis=0)
            kept = np.searchsorted(rows, row[pieces])
            goes_on = (blocks[kept] == block[pieces])[:, None] & (n_arms > 1)
            states = {taken: table[:, kept] * goes_on for taken, table in states.items()}
            states[empty] = total[:, kept] * ~goes_on
            rows, blocks = row[pieces], block[pieces]
            states = self._one_more(states, tables[:, :, pieces], blocks)
        done[:, rows] = np.sum(list(states.values()), axis=0)
        return done

    def _one_more(
        self, states: dict[tuple[int, ...], Array], piece: Array, block: Array
    ) -> dict[tuple[int, ...], Array]:
        after: dict[tuple[int, ...], Array] = {}
        for taken, table in states.items():
            if any(taken) and not table.any():
                continue
            for arm, chance in enumerate(self._draw.chances(block, taken).T):
                more = tuple(count + (position == arm) for position, count in enumerate(taken))
                total, width = after.setdefault(more, np.zeros(table.shape)), table.shape[-1]
                for count in range(min(piece.shape[-1], width)):
                    total[..., count:] += table[..., : width - count] * (chance * piece[arm, ..., count])[..., None]
        require(
            len(after) <= _MOST_STATES,
            "Some units' neighbours lie in too many clusters to go through every way of assigning those clusters to "
            "arms. Give each unit fewer neighbours.",
        )
        return after
