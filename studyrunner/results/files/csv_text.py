"""Tables as CSV that a spreadsheet can open safely."""

import json
from typing import Any

import numpy as np
import pandas as pd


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
    columns = []
    for name, series in table.items():
        codes, distinct = pd.factorize(series)
        spell = repr if series.dtype.kind == "f" else csv_cell
        cells = np.array([*map(spell, distinct.tolist()), ""], dtype=object)
        columns.append([csv_cell(name), *cells[codes]])
    return [",".join(row) for row in zip(*columns, strict=True)]
