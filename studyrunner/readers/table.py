"""The columns that a study uses, in the one form that every reader gives."""

import datetime
import decimal
import numbers
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd

from studyrunner import limits
from studyrunner.errors import require, rows_named
from studyrunner.numerics import Array
from studyrunner.readers.dates import iso_text
from studyrunner.readers.headers import EveryColumn, locate
from studyrunner.readers.precision import as_typed, typed_number, was_single

TEXT = np.dtypes.StringDType()
#: Past this, neighbouring whole numbers are the same float.
EXACT = 2**53

Code = float | str


@dataclass(frozen=True, eq=False)
class Column:
    """Cells that the file stores as numbers (else NaN), and as trimmed text (else ""). Either may be absent.

    Whole numbers are exact: they are integers, or text if some are missing and a float could not hold them.
    Single-precision numbers are the decimals that they stand for, and dates and times are ISO 8601 text.
    A reader passes on what its file declares, and intake decides what that means.
    """

    name: str
    numbers: Array | None = None
    text: Array | None = None
    value_labels: Mapping[Code, str] = field(default_factory=dict)
    missing_codes: tuple[tuple[Code, Code], ...] = ()  # ranges, with both ends included
    levels: tuple[str, ...] | None = None  # if the file declares the column categorical
    label: str = ""  # the file's description of the variable
    is_single: bool = False  # whether the file had its numbers in single precision
    is_decimal: bool = False  # whether it had them in a type of exact decimals
    is_dated: bool = False  # whether the file declares it dates or times
    per_day: float | None = None  # if R counts those as numbers since 1970: how many make a day

    def declaring(self, value_labels: Mapping[Code, str], missing_codes: Iterable[tuple[Code, Code]]) -> "Column":
        return replace(self, value_labels=value_labels, missing_codes=tuple(missing_codes))

    def labelled(self, label: str | None) -> "Column":
        return replace(self, label=" ".join((label or "").split()))

    def __len__(self) -> int:
        return len(self.text if self.numbers is None else self.numbers)  # type: ignore[arg-type]

    def __getitem__(self, rows: Array | slice) -> "Column":
        numbers, text = (None if cells is None else cells[rows] for cells in (self.numbers, self.text))
        return replace(self, numbers=numbers, text=text)


@dataclass(frozen=True, eq=False)
class Table:
    """Columns by the names that the study gives them."""

    columns: dict[str, Column]
    rows: Array  # the number by which the user would look for each row
    notes: list[str]  # how the file was read
    row_word: str = "row"
    semicolons: bool = False  # a hint that 1.234 may be a thousand
    missing_codes: Sequence[str] = ()  # the entries of data.missing_codes that it has been cleared of
    is_grid: bool = False  # whether its columns are only numbered, and any header is still among its rows

    def take(self, chosen: Array) -> "Table":
        """The rows that the booleans choose, under their own numbers."""
        if chosen.dtype == bool and chosen.all():
            return replace(self, columns=dict(self.columns))
        columns = {name: column[chosen] for name, column in self.columns.items()}
        return replace(self, columns=columns, rows=self.rows[chosen])

    def where(self, mask: Array) -> str:
        """'rows 3, 7 and 12 more'."""
        return rows_named(self.row_word, self.rows[mask])


#: Gives the columns of one table by their names.
Read = Callable[[Sequence[str]], Table]


def check_row_count(count: int, wanted: Sequence[str]) -> None:
    """Only a table of links is read with every column, and it may be longer than others."""
    limit = limits.LINKS if isinstance(wanted, EveryColumn) else limits.ROWS
    require(
        count <= limit,
        f"The table has over {limit:,} rows, which is the limit. Save a copy with only the rows that the study needs.",
    )


def check_grid_size(rows: int, columns: int) -> None:
    require(
        rows * columns <= limits.LINK_CELLS,
        f"It has {rows:,} rows or more of up to {columns:,} cells, which is over the limit of {limits.LINK_CELLS:,} "
        "cells. Save it as two columns, with a row for each link.",
    )


def trimmed(cells: Sequence[str]) -> Array:
    """Text cells without surrounding white space."""
    return np.strings.strip(np.array(cells, dtype=TEXT))


def column_of_integers(name: str, values: Array, missing: Array) -> Column:
    present = values[~missing]
    low, high = (int(present.min()), int(present.max())) if len(present) else (0, 0)
    if not missing.any() and high < 2**63:
        return Column(name, values.astype(np.int64))
    if max(high, -low) <= EXACT:
        return Column(name, np.where(missing, np.nan, values))
    return Column(name, text=np.where(missing, "", values.astype(str)).astype(TEXT))


def column_of_floats(name: str, values: Array) -> Column:
    """Of any precision. R's NA is a NaN that signals, so each NaN is made a quiet one."""
    with np.errstate(invalid="ignore"):
        values = np.where(np.isnan(values), np.nan, values).astype(values.dtype)
    if values.dtype.itemsize < 8:
        return Column(name, as_typed(values), is_single=True)
    if was_single(values):
        return Column(name, as_typed(values.astype(np.float32)), is_single=True)
    return Column(name, values.astype(float, copy=False))


def column_of_dates(name: str, texts: Sequence[str], per_day: float | None = None) -> Column:
    return Column(name, text=trimmed(texts), is_dated=True, per_day=per_day)


