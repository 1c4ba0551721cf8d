"""What `solve` found, for each method in each cell."""

import json
import math
from typing import NamedTuple

import numpy as np

from studyrunner.numerics import Array
from studyrunner.report.choice.cells import Analysed, Cell
from studyrunner.report.choice.effect import Digits, Row, stored
from studyrunner.settings import value_at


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

    @property
    def has_answer(self) -> bool:
        return not math.isnan(self.row.estimate)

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
    values, powers, replicates = (own[f"tried_{name}"].values[was_tried] for name in ("value", "power", "replicates"))
    row = Row("", "", *own["method_solution"].values.tolist())
    is_count, limit = not isinstance(value_at(config, key), float), str(own["solution_limit"].item())
    return Solved(cell, analysed, key, config["solve"]["power"], is_count, row, limit, values, powers, replicates)


def solutions(cells: list[Cell]) -> list[Solved]:
    return [_solved(cell, one) for cell in cells for one in cell.methods if "solution" in one.run]


def value_simulated(cell: Cell) -> float:
    """The value of the solved key at which a cell's own replicates were run."""
    return float(json.loads(cell.run.attrs["solved"])["value"])
