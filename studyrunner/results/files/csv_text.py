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
    for _, series in table.items():
        codes, distinct = pd.factorize(series)
        spell = repr if series.dtype.kind == "f" else csv_cell
        cells = np.array([*map(spell, distinct.tolist()), ""], dtype=object)
        if columns and not len(distinct):  # most of a run's columns are empty, and join the one before as a comma
            columns[-1] = columns[-1][0], columns[-1][1] + ","
        else:
            columns.append((codes, cells))
    rows = zip(*(cells[codes].tolist() for codes, cells in columns), strict=True)
    return [",".join(map(csv_cell, table.columns)), *map(",".join, rows)]
