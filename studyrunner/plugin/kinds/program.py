"""The programme interface: counterfactuals that start from how treatment was in fact taken up."""

from abc import abstractmethod
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import ClassVar

import numpy as np

from studyrunner import limits
from studyrunner.errors import require
from studyrunner.numerics import Array, Clusters, expit
from studyrunner.numerics.newton import differentiate
from studyrunner.numerics.symmetric import log_symmetric
from studyrunner.plugin.base import Plugin
from studyrunner.plugin.data.sample import Sample

_CELLS = 500_000


class Uptake:
    """The fitted model of the eligible units: logit P(treated | u) = log_odds + sd·u, with u standard normal.

    A *cell* is a cluster with a number treated, from 0 to its size. `cells` lays them out as `Clusters` does units.

    Attributes:
        sample: The eligible units.
        log_odds: (n,)
        sd: Of the clusters' random intercept.
        cells: The layout of the cells.
        treated: Each cell's number treated.
        size: The size of each cell's cluster.
    """

    def __init__(self, sample: Sample, log_odds: Array, sd: float) -> None:
        self.sample, self.log_odds, self.sd = sample, log_odds, abs(sd)
        sizes = sample.clusters.sizes
        require(
            sizes.max() <= limits.COUNTED_CLUSTER,
            f"A programme handles clusters of up to {limits.COUNTED_CLUSTER:,} units, and one has {sizes.max():,}. "
            "Set program=none, or use smaller clusters.",
        )
        self.cells = Clusters(sizes + 1)
        self.treated: Array = np.arange(self.cells.n_units) - self.cells.expand(self.cells.starts)
        self.size: Array = self.cells.expand(sizes)

    def batches(self, depth: int = 0) -> Iterator[tuple[Array, Array]]:
        """The units (m, s) and cells (m, s + 1) of some clusters of one size, for arrays (m, s, s + depth)."""
        clusters = self.sample.clusters
        for size in np.unique(clusters.sizes).tolist():
            chosen, most = np.flatnonzero(clusters.sizes == size), max(1, _CELLS // (size * (size + depth)))
            for batch in np.split(chosen, range(most, len(chosen), most)):
                yield (
                    clusters.starts[batch, None] + np.arange(size),
                    self.cells.starts[batch, None] + np.arange(size + 1),
                )

    @cached_property
    def log_ways(self) -> Array:
        """For each cell, the log of the sum of exp(A·log_odds) over the vectors A with its total."""
        found = np.empty(self.cells.n_units)
        for units, cells in self.batches():
            found[cells] = log_symmetric(self.log_odds[units])
        return found

    def _rule(self, size: int) -> tuple[Array, Array]:
        """Values of sd·u and their log mass: an even grid, fine enough for a cluster of that size."""
        spacing = 0.7 / np.sqrt(1 + self.sd**2 * (1 + size / 4))
        nodes = spacing * np.arange(-(9 // spacing), 9 // spacing + 1) if self.sd else np.zeros(1)
        return self.sd * nodes, -(nodes**2) / 2 - np.log(np.exp(-(nodes**2) / 2).sum())

    def log_chances(self, shift: float = 0.0) -> Array:
        """The log probability of each cell, had `shift` been added to every unit's log odds."""
        return self._shifted(shift) if shift else self._as_fitted.copy()

    @cached_property
    def _as_fitted(self) -> Array:
        return self._shifted(0.0)

    def _shifted(self, shift: float) -> Array:
        found = np.empty(self.cells.n_units)
        for units, cells in self.batches(100 if self.sd else 0):
            effects, log_mass = self._rule(units.shape[1])
            terms = self.log_ways[cells][..., None] + np.outer(np.arange(cells.shape[1]), shift + effects)
            terms += log_mass - _log_sum(terms, 1)[:, None]
            found[cells] = _log_sum(terms, 2)
        return found

    def chances(self, shift: float = 0.0) -> Array:
        """The probability of each cell, had `shift` been added to every unit's log odds."""
        return np.exp(self.log_chances(shift))

    def probabilities(self, shift: float = 0.0) -> tuple[Array, Array]:
        """Each unit's probability of treatment under that shift, (n,), and its slope in the shift, (n,)."""
        mean, square = np.zeros((2, len(self.log_odds)))
        for effect, log_mass in zip(*self._rule(0), strict=True):
            p = expit(self.log_odds + (shift + effect))
            mean += np.exp(log_mass) * p
            square += np.exp(log_mass) * p**2
        return mean, mean - square


def _log_sum(terms: Array, axis: int) -> Array:
    peak = terms.max(axis=axis, keepdims=True)
    return np.log(np.exp(terms - peak).sum(axis=axis)) + peak.squeeze(axis)


@dataclass(frozen=True, kw_only=True)
class Program(Plugin):
    """A change to the observed uptake, at each of several values. It says how many of each cluster are treated.

    Define `chances`, which starts from the fitted `Uptake`. The weights follow from it, and every resample works it out
    again from its own fit. If it uses anything that is estimated from all clusters together, compute that in `pool`,
    and its derivative in `influence` for speed. A programme needs a propensity that defines `choices`, and no network.

    `studyrunner plugins check` tests that each cluster's chances sum to 1, and that `pool` and `influence` follow the
    counts.

    Attributes:
        values: An option of every programme: the values at which it is evaluated.
        label: How tables name a value, as a format such as "odds × {:g}".
        keeps_selection: Whether who is treated, given how many, follows the fitted model. If not, all of a cluster's
            units are alike.
    """

    kind = "program"
    values: tuple[float, ...]
    label: ClassVar[str] = "{:g}"
    keeps_selection: ClassVar[bool] = True

    def __post_init__(self) -> None:
        require(
            len(self.values) <= limits.PROGRAM_VALUES,
            f"{len(self.values)} values is over the limit of {limits.PROGRAM_VALUES}. List fewer in program.values.",
        )

    @abstractmethod
    def chances(self, uptake: Uptake, value: float, pooled: Array) -> Array:
        """The probability of each of `uptake.cells`. A cluster's may depend on other clusters only through `pooled`."""

    def pool(self, uptake: Uptake, value: float, counts: Array) -> Array:
        """Anything estimated from all clusters together, (D,), when cluster i enters counts[i] times."""
        return np.zeros(0)

    def influence(self, uptake: Uptake, value: float) -> Array:
        """The derivative of `pool` in each cluster's count, (N, D). By default from slow finite differences."""
        return differentiate(lambda counts: self.pool(uptake, value, counts), np.ones(len(uptake.cells)), 1e-4).T
