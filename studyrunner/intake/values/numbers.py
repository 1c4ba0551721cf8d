"""Numbers written as text, with a decimal point or a decimal comma."""

import re
from collections import Counter
from functools import cached_property

import numpy as np

from studyrunner.errors import StudyError
from studyrunner.numerics import Array
from studyrunner.readers.table import Column, Table

SPREADSHEET_ERRORS = ("#N/A", "#NULL!", "#REF!", "#DIV/0!", "#VALUE!", "#NAME?", "#NUM!", "#SPILL!", "#CALC!")
#: Spellings of a missing number, in lower case.
MISSING = frozenset({"", "na", "n/a", "nan", "null", "none", ".", "-", "<na>", *map(str.lower, SPREADSHEET_ERRORS)})
_INFINITE = re.compile(r"[+-]?inf(inity)?", re.IGNORECASE)
_SPACING = " '\u2019\u00a0\u202f\u2009"


def _pattern(decimal: str, thousands: str) -> re.Pattern[str]:
    group = f"[{thousands}{_SPACING}]"
    whole = rf"(?:[1-9]\d{{0,2}}(?:{group}\d{{3}})+|[1-9]\d?(?:{group}\d\d)+{group}\d{{3}}|\d+)"  # 1,23,456 too
    return re.compile(rf"[+\-\u2212]?(?:{whole}(?:[{decimal}]\d*)?|[{decimal}]\d+)(?:[eE][+-]?\d+)?", re.ASCII)


_PATTERNS = {"point": _pattern(".", ","), "comma": _pattern(",", ".")}
_TO_PYTHON = {
    "point": str.maketrans("\u2212", "-", "," + _SPACING),
    "comma": str.maketrans("\u2212,", "-.", "." + _SPACING),
}


def _marks(cell: str) -> list[str]:
    """The decimal marks under which a cell that holds a point or a comma is a number."""
    if "." not in cell and "," not in cell:
        return []
    return [mark for mark, pattern in _PATTERNS.items() if pattern.fullmatch(cell)]


def _evidence(cells: list[str]) -> Counter[str]:
    """How many cells can be read with only one of the marks."""
    return Counter(marks[0] for marks in map(_marks, cells) if len(marks) == 1)


class NumberReader:
    """Reads a table's columns as numbers. 1,234 is settled by its own column, then by the other numeric ones."""

    def __init__(self, table: Table, decimal: str, numeric: list[str]) -> None:
        self._table, self._decimal = table, decimal
        self._texts = [text for name in numeric if (text := table.columns[name].text) is not None]

    @cached_property
    def _plain(self) -> bool:
        """Whether nothing suggests any spelling but Python's own."""
        commas = any((np.strings.find(text, ",") >= 0).any() for text in self._texts)
        return self._decimal != "comma" and not commas and not self._table.semicolons

    @cached_property
    def _table_marks(self) -> set[str]:
        return {mark for text in self._texts for mark in _evidence(text[:10_000].tolist())}

    def read(self, column: Column) -> tuple[Array, Array]:
        """The values, NaN where missing or unreadable; and which cells are unreadable."""
        size = len(self._table.rows)
        if column.text is None:
            return np.asarray(column.numbers, dtype=float), np.zeros(size, dtype=bool)
        if self._plain and column.numbers is None and not (np.strings.find(column.text, "_") >= 0).any():
            try:
                with np.errstate(over="ignore"):
                    return column.text.astype(float), np.zeros(size, dtype=bool)
            except ValueError:
                pass
        cells = column.text.tolist()
        mark = self._mark(column, cells)
        values = np.full(size, np.nan) if column.numbers is None else column.numbers.copy()
        unreadable = np.zeros(size, dtype=bool)
        for row, cell in enumerate(cells):
            if _PATTERNS[mark].fullmatch(cell) or _INFINITE.fullmatch(cell):
                values[row] = float(cell.translate(_TO_PYTHON[mark]))
            else:
                unreadable[row] = cell.lower() not in MISSING
        if mark == "comma" and (note := "Numbers have decimal commas.") not in self._table.notes:
            self._table.notes.append(note)
        return values, unreadable

    def _mark(self, column: Column, cells: list[str]) -> str:
        if self._decimal != "auto":
            return self._decimal
        if evidence := _evidence(cells):
            return evidence.most_common(1)[0][0]
        doubtful = [cell for cell in cells if len(_marks(cell)) == 2]
        if not doubtful:
            return "point"
        if len(self._table_marks) == 1:
            return next(iter(self._table_marks))
        if not self._table_marks and not self._table.semicolons and not any("," in cell for cell in doubtful):
            return "point"
        where = self._table.where(np.arange(len(cells)) == cells.index(doubtful[0]))
        raise StudyError(
            f"{doubtful[0]!r} in {column.name!r} ({where}) could be a decimal or a number in the thousands. "
            "Set data.decimal=point or data.decimal=comma."
        )
