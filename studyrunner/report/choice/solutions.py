"""What `solve` found, for each method in each cell."""

import json
import math
from typing import NamedTuple

import numpy as np
from scipy.special import bdtrc

from studyrunner.numerics import Array
from studyrunner.report.choice.cells import Analysed, Cell
from studyrunner.report.choice.effect import Digits, Row, stored
from studyrunner.settings import value_at

#: Values tried within this share of an answer show how the intervals behave there.
_NEAR = 0.3
#: Intervals may miss this many times as often as their level says, 6% for 5%, before their power is put in doubt.
_TOLERATED_MISSES = 1.2


class Solved(NamedTuple):
    cell: Cell
    analysed: Analysed
    key: str
    power: float  # that was wanted
    is_count: bool
    row: Row  # NaN if no value will do
    limit: str  # what ended the search early, or ""
    values: Array  # that were tried, in order of size
    powers: Array
    replicates: Array
    misses: Array  # the share of intervals that missed the true effect

    @property
    def has_answer(self) -> bool:
        return not math.isnan(self.row.estimate)

    @property
    def short_coverage(self) -> float | None:
        """The intervals' coverage near the answer, if it falls clearly short of their level."""
        near = np.abs(self.values / self.row.estimate - 1) <= _NEAR
        count, missed = int(self.replicates[near].sum()), round(float(self.replicates[near] @ self.misses[near]))
        allowed = _TOLERATED_MISSES * (1 - self.analysed.level)
        return 1 - missed / count if count and bdtrc(missed - 1, count, allowed) < 0.05 else None

    @property
    def key_words(self) -> str:
        return self.cell.called(self.key)

    def figures(self) -> Digits:
        values = self.row.estimate, self.row.lower, self.row.upper
        digits = [f"{value:,.0f}" for value in values] if self.is_count else self.row.figures()
        return Digits(*(text.replace("inf", "∞") for text in digits))

    def spelled(self, value: float) -> str:
        return f"{value:,.0f}" if self.is_count else f"{value:.3g}"


def _solved(cell: Cell, analysed: Analysed) -> Solved:
    config, own = stored(analysed.run, "config"), analysed.run.sel(method_name=analysed.stored_name)
    key, was_tried = config["solve"]["key"], ~np.isnan(own["tried_value"].values)
    tried = (own[f"tried_{name}"].values[was_tried] for name in ("value", "power", "replicates", "misses"))
    row = Row("", "", *own["method_solution"].values.tolist())
    is_count, limit = not isinstance(value_at(config, key), float), str(own["solution_limit"].item())
    return Solved(cell, analysed, key, config["solve"]["power"], is_count, row, limit, *tried)


def solutions(cells: list[Cell]) -> list[Solved]:
    return [_solved(cell, one) for cell in cells for one in cell.methods if "solution" in one.run]


def value_simulated(cell: Cell) -> float:
    """The value of the solved key at which a cell's own replicates were run."""
    return float(json.loads(cell.run.attrs["solved"])["value"])
