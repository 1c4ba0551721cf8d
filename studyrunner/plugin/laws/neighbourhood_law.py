"""The law of a unit's own treatment and its neighbours', whatever happens to all other units."""

from abc import ABC, abstractmethod
from collections.abc import Iterator

import numpy as np
from scipy import sparse, special

from studyrunner.errors import StudyError
from studyrunner.numerics import Array, expit, softplus
from studyrunner.plugin.data.neighbourhoods import Neighbourhoods, NeighbourPanel
from studyrunner.plugin.laws.whole_clusters import count_tables

_CERTAIN = 300.0  # log odds that stand for ±∞
_CELLS = 2_000_000
_KEPT_CELLS = 10_000_000  # of tables that are worth keeping, since each exposure level reads them again
_LARGEST_FOR_TOTALS = 30.0  # log odds; beyond it, a chance given the total could be lost to rounding


class NeighbourhoodLaw(ABC):
    """The law of each unit's treatment and its neighbours', under a propensity or an allocation at one α.

    S is the number of a unit's eligible neighbours that are treated. Most laws are a `MixtureLaw`. For another, define
    `own`, `log_vector`, `counts` and `is_exchangeable`. `log_own`, `log_count`, `tables` and `expected_count` follow
    from those. An allocation's law also needs `expected_sum` for links with weights, and `draw` for designs whose
    outcomes depend on which neighbours are treated.

    Attributes:
        allows_all: Whether it gives every vector of treatments some chance.
    """

    allows_all: bool = True

    @abstractmethod
    def own(self, hoods: Neighbourhoods) -> Array:
        """P(untreated) and P(treated) for each unit, (2, n)."""

    @abstractmethod
    def log_vector(self, hoods: Neighbourhoods) -> Array:
        """log P(the neighbours' observed treatments | own), (n,)."""

    @abstractmethod
    def counts(self, hoods: Neighbourhoods, panel: NeighbourPanel) -> Array:
        """P(S = 0, …, D | own treatment), (2, m, D + 1)."""

    @abstractmethod
    def is_exchangeable(self, hoods: Neighbourhoods) -> bool:
        """Whether it treats all units of a cluster alike, so that it does not matter which of them are neighbours."""

    def log_own(self, hoods: Neighbourhoods) -> Array:
        """log P(own observed treatment), (n,)."""
        with np.errstate(divide="ignore"):
            return np.log(np.where(hoods.own_treatment, *self.own(hoods)[::-1]))

    def log_count(self, hoods: Neighbourhoods) -> Array:
        """log P(the observed S | own), (n,)."""
        chance = np.empty(len(hoods))
        for units, table in self.tables(hoods):
            chance[units] = table[hoods.own_treatment[units], np.arange(len(units)), hoods.count[units]]
        with np.errstate(divide="ignore"):
            return np.log(chance)

    def tables(self, hoods: Neighbourhoods) -> Iterator[tuple[Array, Array]]:
        """Some of the units at a time, with their `counts`. The arrays may be kept, and so must not be changed."""
        return ((panel.units, self.counts(hoods, panel)) for panel in hoods.panels)

    def expected_count(self, hoods: Neighbourhoods) -> Array:
        """E[S | own treatment], (2, n)."""
        expected = np.empty((2, len(hoods)))
        for units, table in self.tables(hoods):
            expected[:, units] = table @ np.arange(table.shape[-1])
        return expected

    def expected_sum(self, hoods: Neighbourhoods, weights: sparse.csr_array) -> Array:
        """E[the weighted number of neighbours treated | own treatment], (2, n), for the links' weights (n, e)."""
        raise StudyError("This allocation cannot follow links with weights. Use bernoulli or independent_logit.")

    def draw(self, hoods: Neighbourhoods, rng: np.random.Generator) -> Array:
        """Random treatments for the eligible units, as booleans (e,)."""
        raise StudyError("Treatments cannot be drawn from this law of a unit's neighbours. Use allocation=bernoulli.")


