"""Data frames in memory: pandas and Arrow, and through narwhals polars and others."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from studyrunner.errors import StudyError
from studyrunner.readers.arrow import table_of_arrow
from studyrunner.readers.headers import locate
from studyrunner.readers.table import (
    Column,
    Table,
    check_row_count,
    column_of_cells,
    column_of_floats,
    column_of_integers,
    column_of_levels,
    table_of_columns,
    table_of_frame,
)


def read_frame(frame: Any, wanted: Sequence[str]) -> Table:
    """The wanted columns. A lazy frame computes only those."""
    if isinstance(frame, pd.DataFrame):
        return table_of_frame(frame, wanted, [])
    if type(frame).__module__.startswith("pyarrow") and hasattr(frame, "num_rows"):
        return table_of_arrow(frame, wanted)
    import narwhals

    notes: list[str] = []
    wrapped = narwhals.from_native(frame, pass_through=True)
    if not isinstance(wrapped, narwhals.DataFrame | narwhals.LazyFrame):
        kind = f"{type(frame).__module__.partition('.')[0]}.{type(frame).__name__}".removeprefix("builtins.")
        raise StudyError(f"The table must be a pandas, polars or Arrow frame, or a file's path, and this is a {kind}.")
    headers = wrapped.collect_schema().names()
    chosen = {name: headers[position] for name, position in locate(headers, wanted, notes).items()}
    table = wrapped.select(list(chosen.values()))
    eager = table.collect() if isinstance(table, narwhals.LazyFrame) else table
    check_row_count(len(eager), wanted)
    return table_of_columns([_column(name, eager[header], name in wanted) for name, header in chosen.items()], notes)


def _column(name: str, series: Any, is_used: bool) -> Column:
    import narwhals

    if series.dtype.is_integer() and "128" not in str(series.dtype):
        return column_of_integers(name, series.fill_null(0).to_numpy(), series.is_null().to_numpy())
    if series.dtype.is_float():
        return column_of_floats(name, series.fill_null(np.nan).to_numpy())
    if series.dtype == narwhals.Boolean:
        return Column(name, series.cast(narwhals.Float64).fill_null(np.nan).to_numpy().astype(float))
    try:
        cells = series.to_list()
    except BaseException as error:  # a panic in the library is no Exception
        if type(error).__name__ not in ("PanicException", "OverflowError", "ValueError"):
            raise
        if not is_used:
            return column_of_cells(name, [None] * len(series))
        raise StudyError(f"{name!r} holds a value that cannot be read ({error}). Correct it.") from error
    if series.dtype not in (narwhals.Categorical, narwhals.Enum):
        return column_of_cells(name, cells)
    # Only an enum declares an order. Other categories come in the order in which they were met.
    levels = list(series.dtype.categories) if series.dtype == narwhals.Enum else sorted(set(cells) - {None})
    position = {level: k for k, level in enumerate(levels)}
    return column_of_levels(name, np.array([position.get(cell, -1) for cell in cells], dtype=int), [*map(str, levels)])
