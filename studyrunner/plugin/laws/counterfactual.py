"""An allocation bound to a sample's units: the interface, and its implementation for whole clusters."""

import functools
import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple, Protocol, Self

import numpy as np

from studyrunner import limits
from studyrunner.errors import require
from studyrunner.memory import require_memory
from studyrunner.numerics import Array, Clusters, expit
from studyrunner.numerics.neighbours import independent_means, total_distribution
from studyrunner.plugin.data.sample import Sample
from studyrunner.plugin.laws.allocation_law import IndependentLaw
from studyrunner.plugin.laws.earlier_programs import completed
from studyrunner.plugin.laws.eligibility import EligiblePart

_KEPT_CELLS = 5_000_000
# The log odds that stand for α = 0 and α = 1. Other treatments then get weights near 1e-30 in place of 0:
# nothing beside a real weight, but a ratio of weights still has its limit where no cluster fits exactly.
LIMITING_LOG_ODDS = 70.0


class Law(Protocol):
    """What is used of an `AllocationLaw` here."""

    clusters: Clusters
    log_odds: Array
    error: Array | None

    def log_probabilities(self, treatment: Array) -> tuple[Array, Array]: ...

    def neighbour_shares(self, rng: np.random.Generator) -> Iterator[Array]: ...

    def neighbour_counts(self, rng: np.random.Generator) -> Iterator[tuple[int, Array, Array]]: ...

    def selection(self) -> Array | None: ...

    def draw(self, rng: np.random.Generator, draws: int = 1) -> Array: ...


class _HasLaw(Protocol):
    def law(self, sample: Sample, predictor: Array, alpha: Array, seed: int) -> Law: ...


class _Piece(NamedTuple):
    clusters: slice
    units: slice
    regimes: slice | Array
    law: Law


class TrialArms(NamedTuple):
    """The L arms that the K regimes of a counterfactual stand for.

    Attributes:
        coverage: Each arm's nominal share treated, (L,).
        of_unit: The position of each unit's arm, (n,), which is −1 in a cluster with nobody eligible.
        of_column: The position of each regime's arm, (K,).
    """

    coverage: Array
    of_unit: Array
    of_column: Array

    @classmethod
    def by_coverage(cls, of_unit: Array, alpha: Array) -> "TrialArms":
        """From each unit's nominal coverage (n,), which is NaN where it has none."""
        coverage = np.unique(of_unit[~np.isnan(of_unit)])
        position = np.where(np.isnan(of_unit), -1, np.searchsorted(coverage, of_unit))
        return cls(coverage, position, np.abs(alpha[:, None] - coverage).argmin(axis=1))

    @property
    def are_whole(self) -> bool:
        """Whether every arm treats all of a cluster or none of it."""
        return bool(np.isin(self.coverage, (0, 1)).all())


def check_weight_count(n_units: int, n_regimes: int) -> None:
    require(
        n_units * n_regimes <= limits.WEIGHT_CELLS,
        f"{n_units:,} units at {n_regimes:,} values of alpha is over the limit of "
        f"{limits.WEIGHT_CELLS:,} weights. Use fewer values of alpha, or a policy with fewer points.",
    )


