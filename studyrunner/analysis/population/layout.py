"""Where each mean lies among all that a study estimates. A new kind of place or of variate is declared here."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from studyrunner.numerics import Array
from studyrunner.plugin import Mean


class PlaceKind(NamedTuple):
    """A kind of counterfactual at which means are reported."""

    dim: str  # of the results
    prefix: str  # of its variables' names
    suffix: str  # of their long names
    label: Callable[[Any], str]  # names one such place beside those of other kinds
    phrase: str  # for messages, with {} for the names of one place or several
    scope: str = ""  # for messages about all its places, if those are not the main ones
    #: Whether own treatment has a law there. Only then does a place have a coverage, and a mean of all units.
    has_marginal: bool = True

    @property
    def means_name(self) -> str:
        """Of the variable that holds the means of the untreated and the treated."""
        return f"{self.prefix or 'mean_'}outcome"


GRID = PlaceKind("alpha", "", "", repr, "at alpha = {}")
ARMS = PlaceKind("arm", "arm_", " in a named arm", str, "in the arm {}")  # which take the place of the grid
POLICIES = PlaceKind("policy", "policy_", " under a policy", str, "under {}")
PROGRAMS = PlaceKind(
    "program", "program_", " under a programme", "program={:.12g}".format, "under {}", scope=" under the programme"
)
EXPOSURES = PlaceKind(
    "exposure",
    "exposure_",
    " by exposure level",
    "exposure={:d}".format,
    "with {} neighbours treated",
    scope=" by exposure level",
    has_marginal=False,
)
#: In the order in which their places lie.
PLACE_KINDS = (GRID, ARMS, POLICIES, PROGRAMS, EXPOSURES)


class Variate(NamedTuple):
    """What is averaged: the study's outcome, or something that takes its place under the same weights."""

    label: str
    words: str  # for messages
    prefix: str = ""  # of its variables' names
    suffix: str = ""  # of their long names
    is_bias: bool = False  # if so it only serves to adjust the study's outcome, and has no effects of its own
    horizon: float | None = None  # if it is the study's event by an earlier time than the main outcome's


OUTCOME = Variate("", "")  # the study's own, which names and messages leave unsaid
UPTAKE = Variate("uptake", "uptake", "uptake_", ", for the treatment received")


def bias_from(confounder: str) -> Variate:
    return Variate(f"bias:{confounder}", "the bias from a hidden confounder", is_bias=True)


def by_horizon(time: float) -> Variate:
    return Variate(f"horizon={time:.12g}", f"the risk by time {time:g}", horizon=time)


#: The position of the main target among the populations, and so among all targets.
MAIN = 0
SUBGROUPS = slice(MAIN + 1, None)
#: How results and `contrast` name each mean.
MEAN_KEYS: dict[Mean, int | str] = {Mean.UNTREATED: 0, Mean.TREATED: 1, Mean.MARGINAL: "marginal"}


@dataclass(frozen=True, eq=False)
class Layout:
    """The M = B·3·T means: for B targets, the three of `Mean` at T places.

    The targets are the main population and then its subgroups, for each variate in turn.
    """

    places: Mapping[PlaceKind, Sequence[Any]]  # in the order of PLACE_KINDS
    subgroups: Sequence[str] = ()
    variates: Sequence[Variate] = (OUTCOME,)
    horizons: Sequence[float] = ()  # if the outcome is an event by the last of these times

    @property
    def shape(self) -> tuple[int, int, int]:
        return len(self.variates) * (1 + len(self.subgroups)), len(Mean), sum(map(len, self.places.values()))

    @property
    def main_kind(self) -> PlaceKind:
        """Every study has either values of α or named arms."""
        return ARMS if self.places.get(ARMS) else GRID

    @property
    def biases(self) -> list[Variate]:
        return [variate for variate in self.variates if variate.is_bias]

    @property
    def at_horizons(self) -> list[Variate]:
        """The study's outcome at any earlier horizons, and then as it is."""
        return [*(variate for variate in self.variates if variate.horizon is not None), OUTCOME]

    def span(self, *kinds: PlaceKind) -> slice:
        """The places of these kinds, which must be adjacent, among all T."""
        chosen = np.flatnonzero([kind in kinds for kind, values in self.places.items() for _ in values])
        return slice(chosen[0], chosen[-1] + 1) if chosen.size else slice(0)

    def targets(self, variate: Variate = OUTCOME) -> slice:
        """Those of one variate, among all B."""
        populations = 1 + len(self.subgroups)
        first = self.variates.index(variate) * populations
        return slice(first, first + populations)

    @cached_property
    def _positions(self) -> Array:
        return np.arange(np.prod(self.shape)).reshape(self.shape)

    def positions(self, variate: Variate = OUTCOME) -> Array:
        """Where a variate's means lie among all M: (populations, 3, T)."""
        return self._positions[self.targets(variate)]

    @property
    def place_labels(self) -> list[str]:
        return [kind.label(value) for kind, values in self.places.items() for value in values]

    def labels(self, variates: Iterable[Variate]) -> list[str]:
        """For the means of these variates, as mean|place|subgroup|variate without the parts that are empty."""
        return [
            "|".join(filter(None, (str(mean), place, subgroup, variate.label)))
            for variate in variates
            for subgroup in ("", *self.subgroups)
            for mean in MEAN_KEYS.values()
            for place in self.place_labels
        ]
