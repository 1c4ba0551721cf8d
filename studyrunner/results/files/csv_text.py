"""Tables as CSV that a spreadsheet can open safely."""

import json
from typing import Any

import numpy as np
import pandas as pd

from studyrunner.numerics import Array


def csv_cell(value: Any) -> str:
    """A value as one cell on one line. Text that a spreadsheet would run as a formula gets an apostrophe."""
    if not isinstance(value, str):
        value = "" if value is None else json.dumps(value, ensure_ascii=False)
    elif value.lstrip().startswith(("=", "+", "-", "@")):
        value = f"'{value}"
    text = " ".join(value.splitlines())
    return '"' + text.replace('"', '""') + '"' if "," in text or '"' in text else text


def csv_lines(table: pd.DataFrame) -> list[str]:
    """The header and rows. Each distinct value is formatted once, which is several times faster than pandas."""
    columns: list[tuple[Array, Array]] = []  # each row's position among the distinct cells, and those as text
    factorized = [pd.factorize(series) for _, series in table.items()]
    numbers = iter(_spelt([distinct.to_numpy() for _, distinct in factorized if distinct.dtype.kind == "f"]))
    for codes, distinct in factorized:
        spelt = next(numbers) if distinct.dtype.kind == "f" else map(csv_cell, distinct.tolist())
        cells = np.array([*spelt, ""], dtype=object)
        if columns and not len(distinct):  # most of a run's columns are empty, and join the one before as a comma
            columns[-1] = columns[-1][0], columns[-1][1] + ","
        else:
            columns.append((codes, cells))
    rows = zip(*(cells[codes].tolist() for codes, cells in columns), strict=True)
    return [",".join(map(csv_cell, table.columns)), *map(",".join, rows)]


def _spelt(columns: list[Array]) -> list[Array]:
    """Floats as text. Each magnitude is formatted once, since most effects also appear with their ends swapped."""
    if not columns:
        return []
    values = np.concatenate(columns, dtype=float)
    codes, magnitudes = pd.factorize(np.abs(values))
    text = np.array([*map(repr, magnitudes.tolist())], dtype=object)[codes]
    negative = np.signbit(values)
    text[negative] = "-" + text[negative]
    return np.split(text, np.cumsum([len(column) for column in columns[:-1]], dtype=np.intp))
