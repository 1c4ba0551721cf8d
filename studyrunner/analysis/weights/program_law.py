"""A programme as a counterfactual: a distribution of how many are treated, and a logit model of who, given that."""

import dataclasses
from collections.abc import Iterator
from functools import cached_property

import numpy as np

from studyrunner.errors import StudyError, require
from studyrunner.numerics import Array
from studyrunner.numerics.symmetric import own_given_total
from studyrunner.plugin import Counterfactual, Mean, Program, Sample, Uptake
from studyrunner.plugin.base import chosen_as
from studyrunner.plugin.laws.counterfactual import ClusterCounterfactual

# Each total lends this much to its neighbours. If a programme never gives a unit some treatment, the others given that
# treatment are then as near to the programme as they can be.
_TRACE = 1e-100


def program_values(program: Program) -> list[float]:
    return sorted(set(program.values))


def program_chances(program: Program, uptake: Uptake, pooled: list[Array]) -> Array:
    """The probability of each cell at each value, (cells, R)."""
    chances = [np.asarray(program.chances(uptake, *pair)) for pair in zip(program_values(program), pooled, strict=True)]
    for cells in chances:
        require(
            cells.shape == uptake.treated.shape and cells.min() >= 0 and abs(uptake.cells.sum(cells) - 1).max() < 1e-6,
            f"{chosen_as(program)} must give each cell a probability, and a cluster's must sum to 1.",
        )
    return np.column_stack(chances)


def log_given_total(uptake: Uptake, treatment: Array) -> tuple[Array, Array]:
    """log P(the treatments | their total), (N,), and each cluster's cell for that total, (N,)."""
    clusters = uptake.sample.clusters
    cell = uptake.cells.starts + clusters.sum(treatment).astype(np.intp)
    return clusters.sum(treatment * uptake.log_odds) - uptake.log_ways[cell], cell


class _TotalsLaw:
    """For the clusters of `who`, whose log odds say who is treated, with `chances` (cells, K) of how many."""

    error: Array | None = None

    def __init__(self, who: Uptake, chances: Array) -> None:
        self._who, self.clusters = who, who.sample.clusters
        self._chances = chances + 1e-300
        within = (who.treated[1:] > 0)[:, None]
        self._chances[1:] += _TRACE * within * chances[:-1]
        self._chances[:-1] += _TRACE * within * chances[1:]
        # Each (2, n, K): the chance of either own treatment, and that times the mean total given it.
        self._unit, self._total = np.empty((2, 2, len(who.log_odds), chances.shape[1]))
        for units, given, chance in self._batches():
            self._unit[:, units] = given @ chance
            self._total[:, units] = given @ (chance * np.arange(chance.shape[1])[:, None])
        self.log_odds = np.log(self._unit[Mean.TREATED]) - np.log(self._unit[Mean.UNTREATED])

    def _batches(self) -> Iterator[tuple[Array, Array, Array]]:
        """Units (m, s), P(own | total) (2, m, s, s + 1), and the totals' chances (m, s + 1, K)."""
        for units, cells in self._who.batches():
            yield units, own_given_total(self._who.log_odds[units], self._who.log_ways[cells]), self._chances[cells]

    def log_probabilities(self, treatment: Array) -> tuple[Array, Array]:
        within, cell = log_given_total(self._who, treatment)
        joint = within[:, None] + np.log(self._chances[cell])
        of_own_treatment = self._unit[treatment.astype(np.intp), np.arange(len(treatment))]
        return joint, self.clusters.expand(joint) - np.log(of_own_treatment)

    def neighbour_shares(self, rng: np.random.Generator) -> Iterator[Array]:
        others = self._total / self._unit - np.arange(2)[:, None, None]
        return iter(np.moveaxis(others, 2, 0) / self.clusters.expand(np.maximum(self.clusters.sizes - 1, 1)))

    def neighbour_counts(self, rng: np.random.Generator) -> Iterator[tuple[int, Array, Array]]:
        for units, given, chance in self._batches():
            for k in range(chance.shape[2]):
                untreated, treated = given * chance[:, None, :, k] / self._unit[:, units, k, None]
                yield k, units.ravel(), np.stack([untreated[..., :-1], treated[..., 1:]]).reshape(2, units.size, -1)

    def draw(self, rng: np.random.Generator, draws: int = 1) -> Array:
        raise StudyError("Treatments cannot be drawn from a programme. Set program=none.")

    def selection(self) -> Array:
        return np.broadcast_to(self._who.log_odds[:, None], self.log_odds.shape)


@dataclasses.dataclass(frozen=True, eq=False)
class Shifted:
    """A programme at its R values, for one fit of the uptake."""

    program: Program
    uptake: Uptake
    pooled: list[Array]

    @classmethod
    def fitted(cls, program: Program, uptake: Uptake, counts: Array) -> "Shifted":
        """With what is pooled estimated from the eligible part's clusters, each counts[i] times."""
        return cls(program, uptake, [program.pool(uptake, value, counts) for value in program_values(program)])

    @cached_property
    def chances(self) -> Array:
        return program_chances(self.program, self.uptake, self.pooled)

    @property
    def coverage(self) -> Array:
        """Each cluster's expected share treated, (N, R)."""
        return self.uptake.cells.sum(self.chances * (self.uptake.treated / self.uptake.size)[:, None])

    def counterfactual(self, whole: Sample) -> Counterfactual:
        """Its α is the mean coverage. The predictor by which a batch finds its cells is each unit's position."""
        alpha = self.coverage.mean(axis=0).clip(1e-12, 1 - 1e-12)
        return ClusterCounterfactual(self, whole, np.arange(len(self.uptake.log_odds)), alpha, 0)

    def law(self, sample: Sample, predictor: Array, alpha: Array, seed: int) -> _TotalsLaw:
        first = self.uptake.cells.starts[self.uptake.sample.clusters.of_unit[predictor[0]]]
        cells = slice(first, first + len(predictor) + len(sample.clusters))
        who = Uptake(sample, self.uptake.log_odds[predictor] * self.program.keeps_selection, 0)
        if self.program.keeps_selection:
            who.log_ways = self.uptake.log_ways[cells]
        return _TotalsLaw(who, self.chances[cells])
