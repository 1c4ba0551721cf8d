"""Which row of a text file or a sheet is the header of a table of links, if any is."""

import dataclasses
import itertools
import re
from collections.abc import Sequence

import numpy as np

from studyrunner.errors import require
from studyrunner.intake.links.words import SOURCE, TARGET
from studyrunner.intake.rows.id_matching import Ids
from studyrunner.intake.values.cells import distinct_cells
from studyrunner.intake.values.header_words import says
from studyrunner.numerics import Array
from studyrunner.readers.headers import HEADER_ROWS, EveryColumn, count_found, locate
from studyrunner.readers.table import Column, Table, trimmed

_NUMBER = re.compile(r"[-+]?[\d.,]*\d[.,]?(e[-+]?\d+)?", re.IGNORECASE)
_COMMENT = re.compile(r"[#%]+\s*")


def with_header(grid: Table, wanted: EveryColumn, ids: Ids) -> Table:
    """The rows below the header, under its names. Without one, the columns are called column 1, column 2 and so on."""
    grid = _without_a_margin(grid)
    head = _head(grid)
    is_id = (ids.find(Column("", text=trimmed(head.ravel().tolist())), checked=False).positions >= 0).reshape(
        head.shape
    )
    is_value = is_id | np.vectorize(lambda cell: bool(_NUMBER.fullmatch(cell)), otypes=[bool])(head)
    rows = [_uncommented(row) for row in head.tolist()]
    header, first = _header_and_first_link(rows, head != "", is_id, is_value, wanted, len(grid.rows))
    notes = list(grid.notes)
    names = [""] * head.shape[1] if header is None else rows[header]
    if header is None:
        notes.append(f"The table of links has no header: it starts with a link, on {grid.row_word} {grid.rows[first]}.")
    elif header:
        notes.append(f"The header is on {grid.row_word} {grid.rows[header]}.")
    require(any(names) or not wanted or all(name.startswith("column ") for name in wanted), _no_header(wanted))
    columns, below = list(grid.columns.values()), slice(first, None)
    named = {
        name: dataclasses.replace(columns[at][below], name=name) for name, at in locate(names, wanted, notes).items()
    }
    return dataclasses.replace(grid, columns=named, rows=grid.rows[below], notes=notes, is_grid=False)


def _without_a_margin(grid: Table) -> Table:
    """A sheet's table need not start in its first column."""

    def is_empty(name: str) -> bool:
        column = grid.columns[name]
        has_text = column.text is not None and (column.text != "").any()
        return not has_text and (column.numbers is None or bool(np.isnan(column.numbers).all()))

    used = itertools.dropwhile(is_empty, grid.columns)
    return dataclasses.replace(grid, columns={name: grid.columns[name] for name in used})


def _no_header(wanted: Sequence[str]) -> str:
    return (
        f"It has no header, so no column is called {wanted[0] if wanted else ''!r}. Add a header, or name the columns "
        "by their places, as in 'column 1'."
    )


def _head(grid: Table) -> Array:
    """The cells of the first rows as text."""
    first_rows, columns = np.arange(min(len(grid.rows), HEADER_ROWS)), []
    for column in grid.columns.values():
        codes, cells = distinct_cells(column[first_rows])
        columns.append(np.array(cells, dtype=object)[codes])
    return np.column_stack(columns)


def _uncommented(row: list[str]) -> list[str]:
    """NumPy and collections of networks write a header as a comment."""
    if _COMMENT.fullmatch(row[0]):
        return [*row[1:], ""]
    return [_COMMENT.sub("", row[0], count=1), *row[1:]] if re.match(r"[#%]\s*[^\W\d]", row[0]) else row


def _header_and_first_link(
    rows: list[list[str]], is_filled: Array, is_id: Array, is_value: Array, wanted: Sequence[str], n_rows: int
) -> tuple[int | None, int]:
    """Links start where the first column of ids or numbers does. The header is the likeliest row above that."""
    widths = np.array([sum(map(bool, row)) for row in rows])

    def names_roles(position: int) -> int:
        row = [cell for cell, value in zip(rows[position], is_id[position], strict=True) if not value]
        return sum(says(f"^({SOURCE}|{TARGET})( ?id)?$", cell) for cell in row)

    def likeness(position: int) -> tuple[int, int, float]:
        return (
            count_found(rows[position], wanted),
            min(names_roles(position), 2),
            -abs(widths[position] - np.median(widths)),
        )

    best = max(range(len(rows)), key=likeness)
    holds_values = is_value.sum(axis=0) > is_filled.sum(axis=0) / 2
    is_link = is_value[:, holds_values.argmax()] & (widths > 1)
    if count_found(rows[best], wanted) or names_roles(best) == 2 or not holds_values.any() or not is_link.any():
        return best, best + 1
    first = int(is_link.argmax())
    if _labels_a_matrix(rows[first], is_filled[first:], is_id[first], n_rows - first):
        return first, first + 1
    if holds_values.argmax() > 0 and not is_filled[first, 0] and is_filled[first + 1 :, 0].all():  # an index's corner
        return first, first + 1
    above = [position for position in range(first) if widths[position] > 1 or not is_filled[position, 0]]
    if not above:
        return None, first
    best = max(above, key=likeness)
    is_comment = is_filled[best].sum() > widths[best] or not is_filled[best].any()
    names_a_unit = any(
        found and not _NUMBER.fullmatch(cell) for cell, found in zip(rows[best], is_id[best], strict=True)
    )
    if is_comment and not names_roles(best):
        return None, first
    if names_a_unit and widths[best] < n_rows / 2:  # a link from someone who is not among the units
        return None, best
    return best, best + 1


def _labels_a_matrix(row: list[str], is_filled: Array, is_id: Array, n_rows: int) -> bool:
    """Whether a first row of distinct ids stands above a full square of cells, as no list of links would."""
    is_square = n_rows - len(row) in (0, 1) and len(row) > 4
    return is_square and len(set(row[1:])) == len(row) - 1 and is_id.mean() > 0.5 and is_filled[1:].mean() > 0.9
