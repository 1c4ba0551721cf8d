"""A column's cells as text."""

import math
import unicodedata
from collections.abc import Sequence

import numpy as np
import pandas as pd

from studyrunner.numerics import Array
from studyrunner.readers.table import Column

#: What R, Stata and SAS write in an empty cell of a text file.
NO_VALUE = ("", "NA", ".")
#: As Python's strings, cells take four times the memory.
_CELLS_AT_ONCE = 2_000_000


def spell(number: float) -> str:
    return str(int(number)) if float(number).is_integer() else repr(float(number))


def tidied(label: str) -> str:
    """Labels that look the same are the same, whatever kind of space or accent they were typed with."""
    return unicodedata.normalize("NFC", " ".join(label.split()))


def distinct_cells(column: Column) -> tuple[Array, list[str]]:
    """Each cell's position among the distinct cells, and those as text, in which some may then coincide."""
    if column.text is None:
        codes, distinct = pd.factorize(np.asarray(column.numbers), use_na_sentinel=False)
        if distinct.dtype.kind == "i":
            return codes, list(map(str, distinct.tolist()))
        return codes, [spell(number) if math.isfinite(number) else "" for number in distinct.tolist()]
    codes, distinct = np.empty(len(column), dtype=np.intp), np.empty(0, dtype=object)
    for part in (slice(first, first + _CELLS_AT_ONCE) for first in range(0, len(column), _CELLS_AT_ONCE)):
        cells = column.text[part].astype(object)
        if column.numbers is not None:
            typed = np.isfinite(column.numbers[part])
            cells[typed] = [spell(number) for number in column.numbers[part][typed]]
        known = len(distinct)  # which keep their codes, as they come first
        found, distinct = pd.factorize(np.concatenate([distinct, cells]))
        codes[part] = found[known:]
    return codes, [cell if cell.isdigit() else tidied(cell) for cell in distinct.tolist()]


def cell_codes(column: Column) -> Array:
    """A number from 0 for each distinct cell, and −1 for an empty one. It is quicker than reading them as labels."""
    if column.text is None:
        return pd.factorize(np.asarray(column.numbers))[0]
    cells = column.text.astype(object)
    cells[np.isin(column.text, NO_VALUE)] = None
    if column.numbers is not None:
        cells = np.where(np.isnan(column.numbers), cells, column.numbers)
    return pd.factorize(cells)[0]


def joint_codes(parts: Sequence[Array]) -> Array:
    """A number from 0 for each combination of such codes, and −1 where one of them is."""
    joint = np.zeros(len(parts[0]), dtype=np.intp)
    known = np.all([codes >= 0 for codes in parts], axis=0)
    for codes in parts:
        joint[known] = pd.factorize(joint[known] * (codes.max(initial=0) + 1) + codes[known])[0]
    return np.where(known, joint, -1)


def value_labels(column: Column) -> dict[str, str]:
    """The file's label for each code, with the code spelled as its cells are."""
    pairs = (
        (code, label) for code, label in column.value_labels.items() if isinstance(code, str) or math.isfinite(code)
    )
    return {tidied(code) if isinstance(code, str) else spell(code): tidied(label) for code, label in pairs}
