"""The law of the number of treated neighbours within one exposure level."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from studyrunner.numerics import Array
from studyrunner.plugin import NeighbourhoodLaw, Neighbourhoods, NeighbourPanel
from studyrunner.thresholds import LEVEL_GAP


class _InLevel(NeighbourhoodLaw):
    """The design's law, given that the number of treated neighbours is at least `start` and under `stop`.

    With `as_the_untreated`, a treated unit's number has the untreated's law, as far as the design allows.
    """

    def __init__(self, law: NeighbourhoodLaw, start: int, stop: float, as_the_untreated: bool) -> None:
        self._law, self._as_the_untreated = law, as_the_untreated
        self._counts = slice(start, int(stop) if np.isfinite(stop) else None)

    def own(self, hoods: Neighbourhoods) -> Array:
        return self._law.own(hoods)

    def log_own(self, hoods: Neighbourhoods) -> Array:
        return self._law.log_own(hoods)

    def is_exchangeable(self, hoods: Neighbourhoods) -> bool:
        return self._law.is_exchangeable(hoods)

    def log_vector(self, hoods: Neighbourhoods) -> Array:
        return self.log_count(hoods) + self._law.log_vector(hoods) - self._law.log_count(hoods)

    def counts(self, hoods: Neighbourhoods, panel: NeighbourPanel) -> Array:
        return self._padded(self._law.counts(hoods, panel))

    def tables(self, hoods: Neighbourhoods) -> Iterator[tuple[Array, Array]]:
        return ((units, self._padded(table)) for units, table in self._law.tables(hoods))

    def expected_count(self, hoods: Neighbourhoods) -> Array:
        expected = np.empty((2, len(hoods)))
        for units, table in self._law.tables(hoods):
            expected[:, units] = self._in_level(table) @ np.arange(table.shape[-1])[self._counts]
        return expected

    def _in_level(self, table: Array) -> Array:
        """From the design's chances of every count, (2, m, D + 1), the chances of the level's own counts."""
        table = table[..., self._counts]
        if self._as_the_untreated:
            untreated, treated = table
            in_common = untreated * (treated > 0)
            table = np.array([untreated, np.where(in_common.any(axis=-1, keepdims=True), in_common, treated)])
        total = table.sum(axis=-1, keepdims=True)
        return table / np.where(total > 0, total, np.inf)

    def _padded(self, table: Array) -> Array:
        every = np.zeros(table.shape)
        every[..., self._counts] = self._in_level(table)
        return every


class LevelLaw(NamedTuple):
    law: NeighbourhoodLaw
    gap: float  # the mean share of neighbours treated around a treated unit, less that around an untreated one


def level_law(design: NeighbourhoodLaw, hoods: Neighbourhoods, start: int, stop: float, compared: Array) -> LevelLaw:
    """If treatments are correlated, the treated have more treated neighbours than the untreated of the same level.

    Their contrast would then hold a spillover, so both are given one law. `compared` (n,) chooses the units that count.
    """

    def with_gap(as_the_untreated: bool) -> LevelLaw:
        law = _InLevel(design, start, stop, as_the_untreated)
        untreated, treated = law.expected_count(hoods) / np.maximum(hoods.degree, 1)
        return LevelLaw(law, float((treated - untreated) @ compared / max(compared.sum(), 1)))

    as_designed = with_gap(as_the_untreated=False)
    return as_designed if abs(as_designed.gap) <= LEVEL_GAP else with_gap(as_the_untreated=True)


def could_be_in_every_level(hoods: Neighbourhoods, law: NeighbourhoodLaw, levels: Sequence[int]) -> Array:
    """Booleans (n,), with either treatment of the unit's own if it is eligible."""
    possible = np.empty(len(hoods), dtype=bool)
    for units, table in law.tables(hoods):
        level = np.searchsorted(levels, np.arange(table.shape[-1]), side="right") - 1
        untreated, treated = (table @ (level[:, None] == np.arange(len(levels))) > 0).all(axis=-1)
        possible[units] = untreated & (treated | (hoods.own[units] < 0))
    return possible
