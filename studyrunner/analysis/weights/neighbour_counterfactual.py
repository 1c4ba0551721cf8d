"""A counterfactual given by the law of each unit and its neighbours, as a network needs."""

import functools
from collections.abc import Callable

import numpy as np

from studyrunner.errors import StudyError
from studyrunner.numerics import Array
from studyrunner.plugin import Counterfactual, MixtureLaw, NeighbourhoodLaw, Neighbourhoods, Sample

_KEPT_CELLS = 200_000


class NeighbourCounterfactual(Counterfactual):
    """`law_at(k)` gives the law of each unit and its neighbours in the k-th regime."""

    def __init__(
        self, sample: Sample, hoods: Neighbourhoods, alpha: Array, law_at: Callable[[int], NeighbourhoodLaw]
    ) -> None:
        super().__init__(sample, alpha)
        self._hoods = hoods
        self.law_at = functools.cache(law_at) if len(hoods) * len(alpha) <= _KEPT_CELLS else law_at

    def hoods_of(self, sample: Sample) -> Neighbourhoods:
        """For the same units, whose treatments a simulation may have drawn again."""
        return self._hoods if sample.treatment is self._whole.treatment else Neighbourhoods(sample)

    @property
    def middle_law(self) -> NeighbourhoodLaw:
        """That of the regime nearest α = ½, which is the least likely to be a limit."""
        return self.law_at(int(np.abs(self.alpha - 0.5).argmin()))

    @property
    def is_independent(self) -> bool:
        law = self.middle_law
        return isinstance(law, MixtureLaw) and law.is_independent

    def log_probabilities(self, treatment: Array) -> tuple[Array, Array, Array]:
        raise StudyError("In a network, probabilities belong to each unit's neighbours, and not to whole clusters.")

    @functools.cached_property
    def probability(self) -> Array:
        return np.array([self.law_at(k).own(self._hoods)[1] for k in range(len(self.alpha))]).T

    def neighbour_share(self, repeat: int = 0) -> Array:
        counts = np.stack([self.law_at(k).expected_count(self._hoods) for k in range(len(self.alpha))], axis=-1)
        return counts / np.maximum(self._hoods.degree, 1)[:, None]

    def draw(self, rng: np.random.Generator, draws: int = 1) -> Array:
        treated = np.zeros((draws, len(self._hoods), len(self.alpha)), dtype=bool)
        for k in range(len(self.alpha)):
            law = self.law_at(k)
            for drawn in treated:
                drawn[self._whole.can_be_treated, k] = law.draw(self._hoods, rng)
        return treated

    def expected_exposure(self) -> Array:
        network = self._whole.network
        if network is None or not network.is_weighted:
            return super().expected_exposure()
        terms = [term[:, self._whole.can_be_treated] for term in network.terms.values()]
        expected = np.empty((2, len(self._hoods), len(terms), len(self.alpha)))
        for k in range(len(self.alpha)):
            law = self.law_at(k)
            expected[..., k] = np.stack([law.expected_sum(self._hoods, term) for term in terms], axis=-1)
        return expected

    def neighbour_counts(self, visit: Callable[[Array, int, Array], None], repeat: int = 0) -> None:
        for k in range(len(self.alpha)):
            for units, table in self.law_at(k).tables(self._hoods):
                degrees = self._hoods.degree[units]
                for degree in np.unique(degrees).tolist():
                    visit(units[degrees == degree], k, table[:, degrees == degree, : degree + 1])
