"""Counterfactuals for a network: an allocation at each α, or the design's own law within each exposure level."""

import functools
from collections.abc import Callable, Sequence

import numpy as np

from studyrunner.errors import StudyError
from studyrunner.numerics import Array, Clusters
from studyrunner.plugin import Allocation, Counterfactual, NeighbourhoodLaw, Neighbourhoods, NeighbourPanel, Sample
from studyrunner.plugin.counterfactual import check_weight_count
from studyrunner.plugin.eligibility import EligiblePart

_KEPT_CELLS = 200_000


class NeighbourCounterfactual(Counterfactual):
    """`law_at(k)` gives the law of each unit and its neighbours in the k-th column."""

    selection = None
    _is_independent = False

    def __init__(
        self, sample: Sample, hoods: Neighbourhoods, alpha: Array, law_at: Callable[[int], NeighbourhoodLaw]
    ) -> None:
        check_weight_count(len(hoods), len(alpha))
        self.alpha, self._whole, self._hoods = alpha, sample, hoods
        self.law_at = functools.cache(law_at) if len(hoods) * len(alpha) <= _KEPT_CELLS else law_at

    def hoods_of(self, sample: Sample) -> Neighbourhoods:
        """For the same units, whose treatments a simulation may have drawn again."""
        return self._hoods if sample.treatment is self._whole.treatment else Neighbourhoods(sample)

    def log_probabilities(self, treatment: Array) -> tuple[Array, Array, Array]:
        raise StudyError("In a network, probabilities belong to each unit's neighbours, and not to whole clusters.")

    @functools.cached_property
    def probability(self) -> Array:
        return np.column_stack([self.law_at(k).own(self._hoods)[1] for k in range(len(self.alpha))])

    def neighbour_share(self, repeat: int = 0) -> Array:
        counts = np.stack([self.law_at(k).expected_count(self._hoods) for k in range(len(self.alpha))], axis=-1)
        return counts / np.maximum(self._hoods.degree, 1)[:, None]

    def neighbour_counts(self, visit: Callable[[Array, int, Array], None], repeat: int = 0) -> None:
        for k in range(len(self.alpha)):
            for units, table in self.law_at(k).tables(self._hoods):
                degrees = self._hoods.degree[units]
                for degree in np.unique(degrees).tolist():
                    visit(units[degrees == degree], k, table[:, degrees == degree, : degree + 1])


def bind(allocation: Allocation, sample: Sample, predictor: Array, alpha: Array, seed: int) -> Counterfactual:
    """The allocation for these units. `predictor` has a value for each eligible one."""
    if sample.network is None:
        return allocation.counterfactual(sample, predictor, alpha, seed)
    eligible = EligiblePart(sample).sample
    if sample.is_unclustered:  # α is then the mean probability over the whole network
        eligible = eligible.arranged(slice(None), Clusters(np.array([len(predictor)])))

    def law_at(column: int) -> NeighbourhoodLaw:
        return allocation.neighbourhood_law(eligible, predictor, float(alpha[column]), seed)

    return NeighbourCounterfactual(sample, Neighbourhoods(sample), alpha, law_at)


class _InLevel(NeighbourhoodLaw):
    """A law, given that the number of treated neighbours is at least `start` and under `stop`."""

    def __init__(self, law: NeighbourhoodLaw, start: int, stop: float) -> None:
        self._law, self._start, self._stop = law, start, stop

    def own(self, hoods: Neighbourhoods) -> Array:
        return self._law.own(hoods)

    def is_exchangeable(self, hoods: Neighbourhoods) -> bool:
        return self._law.is_exchangeable(hoods)

    def log_vector(self, hoods: Neighbourhoods) -> Array:
        return self.log_count(hoods) + self._law.log_vector(hoods) - self._law.log_count(hoods)

    def counts(self, hoods: Neighbourhoods, panel: NeighbourPanel) -> Array:
        table = self._law.counts(hoods, panel)
        count = np.arange(table.shape[-1])
        table = table * ((self._start <= count) & (count < self._stop))
        total = table.sum(axis=-1, keepdims=True)
        return np.divide(table, total, out=np.zeros(table.shape), where=total > 0)


def in_levels(
    sample: Sample, hoods: Neighbourhoods, law: NeighbourhoodLaw, levels: Sequence[int]
) -> NeighbourCounterfactual:
    """A column for each exposure level. Its α means nothing, and is only the level's position."""
    laws = [_InLevel(law, start, stop) for start, stop in zip(levels, [*levels[1:], np.inf], strict=True)]
    return NeighbourCounterfactual(sample, hoods, np.linspace(0, 1, len(levels)), laws.__getitem__)


def could_be_in_every_level(hoods: Neighbourhoods, law: NeighbourhoodLaw, levels: Sequence[int]) -> Array:
    """Booleans (n,), with either treatment of the unit's own if it is eligible."""
    possible = np.empty(len(hoods), dtype=bool)
    for units, table in law.tables(hoods):
        level = np.searchsorted(levels, np.arange(table.shape[-1]), side="right") - 1
        untreated, treated = (table @ (level[:, None] == np.arange(len(levels))) > 0).all(axis=-1)
        possible[units] = untreated & (treated | (hoods.own[units] < 0))
    return possible