def column_of_levels(name: str, codes: Array, levels: Sequence[str | None]) -> Column:
    """A factor. The code −1 and the level None are missing."""
    spelled = trimmed([level or "" for level in levels] + [""])
    return Column(name, text=spelled[codes], levels=tuple(filter(None, spelled.tolist())))


def _number_and_text(cell: Any) -> tuple[float, str]:
    """NaN for the first if the cell is no number, or is one that a float could not hold."""
    if cell is None or cell is pd.NA or cell is pd.NaT:
        return np.nan, ""
    if isinstance(cell, np.float32 | np.float16):
        return float(as_typed(np.array([cell]))[0]), ""
    if isinstance(cell, float | np.floating):
        return float(cell), ""
    if isinstance(cell, datetime.timedelta):
        return cell / datetime.timedelta(days=1), ""
    if isinstance(cell, decimal.Decimal):
        if not cell.is_finite():
            return np.nan, ""
        if cell != cell.to_integral_value():
            return (
                (float(cell), "") if decimal.Decimal(repr(float(cell))) == cell else (np.nan, f"{cell:f}".rstrip("0"))
            )
        cell = int(cell)
    if isinstance(cell, numbers.Integral) and not isinstance(cell, bool) and abs(int(cell)) <= EXACT:
        return float(cell), ""
    return np.nan, iso_text(cell) if isinstance(cell, datetime.date | datetime.time) else str(cell)


def column_of_cells(name: str, cells: Iterable[Any]) -> Column:
    """A column whose cells may each be a number, a truth value, a date or a time, text or empty."""
    cells = list(cells)
    pairs = [(np.nan, cell) if type(cell) is str else _number_and_text(cell) for cell in cells]
    values, text = np.array([pair[0] for pair in pairs], dtype=float), [pair[1] for pair in pairs]
    if isinstance(next((cell for cell in cells if cell is not None and cell is not pd.NA), None), decimal.Decimal):
        return Column(name, values, trimmed(text) if any(text) else None, is_decimal=True)
    if not any(text):
        return column_of_floats(name, values)
    filled = (cell for cell, spelled in zip(cells, text, strict=True) if spelled)
    is_dated = np.isnan(values).all() and all(isinstance(cell, datetime.date | datetime.time) for cell in filled)
    return column_of_dates(name, text) if is_dated else Column(name, values, trimmed(text))


def level_text(level: Any) -> str:
    """A category's name, with a number or a date spelled as a cell would be."""
    number, text = _number_and_text(level)
    return text or repr(typed_number(number)).removesuffix(".0")


def column_of_series(name: str, series: pd.Series) -> Column:
    if isinstance(series.dtype, pd.ArrowDtype) and str(series.dtype).startswith("dictionary"):
        series = series.array.__arrow_array__().to_pandas()  # a categorical, with its order
    if isinstance(series.dtype, pd.CategoricalDtype):
        levels = [level if isinstance(level, str) else level_text(level) for level in series.cat.categories]
        return column_of_levels(name, series.cat.codes.to_numpy(), levels)
    if series.dtype.kind in "iu":
        kind = np.uint64 if series.dtype.kind == "u" else np.int64
        return column_of_integers(name, series.fillna(0).to_numpy(dtype=kind), series.isna().to_numpy(dtype=bool))
    if series.dtype.kind in "fb":
        size = min(getattr(series.dtype, "itemsize", 8), 8) if series.dtype.kind == "f" else 8
        return column_of_floats(name, series.to_numpy(dtype=f"f{size}", na_value=np.nan))
    if series.dtype.kind == "M":  # whose cells are slow to spell, and mostly repeat
        codes, distinct = pd.factorize(series, use_na_sentinel=False)
        return column_of_cells(name, distinct.tolist())[codes]
    return column_of_cells(name, series.tolist())


def table_of_columns(columns: Sequence[Column], notes: list[str]) -> Table:
    """With rows counted from 1."""
    return Table({column.name: column for column in columns}, np.arange(1, len(columns[0]) + 1), notes)


def _with_its_index(frame: pd.DataFrame) -> pd.DataFrame:
    """An index may hold ids. One with a name comes last, unless the frame is a single column or a square."""
    names = [name for name in frame.index.names if name is not None and name not in frame.columns]
    if not names:
        is_plain = any(frame.index.names) or frame.index.nlevels > 1 or frame.index.equals(pd.RangeIndex(len(frame)))
        return frame if is_plain else frame.reset_index(names="", allow_duplicates=True)
    flat = frame.reset_index(names)
    return flat if frame.shape[1] in (0, 1, len(frame)) else flat.iloc[:, np.roll(range(flat.shape[1]), -len(names))]


def table_of_frame(frame: pd.DataFrame, wanted: Sequence[str], notes: list[str]) -> Table:
    """The wanted columns of a data frame."""
    check_row_count(len(frame), wanted)
    if indexed := [name for name in frame.index.names if name in wanted and name not in frame.columns]:
        frame = frame.reset_index(indexed)
    elif isinstance(wanted, EveryColumn):
        frame = _with_its_index(frame)
    positions = locate([str(header) for header in frame.columns], wanted, notes)
    by_name = frame.columns.is_unique  # which is several times quicker than by position
    series = {name: frame[frame.columns[at]] if by_name else frame.iloc[:, at] for name, at in positions.items()}
    return table_of_columns([column_of_series(name, cells) for name, cells in series.items()], notes)
