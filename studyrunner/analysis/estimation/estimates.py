"""Every mean outcome of a study, with their joint sampling error."""

import dataclasses
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from studyrunner.analysis.estimation.events import Events
from studyrunner.analysis.population.layout import MAIN, Layout, PlaceKind
from studyrunner.numerics import Array, Paths


class Influence(NamedTuple):
    """How each independent group moves the means. Two runs' influences give the covariance between them."""

    values: Array  # (G, M); or (n, M), for each unit, if there are `paths`
    paths: Paths | None  # that make units of different groups dependent


@dataclass(frozen=True, eq=False)
class Estimates:
    """The M means of the `layout`, in the order of `mean.ravel()`. One that is not estimable is NaN throughout."""

    layout: Layout
    mean: Array  # (B, 3, T)
    covariance: Array  # (M, M)
    level: float
    degrees_of_freedom: float
    replicates: Array | None = None  # (R, B, 3, T), if intervals are their percentiles
    #: (R, M): the clusters' deviations, or the largest of them, if each contrast has its own degrees of freedom.
    deviations: Array | None = None
    #: (M, M), in their place for a network: the degrees of freedom of each mean, and of each difference of two.
    #: A negative entry stands for an interval without ends. A network's 0, from a variance that was repaired, does not.
    freedom: Array | None = None
    neighbourhoods: Array | None = None  # (B, 3, T), likewise: how many independent ones in effect carry each mean
    proportions: str = "plain"  # how the outcome's means keep within 0 and 1
    reasons: Array | None = None  # (M,) text: why a mean is not estimable, if any is not
    indistinct: Array | None = None  # (M, M) booleans: pairs whose difference is not estimable, if there are any
    events: Events | None = None  # if the outcome is binary, or mostly 0
    influence: Influence | None = None  # unless nothing will be compared with these
    resamples: int = 0
    failed_resamples: int = 0

    @property
    def main(self) -> Array:
        """The main target's means, (3, T)."""
        return self.mean[MAIN]

    @property
    def of_outcome(self) -> Array:
        """The means of the study's outcome, (populations, 3, T)."""
        return self.mean[self.layout.targets()]

    def at_level(self, level: float) -> "Estimates":
        """With intervals of another confidence level."""
        return dataclasses.replace(
            self, level=level, events=self.events and dataclasses.replace(self.events, level=level)
        )

    def at(self, *kinds: PlaceKind) -> "Estimates":
        """At the places of these kinds alone."""
        places = self.layout.span(*kinds)
        kept = np.arange(self.mean.size).reshape(self.mean.shape)[..., places].ravel()
        if len(kept) == self.mean.size:
            return self
        return dataclasses.replace(
            self,
            layout=dataclasses.replace(self.layout, places={kind: self.layout.places[kind] for kind in kinds}),
            mean=self.mean[..., places],
            covariance=self.covariance[np.ix_(kept, kept)],
            replicates=None if self.replicates is None else self.replicates[..., places],
            deviations=None if self.deviations is None else self.deviations[:, kept],
            influence=None,
            freedom=None if self.freedom is None else self.freedom[np.ix_(kept, kept)],
            neighbourhoods=None if self.neighbourhoods is None else self.neighbourhoods[..., places],
            events=None if self.events is None else self.events.at(kept),
            reasons=None if self.reasons is None else self.reasons[kept],
            indistinct=None if self.indistinct is None else self.indistinct[np.ix_(kept, kept)],
        )
