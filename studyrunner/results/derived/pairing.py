"""The joint sampling error of estimates from different runs on the same table.

The groups' influences give the correlation between two estimates.
Each keeps its own standard error, however that was found.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import xarray as xr
from scipy import sparse, special

from studyrunner.errors import require
from studyrunner.numerics import Array, DependentPairs, Paths
from studyrunner.numerics.bands import critical_value
from studyrunner.results.derived.matching import Members, match_groups
from studyrunner.results.stored.estimates import stored_estimates
from studyrunner.results.variables.influences import StoredInfluence, stored_influence

_BATCH_CELLS = 4_000_000


class Quantity(NamedTuple):
    """C estimates of one run, each a sum of its means times factors."""

    run: int  # its position among the runs that are paired
    terms: list[tuple[Array, float]]  # positions (C,) among the means, and their factor
    estimate: Array  # (C,)
    se: Array  # (C,)

    def part(self, cells: slice) -> "Quantity":
        terms = [(positions[cells], factor) for positions, factor in self.terms]
        return Quantity(self.run, terms, self.estimate[cells], self.se[cells])


class Differences(NamedTuple):
    """Each is (C,)."""

    estimate: Array
    se: Array
    freedom: Array

    @property
    def p_value(self) -> Array:
        """Two-sided, and 1 for a difference that is exactly 0."""
        t = np.divide(np.abs(self.estimate), self.se, out=np.zeros(self.se.shape), where=self.se > 0)
        return 2 * special.stdtr(self.freedom, -t)

    def stats(self, level: float) -> Array:
        """With the intervals, (4, C)."""
        margin = self.se * critical_value(level, self.freedom)
        return np.stack([self.estimate, self.se, self.estimate - margin, self.estimate + margin])


class Pairing:
    """Raises a StudyError whose message is the reason, as a clause, if the runs cannot be paired."""

    def __init__(self, runs: Sequence[xr.Dataset]) -> None:
        self._runs, members = runs, [Members.of(run) for run in runs]
        match = match_groups(members)
        self._influences = [stored_influence(run) for run in runs]
        n_groups = 1 + max(groups.max() for groups in match.groups)
        self._most_freedom = min(n_groups - 1, *(run.attrs["degrees_of_freedom"] for run in runs))
        #: For each run, where each row of its influence goes among the rows that all share.
        self._rows = [
            groups[run.unit_group] if influence.paths else groups
            for groups, run, influence in zip(match.groups, members, self._influences, strict=True)
        ]
        group, paths = np.arange(n_groups), None
        self._netting = None
        if match.shared is not None:
            paths = Paths(match.shared > 0, 1, np.zeros(n_groups, dtype=bool))
            self._netting = _netting(match.shared, min(match.groups, key=len))
        elif all(influence.paths for influence in self._influences):
            require(match.by_row, "their tables differ in order")
            units = np.unique(np.concatenate([run.rows for run in members]))
            positions, group = [np.searchsorted(units, run.rows) for run in members], np.empty(len(units), dtype=int)
            group[np.concatenate(positions)] = np.concatenate(self._rows)
            self._rows, paths = positions, _every_path(self._influences, positions, len(units))
        self._size, self._dependent = len(group), DependentPairs(group, paths)

    def influence(self, quantity: Quantity) -> Array:
        """Of each shared row, (R, C), on a scale that gives the quantity's own standard errors."""
        own, rows = self._influences[quantity.run].values, self._rows[quantity.run]
        values = sum(factor * own[:, positions].astype(float) for positions, factor in quantity.terms)
        gather = sparse.csc_array((np.ones(len(rows)), rows, np.arange(len(rows) + 1)), shape=(self._size, len(rows)))
        values = gather @ np.nan_to_num(values)
        spread = np.sqrt(self._terms(values).sum(axis=0))
        return values * np.divide(np.nan_to_num(quantity.se), spread, out=np.zeros(spread.shape), where=spread > 0)

    def _terms(self, influence: Array) -> Array:
        """Each row's part (R, C) in the variances. Where dependence would make one negative, it is left aside."""
        terms = influence * self._dependent.sum(influence)
        return np.where(terms.sum(axis=0) > 0, terms, influence**2)

    def correlation(self, influence: Array) -> Array:
        """(C, C), for influences (R, C) that vary."""
        covariance = influence.T @ self._dependent.sum(influence)
        spread = np.sqrt(self._terms(influence).sum(axis=0))
        correlation = np.clip(covariance / np.outer(spread, spread), -1, 1)
        np.fill_diagonal(correlation, 1)
        return correlation

    def errors(self, influence: Array) -> tuple[Array, Array]:
        """The standard errors and their degrees of freedom, both (C,), for influences (R, C)."""
        terms, most = self._terms(influence), self._most_freedom
        se, dependent = np.sqrt(terms.sum(axis=0)), self._dependent
        if self._netting is not None:
            terms, dependent = self._netting @ terms, DependentPairs(np.arange(self._netting.shape[0]))
        return se, np.clip(dependent.freedom(terms), min(2, most), most)

    def differences(self, first: Quantity, second: Quantity) -> Differences:
        """The second less the first. Runs with all the same means differ by exactly 0, whatever their intervals."""
        step = max(1, _BATCH_CELLS // self._size)
        parts = [
            self.errors(self.influence(second.part(cells)) - self.influence(first.part(cells)))
            for cells in (slice(start, start + step) for start in range(0, len(first.se), step))
        ]
        se, freedom = np.hstack(parts)
        estimate = second.estimate - first.estimate
        scale = np.maximum(first.se, second.se)
        if (is_same := np.abs(estimate) <= 1e-9 * scale).any():
            is_same &= (se <= 1e-6 * scale) | self._have_same_means(first, second)
        se = np.where(np.isnan(estimate), np.nan, np.where(is_same, 0, se))
        return Differences(np.where(is_same, 0, estimate), se, freedom)

    def _have_same_means(self, first: Quantity, second: Quantity) -> bool:
        one, other = (stored_estimates(self._runs[quantity.run]).main for quantity in (first, second))
        return one.shape == other.shape and np.allclose(one, other, rtol=1e-12, atol=0, equal_nan=True)


def _netting(shared: sparse.csr_array, largest: Array) -> sparse.csr_array:
    """What shares out each group's part in a variance among the `largest` groups that it touches, (H, G).

    The parts of groups that touch mostly cancel, so they give degrees of freedom only once they are netted.
    """
    hosts = np.union1d(largest, np.flatnonzero(shared[largest].sum(axis=0) == 0))
    return sparse.csr_array(shared[hosts] / shared[hosts].sum(axis=0))


def _every_path(influences: Sequence[StoredInfluence], positions: Sequence[Array], size: int) -> Paths:
    """Those of any run, among `size` units. `positions` says where each run's units lie among them."""
    links, is_hub, steps = sparse.csr_array((size, size), dtype=bool), np.zeros(size, dtype=bool), 1
    for influence, at in zip(influences, positions, strict=True):
        assert influence.paths is not None
        ends = tuple(at[end] for end in influence.paths.links.nonzero())
        links += sparse.csr_array((np.ones(len(ends[0]), dtype=bool), ends), shape=links.shape)
        is_hub[at] |= influence.paths.is_hub
        steps = max(steps, influence.paths.steps)
    return Paths(links, steps, is_hub)
