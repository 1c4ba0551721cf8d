"""The cells that a file, or data.missing_codes, declares missing."""

import dataclasses
import json
import math
import re
from collections.abc import Iterable, Sequence

import numpy as np

from studyrunner.consoles import quoted
from studyrunner.errors import counted, require
from studyrunner.intake.values.cells import distinct_cells, tidied, value_labels
from studyrunner.intake.values.dates import days_of, is_dated
from studyrunner.messages import warn
from studyrunner.numerics import Array
from studyrunner.readers.precision import typed_number
from studyrunner.readers.table import Code, Column, Table, column_of_integers


def without_missing_codes(table: Table, given: Sequence[str]) -> Table:
    """The table with its cells emptied where the file, or an entry column=code of `given`, declares them missing."""
    columns = {}
    for name, column in table.columns.items():
        declared = [entry.removeprefix(f"{name}=") for entry in given if entry.startswith(f"{name}=")]
        if column.missing_codes or declared:
            codes, cells = distinct_cells(column)
            ranges = [*column.missing_codes, *((code, code) for entry in declared for code in _codes(entry, column))]
            spellings = ({cell, plain} for cell, plain in zip(cells, _ungrouped(cells), strict=True))
            is_code = np.array([any(_is_within(one, ranges) for one in either) for either in spellings], dtype=bool)
            if is_dated(column):  # however the date is spelled, or as the days that a covariate counts
                counts = [float(entry) for entry in declared if _is_number(entry)]
                is_code |= np.isin(days_of(cells), [*days_of(declared), *counts])
            if (lost := is_code[codes]).any():
                table.notes.append(f"In {name!r}, a code for missing is in {counted(lost.sum(), 'row')}.")
                column = _emptied(column, lost)
        columns[name] = column
    return dataclasses.replace(table, columns=columns, missing_codes=given)


def check_missing_codes(given: Sequence[str], columns: Sequence[str]) -> None:
    for entry in given:
        require("=" in entry, f"Write each item of data.missing_codes as column=code, and not {entry!r}.")
        if not any(entry.startswith(f"{name}=") for name in columns):
            warn(
                f"data.missing_codes has {entry}, but this analysis uses no such column. If it should, "
                "check its spelling."
            )


def missing_codes_setting(entries: Iterable[str]) -> str:
    """For advice: the setting with these entries, as it is typed in a shell."""
    plain = re.compile(r"[\w.=+ -]+")
    spelled = (entry if plain.fullmatch(entry) else json.dumps(entry, ensure_ascii=False) for entry in entries)
    return quoted(f"data.missing_codes=[{','.join(spelled)}]")


def _codes(entry: str, column: Column) -> list[Code]:
    """What the user wrote: a code, or its label."""
    labelled = [code for code, label in value_labels(column).items() if label.casefold() == tidied(entry).casefold()]
    codes: list[Code] = [float(code) if _is_number(code) else code for code in [tidied(entry), *labelled]]
    return [*codes, *(typed_number(code) for code in codes if isinstance(code, float))]


def _is_number(cell: str) -> bool:
    return bool(re.fullmatch(r"[+-]?(\d+\.?\d*|\.\d+)([eE][+-]?\d+)?", cell))


def _ungrouped(cells: Sequence[str]) -> Sequence[str]:
    """With 99,999 as 99999, unless some cell shows that the column's commas are decimal marks."""
    if any(re.fullmatch(r"[+-]?(0,\d+|[\d.]+,(\d\d?|\d{4,}))", cell) for cell in cells):
        return cells
    grouped = re.compile(r"[+-]?[1-9]\d{0,2}([, ']\d{3})+")
    return [re.sub("[, ']", "", cell) if grouped.fullmatch(cell) else cell for cell in cells]


def _is_within(cell: str, ranges: Sequence[tuple[Code, Code]]) -> bool:
    # A comma before other than three digits can only be a decimal mark.
    written = re.sub(r"^([+-]?\d+),(\d\d?|\d{4,})$", r"\1.\2", cell.replace("\u2212", "-"))
    number = float(written) if _is_number(written) else math.nan
    numbers = (number, typed_number(number)) if len(cell) > 12 else (number,)
    return any(
        cell == tidied(low) if isinstance(low, str) else any(low <= reading <= float(high) for reading in numbers)
        for low, high in ranges
    )


def _emptied(column: Column, lost: Array) -> Column:
    if column.text is None and column.numbers is not None and column.numbers.dtype.kind == "i":
        emptied = column_of_integers(column.name, column.numbers, lost)
        return emptied.declaring(column.value_labels, ()).labelled(column.label)
    numbers = None if column.numbers is None else np.where(lost, np.nan, column.numbers)
    text = None if column.text is None else np.where(lost, "", column.text).astype(column.text.dtype)
    return dataclasses.replace(column, numbers=numbers, text=text, missing_codes=())
