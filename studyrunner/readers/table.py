"""The columns that a study uses, as a reader found them."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd

from studyrunner import limits
from studyrunner.errors import require, rows_named
from studyrunner.numerics import Array
from studyrunner.readers.headers import locate

TEXT = np.dtypes.StringDType()


@dataclass(frozen=True, eq=False)
class Column:
    """Cells that the file stores as numbers (else NaN), and as trimmed text (else ""). Either may be absent."""

    name: str
    numbers: Array | None = None
    text: Array | None = None
    value_labels: Mapping[float, str] = field(default_factory=dict)  # as in Stata and SPSS
    levels: tuple[str, ...] | None = None  # if the file declares the column categorical


@dataclass(frozen=True, eq=False)
class Table:
    """Columns by the names that the study gives them."""

    columns: dict[str, Column]
    rows: Array  # the number by which the user would look for each row
    notes: list[str]  # how the file was read
    row_word: str = "row"
    semicolons: bool = False  # a hint that 1.234 may be a thousand

    def take(self, chosen: Array) -> "Table":
        """The rows that the booleans choose, under their own numbers."""

        def pick(cells: Array | None) -> Array | None:
            return None if cells is None else cells[chosen]

        columns = {
            name: replace(column, numbers=pick(column.numbers), text=pick(column.text))
            for name, column in self.columns.items()
        }
        return replace(self, columns=columns, rows=self.rows[chosen])

    def where(self, mask: Array) -> str:
        """'rows 3, 7 and 12 more'."""
        return rows_named(self.row_word, self.rows[mask])


def check_row_count(count: int) -> None:
    require(count <= limits.ROWS, f"The table has over {limits.ROWS:,} rows, which is the limit.")


def trimmed(cells: Sequence[str]) -> Array:
    """Text cells without surrounding white space."""
    return np.strings.strip(np.array(cells, dtype=TEXT))


def column_of_cells(name: str, cells: Iterable[Any]) -> Column:
    """A column whose cells may each be a number, a truth value, text or empty."""
    numbers, text = [], []
    for cell in cells:
        numeric = isinstance(cell, int | float | np.number) and not isinstance(cell, bool)
        numeric = numeric and not (isinstance(cell, int) and abs(cell) > 2**53)  # a long id, kept exact
        numbers.append(cell if numeric else np.nan)
        text.append("" if numeric or cell is None or cell is pd.NA or cell is pd.NaT else str(cell))
    return Column(name, np.array(numbers, dtype=float), trimmed(text) if any(text) else None)


def table_of_frame(
    frame: pd.DataFrame,
    wanted: Sequence[str],
    notes: list[str],
    value_labels: Mapping[str, Mapping[float, str]] | None = None,
) -> Table:
    """The wanted columns of a data frame, with rows counted from 1."""
    check_row_count(len(frame))
    columns = {}
    if indexed := [name for name in frame.index.names if name in wanted and name not in frame.columns]:
        frame = frame.reset_index(indexed)
    headers = frame.columns.tolist()
    for name, position in locate([str(header) for header in headers], wanted, notes).items():
        series = frame[headers[position]]
        labels = (value_labels or {}).get(str(series.name), {})
        if isinstance(series.dtype, pd.CategoricalDtype):
            levels = trimmed([str(level) for level in series.cat.categories] + [""])
            columns[name] = Column(name, text=levels[series.cat.codes.to_numpy()], levels=tuple(levels[:-1]))
        elif series.dtype.kind in "iu" and not series.hasnans:
            columns[name] = Column(name, series.to_numpy(dtype=np.int64), value_labels=labels)
        elif series.dtype.kind in "iufb":
            columns[name] = Column(name, series.to_numpy(dtype=float, na_value=np.nan), value_labels=labels)
        else:
            columns[name] = column_of_cells(name, series.tolist())
    return Table(columns, np.arange(1, len(frame) + 1), notes)