class MixtureLaw(NeighbourhoodLaw):
    """Each cluster draws one of Q components by `mass` (Q,). Its units are then independent, by `log_odds` (e, Q)."""

    def __init__(self, log_odds: Array, mass: Array) -> None:
        self._log_odds, self._mass = np.clip(log_odds, -_CERTAIN, _CERTAIN), mass
        self._kept: tuple[Neighbourhoods, list[tuple[Array, Array]]] | None = None

    @classmethod
    def logit_normal(cls, log_odds: Array, sd: float, most_neighbours: int) -> "MixtureLaw":
        """For log odds (e,) plus a normal intercept for each cluster. An even grid integrates it to about 1e-10."""
        if not sd:
            return cls(log_odds[:, None], np.ones(1))
        spacing = 0.8 / np.hypot(1, sd * np.sqrt(1 + (most_neighbours + 1) / 4))
        nodes = spacing * np.arange(-(9 // spacing), 9 // spacing + 1)
        return cls(log_odds[:, None] + sd * nodes, special.softmax(-(nodes**2) / 2))

    @property
    def is_independent(self) -> bool:
        """Whether it has a single component."""
        return len(self._mass) == 1

    def own(self, hoods: Neighbourhoods) -> Array:
        untreated, treated = (expit(sign * self._log_odds) @ self._mass for sign in (-1, 1))
        return np.stack([hoods.of_own(untreated, 1), hoods.of_own(treated, 0)])

    def draw(self, hoods: Neighbourhoods, rng: np.random.Generator) -> Array:
        component = rng.choice(len(self._mass), hoods.cluster.max() + 1, p=self._mass / self._mass.sum())[hoods.cluster]
        return rng.random(len(component)) < expit(self._log_odds[np.arange(len(component)), component])

    def is_exchangeable(self, hoods: Neighbourhoods) -> bool:
        first = np.searchsorted(hoods.cluster, hoods.cluster)
        return bool(np.abs(self._log_odds - self._log_odds[first]).max() < 1e-9)

    def _log_observed(self, hoods: Neighbourhoods) -> Array:
        """The log chance of each eligible unit's treatment in each component, (e, Q)."""
        return -softplus(self._log_odds * (1 - 2 * hoods.treatment)[:, None])

    def log_own(self, hoods: Neighbourhoods) -> Array:
        return hoods.of_own(self._log_mean(self._log_observed(hoods)), 0)

    def _log_mean(self, logs: Array) -> Array:
        """Over the components, for logarithms (..., Q)."""
        if len(self._mass) == 1:
            return logs[..., 0]
        largest = logs.max(axis=-1)
        return largest + np.log(np.exp(logs - largest[..., None]) @ self._mass)

    def log_vector(self, hoods: Neighbourhoods) -> Array:
        observed = self._log_observed(hoods)
        if len(self._mass) == 1:
            return hoods.links @ observed[:, 0]
        pieces, batch = hoods.pieces, max(1, _CELLS // len(self._mass))
        by_piece = np.empty(len(pieces.unit))
        for part in (slice(first, first + batch) for first in range(0, len(by_piece), batch)):
            logs, is_own = pieces.members[part] @ observed, pieces.is_own[part]
            logs[is_own] += observed[hoods.own[pieces.unit[part][is_own]]]
            by_piece[part] = self._log_mean(logs)
        return np.bincount(pieces.unit, by_piece, len(hoods)) - hoods.of_own(self._log_mean(observed), 0)

    def log_count(self, hoods: Neighbourhoods) -> Array:
        if len(self._mass) > 1 or np.ptp(self._log_odds) > 0:
            return super().log_count(hoods)
        factorials = special.gammaln(np.arange(1, hoods.degree.max() + 2))  # their logarithms
        ways = factorials[hoods.degree] - factorials[hoods.count] - factorials[hoods.degree - hoods.count]
        return ways + self.log_vector(hoods)

    def expected_count(self, hoods: Neighbourhoods) -> Array:
        if len(self._mass) > 1:
            return super().expected_count(hoods)
        return np.stack([hoods.links @ expit(self._log_odds[:, 0])] * 2)

    def expected_sum(self, hoods: Neighbourhoods, weights: sparse.csr_array) -> Array:
        chances = expit(self._log_odds)
        expected = np.stack([weights @ (chances @ self._mass)] * 2)
        if self.is_independent:
            return expected
        # A unit's own treatment says which component its cluster drew, and so bears on its neighbours in that cluster.
        by_component = hoods.within_own_cluster(weights) @ chances
        for own, sign in enumerate((-1, 1)):
            given_own = hoods.of_own(expit(sign * self._log_odds), 1) * self._mass
            expected[own] += np.sum(by_component * (given_own / given_own.sum(axis=1, keepdims=True) - self._mass), 1)
        return expected

    def tables(self, hoods: Neighbourhoods) -> Iterator[tuple[Array, Array]]:
        if self._kept is not None and self._kept[0] is hoods:
            return iter(self._kept[1])
        middle = self._log_odds[:, len(self._mass) // 2]
        shifts = self._log_odds[0] - middle[0]
        has_an_intercept = np.allclose(self._log_odds, middle[:, None] + shifts, rtol=0, atol=1e-9)
        if hoods.whole_clusters is None or not has_an_intercept or np.abs(middle).max() > _LARGEST_FOR_TOTALS:
            return super().tables(hoods)
        tables = count_tables(hoods, middle, shifts, self._mass)
        if hoods.degree.sum() > _KEPT_CELLS:
            return tables
        self._kept = hoods, list(tables)
        return iter(self._kept[1])

    def counts(self, hoods: Neighbourhoods, panel: NeighbourPanel) -> Array:
        width, size = panel.members.shape
        batch = max(1, _CELLS // 4 // ((width + 1) * len(self._mass)))
        parts = (slice(first, first + batch) for first in range(0, size, batch))
        return np.hstack([self._counts(hoods, hoods.own[panel.units[part]], panel.members[:, part]) for part in parts])

    def _counts(self, hoods: Neighbourhoods, own: Array, members: Array) -> Array:
        """Adds one neighbour at a time, and integrates over a cluster's component when the next is in another."""
        table = np.zeros((len(members) + 1, len(own), len(self._mass)))
        table[0] = 1
        cluster = np.full(len(own), -1)

        def enter(member: Array, known: int) -> Array:
            """The log odds (m, Q) of these members, with the first `known` counts ready for their clusters."""
            entered = np.where(member < 0, -1, hoods.cluster[member])
            if len(self._mass) > 1 and (moved := entered != cluster).any():
                table[:known, moved] = (table[:known, moved] @ self._mass)[..., None]
            cluster[:] = entered
            return np.where(member[:, None] < 0, -_CERTAIN, self._log_odds[member])

        for known, member in enumerate(members, 1):
            log_odds = enter(member, known)
            treated = table[:known] * (expit(log_odds) * (member[:, None] >= 0))
            table[:known] *= expit(-log_odds)
            table[1 : known + 1] += treated
        given_own = expit(enter(own, len(table)) * np.array([-1, 1])[:, None, None]) * self._mass
        return np.einsum("smq,amq->ams", table, given_own / given_own.sum(axis=-1, keepdims=True))