class Counterfactual(ABC):
    """A way of handing out treatment to the n units of one sample, in each of K regimes.

    A regime is a value of α, or what takes its place: a trial's arm, a value of a programme, or an exposure level.
    An estimator finds the counterfactual at `weights.counterfactual`, and averages its outcome model over it. Units
    that are not eligible are never treated. In shapes, a first axis of length 2 is the unit's own treatment.

    An allocation needs no counterfactual of its own, because one follows from its `law`. One that has no law defines a
    subclass, and returns it from `Allocation.counterfactual`.

    Attributes:
        alpha: Each regime's mean probability of treatment, (K,).
        probability: Each unit's probability of treatment, (n, K).
        selection: If a logit model says who is treated given how many are, each unit's log odds in it, (n,), up to a
            constant in each cluster. Otherwise None.
        is_independent: Whether a unit's own treatment says nothing of the others'.
        arms: If the regimes are a trial's arms and a unit's neighbours are the rest of its cluster, the nominal
            coverage of each unit's arm, (n,), which is NaN where nobody is eligible. Otherwise None.
        trial: In that case, which arm each regime stands for. Unlike `arms`, it tells apart arms of one coverage.
            For the arms themselves, in any trial, read `sample.assignment`.
    """

    arms: Array | None = None

    def __new__(cls, *arguments: Any, **named: Any) -> Self:
        return super().__new__(completed(cls, ClusterCounterfactual))

    def __init__(self, sample: Sample, alpha: Array) -> None:
        check_weight_count(sample.clusters.n_units, len(alpha))
        self.alpha, self._whole = alpha, sample

    @functools.cached_property
    @abstractmethod
    def probability(self) -> Array:
        """Each unit's probability of treatment, (n, K)."""

    @abstractmethod
    def log_probabilities(self, treatment: Array) -> tuple[Array, Array, Array]:
        """log P(A) (N, K), log P(the others | own) (n, K), and their relative numerical error (N, K).

        A network has none, because its probabilities belong to each unit's neighbours and not to whole clusters.
        """

    @abstractmethod
    def neighbour_share(self, repeat: int = 0) -> Array:
        """E[share of the eligible neighbours treated | own treatment], (2, n, K).

        Where the allocation has no exact form, each `repeat` uses its own random draws.
        """

    @abstractmethod
    def neighbour_counts(self, visit: Callable[[Array, int, Array], None], repeat: int = 0) -> None:
        """Call `visit(units, k, distribution)` for batches of m units that all have s − 1 eligible neighbours.

        `distribution` (2, m, s) is P(0, …, s − 1 of the neighbours treated | own treatment) in the k-th regime.
        """

    @abstractmethod
    def draw(self, rng: np.random.Generator, draws: int = 1) -> Array:
        """Random treatments for all units, as booleans (draws, n, K). A programme and exposure levels have none."""

    @functools.cached_property
    def trial(self) -> TrialArms | None:
        return None if self.arms is None else TrialArms.by_coverage(self.arms, self.alpha)

    @functools.cached_property
    def selection(self) -> Array | None:
        return None

    @property
    def is_independent(self) -> bool:
        return False

    def expected_exposure(self) -> Array:
        """E[`sample.exposure` | own treatment], (2, n, E, K)."""
        return (self.neighbour_share() * self._whole.eligible_others[:, None])[:, :, None]

    def can_count(self, width: int) -> bool:
        """Whether `neighbour_means` of that width is within the size limits."""
        cells = 2 * len(self._whole.outcome) * len(self.alpha) * width
        return bool(self._whole.eligible_others.max() < limits.COUNTED_CLUSTER and cells <= limits.NEIGHBOUR_CELLS)

    def neighbour_means(self, terms: Callable[[int], Array], width: int) -> Array:
        """E[terms(s)[number of neighbours treated] | own], (2, n, K, width), for a unit with s − 1 eligible ones.

        `terms(s)` is (s, at most `width`). The answer may be read-only.
        """
        shape = (2, len(self._whole.outcome), len(self.alpha), width)
        what = f"A non-linear outcome model for {shape[1]:,} units at {shape[2]} values of alpha"
        advice = "Use fewer values of alpha, or set estimator.family=linear estimator.share_df=1."
        require(math.prod(shape) <= limits.NEIGHBOUR_CELLS, f"{what} is over the memory limit. {advice}")
        require_memory(4 * math.prod(shape), what, advice)  # both treatments may share one array
        return self._neighbour_means(functools.cache(terms), shape)

    def _neighbour_means(self, terms: Callable[[int], Array], shape: tuple[int, ...]) -> Array:
        means = np.zeros(shape)

        def store(units: Array, k: int, distribution: Array) -> None:
            at_counts = terms(distribution.shape[-1])
            means[:, units, k, : at_counts.shape[1]] = distribution @ at_counts

        self.neighbour_counts(store)
        return means


