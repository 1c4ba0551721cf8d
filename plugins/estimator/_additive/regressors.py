"""The regressors whose slopes are wanted, what to expect of each, and each source's part in what was not expected."""

from functools import cached_property
from typing import NamedTuple

import numpy as np

from studyrunner.plugin import Array, Sample

from .links import Links, links_of
from .sources import Sources


class Exposure(NamedTuple):
    """A term of the exposure, times base + gain · own treatment."""

    name: str
    term: str
    base: float = 1.0
    gain: float = 0.0


class Regressors:
    """Own treatment and then the `exposures`: L columns for n units. They are the same for every target."""

    def __init__(self, sample: Sample, sources: Sources, interaction: bool) -> None:
        self.sources, self._sample = sources, sample
        self.links: dict[str, Links] = links_of(sample)
        self.exposures = [Exposure(term, term) for term in self.links]
        if interaction:
            self.exposures = [Exposure(f"{term}, untreated", term, 1, -1) for term in self.links]
            self.exposures += [Exposure(f"{term}, treated", term, 0, 1) for term in self.links]
        self.names = ("own", *(exposure.name for exposure in self.exposures))
        self.interaction = interaction
        self._expected = {term: links.exposure(sources.chances) for term, links in self.links.items()}
        self.observed = self.under(sample.treatment)

    def under(self, treatment: Array) -> Array:
        """The columns (n, L) for those treatments (n,)."""
        totals = {term: links.exposure(treatment) for term, links in self.links.items()}
        gated = [(each.base + each.gain * treatment) * totals[each.term] for each in self.exposures]
        return np.array([treatment, *gated]).T

    def weighted_totals(self, values: Array) -> Array:
        """Of values (n,) over each unit's neighbours, by the links' weights in all terms and never as a share."""
        ones = np.ones(len(values))
        return np.sum([Links(each.weights, ones).exposure(values) for each in self.links.values()], axis=0)

    @cached_property
    def link_totals(self) -> Array:
        """The weight of each unit's links to those who could be treated, (n,)."""
        return self.weighted_totals(1.0 * self._sample.can_be_treated)

    @cached_property
    def _covariances(self) -> dict[str, Array]:
        """Of own treatment with each term of the exposure, (n,)."""

        def products(surprise: Array) -> Array:
            return np.array([surprise * links.exposure(surprise) for links in self.links.values()])

        return dict(zip(self.links, self.sources.expected(products), strict=True))

    @cached_property
    def expected(self) -> Array:
        """The columns' means (n, L) over the treatments that could have come about."""
        expected = self.under(self.sources.chances)
        for column, exposure in enumerate(self.exposures if self.interaction else (), 1):
            expected[:, column] += exposure.gain * self._covariances[exposure.term]
        return expected

    @cached_property
    def controls(self) -> Array:
        """(n, q): given these, the columns vary by chance alone, and an error in fitted chances hardly matters."""
        chances, directions = self.sources.chances, self.sources.fitted_directions
        reached = [links.exposure(directions) for links in self.links.values()]
        columns = [self.expected, self._sample.covariates.values, directions, *reached]
        if self.interaction:
            columns += [np.column_stack(list(self._covariances.values()))]
            columns += [chances[:, None] * each for each in reached]
            columns += [each[:, None] * directions for each in self._expected.values()]
        return np.vstack([each.T for each in columns]).T  # so that each column lies together in memory

    def shares(self, values: Array) -> Array:
        """Each source's part (G, L) in Σ (observed − expected) · values, for values (n,) of the recipients."""
        sources = self.sources
        sensitivity = np.array([values, *(self._sensitivity(exposure, values) for exposure in self.exposures)]).T
        shares = sources.shares(sensitivity)
        for column, exposure in enumerate(self.exposures if self.interaction else (), 1):
            expected = 2 * sources.second_order * exposure.gain * self._covariances[exposure.term] * values
            shares[:, [column]] -= sources.sum(expected[:, None])
        return shares

    def _sensitivity(self, exposure: Exposure, values: Array) -> Array:
        """Of Σ column · values to each unit's treatment, (n,)."""
        links, sources = self.links[exposure.term], self.sources
        if not exposure.gain:
            return links.reach(values)
        partway = sources.chances + sources.second_order * sources.surprise
        as_a_neighbour = links.reach((exposure.base + exposure.gain * partway) * values)
        return as_a_neighbour + exposure.gain * links.exposure(partway) * values