class ClusterCounterfactual(Counterfactual):
    """An allocation's law for whole clusters.

    It works through the eligible units in batches of clusters, and supplies the limits α = 0 and α = 1 itself.
    `predictor` has a value for each eligible unit.
    """

    def __init__(self, allocation: _HasLaw, sample: Sample, predictor: Array, alpha: Array, seed: int) -> None:
        super().__init__(sample, alpha)
        self._allocation, self._predictor, self._seed = allocation, predictor, seed
        self._part = EligiblePart(sample)
        self._sample = self._part.sample
        self._shape = (self._sample.clusters.n_units, len(alpha))
        self._laws_used: set[type] | None = None  # known after one pass, so that large laws need not be solved again
        self._kept = list(self._solve()) if self._shape[0] * self._shape[1] <= _KEPT_CELLS else None
        self._ineligible = np.flatnonzero(~sample.can_be_treated)

    def _solve(self) -> Iterator[_Piece]:
        inside, laws_used = (self.alpha > 0) & (self.alpha < 1), set()
        for clusters, units, layout in self._sample.clusters.batches:
            if inside.any():
                batch = self._sample.arranged(units, layout)
                law = self._allocation.law(batch, self._predictor[units], self.alpha[inside], self._seed)
                laws_used.add(type(law))
                yield _Piece(clusters, units, slice(None) if inside.all() else np.flatnonzero(inside), law)
            if not inside.all():
                log_odds = np.tile(LIMITING_LOG_ODDS * (2 * self.alpha[~inside] - 1), (layout.n_units, 1))
                yield _Piece(clusters, units, np.flatnonzero(~inside), IndependentLaw(layout, log_odds))
        self._laws_used = laws_used

    def _pieces(self) -> Iterator[_Piece]:
        return self._solve() if self._kept is None else iter(self._kept)

    def _for_all_units(self, eligible: Array, by_cluster: Array) -> Array:
        """Values (n, K) from those of the eligible, and one for each cluster that its ineligible units share."""
        values = self._part.by_unit(eligible)
        values[self._ineligible] = by_cluster[self._whole.clusters.of_unit[self._ineligible]]
        return values

    def log_probabilities(self, treatment: Array) -> tuple[Array, Array, Array]:
        joint, error = np.zeros((2, len(self._sample.clusters), len(self.alpha)))
        others, treatment = np.empty(self._shape), treatment[self._part.units]
        for clusters, units, regimes, law in self._pieces():
            joint[clusters, regimes], others[units, regimes] = law.log_probabilities(treatment[units])
            if law.error is not None:
                error[clusters, regimes] = law.error
        joint = self._part.by_cluster(joint)
        return joint, self._for_all_units(others, joint), self._part.by_cluster(error)

    def draw(self, rng: np.random.Generator, draws: int = 1) -> Array:
        treated = np.empty((*self._shape, draws), dtype=bool)
        for _, units, regimes, law in self._pieces():
            treated[units, regimes] = np.moveaxis(law.draw(rng, draws), 0, -1)
        return np.moveaxis(self._part.by_unit(treated), -1, 0)

    @functools.cached_property
    def probability(self) -> Array:
        probability = np.empty(self._shape)
        for _, units, regimes, law in self._pieces():
            probability[units, regimes] = expit(law.log_odds)
        return self._part.by_unit(probability)

    @functools.cached_property
    def selection(self) -> Array | None:
        """The laws' `selection`, (n,), if they have one that α only shifts by a constant in each cluster."""
        selection = np.zeros(self._shape[0])
        inside = (self.alpha > 0) & (self.alpha < 1)
        for _, units, regimes, law in self._pieces():
            if inside[regimes].all():
                if (by_alpha := law.selection()) is None or not np.isfinite(by_alpha).all():
                    return None
                centred = by_alpha - law.clusters.expand(law.clusters.mean(by_alpha))
                if np.ptp(centred, axis=1).max() > 1e-6:
                    return None
                selection[units] = centred[:, 0]
        return self._part.by_unit(selection)

    @property
    def is_independent(self) -> bool:
        if self._laws_used is None:
            self._laws_used = {type(piece.law) for piece in self._pieces()}
        return self._laws_used <= {IndependentLaw}

    @functools.cached_property
    def _is_plain(self) -> bool:
        """Whether it is independent, and all units can be treated."""
        return not len(self._ineligible) and self.is_independent

    def neighbour_share(self, repeat: int = 0) -> Array:
        if self._is_plain:
            return np.stack([self._sample.clusters.share_of_others(self.probability)] * 2)
        return self._usual_share.copy() if not repeat and self._kept is not None else self._drawn_share(repeat)

    @functools.cached_property
    def _usual_share(self) -> Array:
        """Every outcome model of a study asks for this one, and under a correlated allocation it is slow."""
        return self._drawn_share(0)

    def _drawn_share(self, repeat: int) -> Array:
        share = np.empty((2, *self._shape))
        rng, positions = np.random.default_rng([self._seed, repeat]), np.arange(len(self.alpha))
        for _, units, regimes, law in self._pieces():
            for k, at_alpha in zip(positions[regimes], law.neighbour_shares(rng), strict=True):
                share[:, units, k] = at_alpha
        if not len(self._ineligible):
            return share
        coverage = self._part.by_cluster(self._sample.clusters.mean(self.probability[self._part.units]))
        return np.stack([self._for_all_units(given_own, coverage) for given_own in share])

    def _check_countable(self) -> None:
        largest = self._sample.clusters.sizes.max()
        require(
            largest <= limits.COUNTED_CLUSTER,
            f"A non-linear outcome model handles clusters of up to {limits.COUNTED_CLUSTER:,} units, and one "
            f"has {largest:,}. Set estimator.family=linear estimator.share_df=1, without any learner.",
        )

    def _neighbour_means(self, terms: Callable[[int], Array], shape: tuple[int, ...]) -> Array:
        if not self._is_plain:
            return super()._neighbour_means(terms, shape)
        self._check_countable()
        return np.broadcast_to(independent_means(self._sample.clusters, self.probability, terms, shape[-1]), shape)

    def neighbour_counts(self, visit: Callable[[Array, int, Array], None], repeat: int = 0) -> None:
        self._check_countable()
        rng = np.random.default_rng([self._seed, repeat])
        for _, batch, regimes, law in self._pieces():
            for regime, units, distribution in law.neighbour_counts(rng):
                k, positions = np.arange(len(self.alpha))[regimes][regime], self._part.units[units + batch.start]
                visit(positions, k, distribution)
                if len(self._ineligible):
                    first = slice(None, None, distribution.shape[-1])  # one unit of each cluster
                    totals = total_distribution(distribution[:, first], expit(law.log_odds[units[first], regime]))
                    self._visit_ineligible(visit, self._whole.clusters.of_unit[positions[first]], k, totals)
        if len(alone := np.flatnonzero(self._whole.eligible_sizes == 0)):
            for k in range(len(self.alpha)):
                self._visit_ineligible(visit, alone, k, np.ones((len(alone), 1)))

    def _visit_ineligible(
        self, visit: Callable[[Array, int, Array], None], clusters: Array, k: int, totals: Array
    ) -> None:
        """Their neighbours are all the eligible, whose number treated has the distribution `totals` (clusters, s)."""
        assert self._whole.eligible is not None
        units = self._whole.clusters.units_of(clusters)
        row = np.repeat(np.arange(len(clusters)), self._whole.clusters.sizes[clusters])
        if (chosen := ~self._whole.eligible[units]).any():
            visit(units[chosen], k, np.stack([totals[row[chosen]]] * 2))
