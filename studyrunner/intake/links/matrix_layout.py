"""Whether a table is a matrix of links and not a list of them, and how its rows and columns are labelled."""

import re
from typing import NamedTuple

import numpy as np

from studyrunner.errors import require
from studyrunner.intake.rows.id_matching import Match, spelled, whole_numbers
from studyrunner.intake.rows.unit_ids import UnitIds
from studyrunner.readers.table import Column, Table, trimmed

_FEWEST_COLUMNS = 5
#: A few columns with so many different ids hold more than ratings.
_MANY_IDS = 12
#: What programs call a column that has no name.
_PLACEHOLDER = re.compile(r"(column |V|v|X|Var|var|col|\.\.\.)?(?P<number>\d+)")


class MatrixLayout(NamedTuple):
    """Without labels, rows and columns are matched to the units by position."""

    columns: list[str]
    row_labels: Match | None
    column_labels: Match | None


def matrix_layout(table: Table, ids: UnitIds) -> MatrixLayout | None:
    """None if the table is a list of links, as a wide one under the headers 1, 2 and 3 is."""
    first, *columns = table.columns
    size = len(table.rows)
    if len(columns) < _FEWEST_COLUMNS:
        return None
    has_row_labels = len(spelled(table.columns[first])[1]) == size and len(table.columns) != size
    columns = columns if has_row_labels else [first, *columns]
    if ids.whole.numbers is not None and any(map(str.isdigit, columns)):  # a column such as the cluster is no unit's
        columns = [name for name in columns if re.search(r"\d", name)]
    is_square = len(columns) == size
    across = _header_labels(columns, ids, r"[^\W\d]+[._ ]?" if is_square and not _count_up(columns) else "X")
    is_labelled = np.mean(across.positions >= 0) > 0.5
    if not (is_square or is_labelled) or (_holds_ids(table, columns, ids) and not (is_square and is_labelled)):
        return None
    require(
        has_row_labels or is_square,
        f"It is a matrix of {size:,} rows and {len(columns):,} columns. Put each row's id in a first column.",
    )
    down = ids.whole.find(table.columns[first]) if has_row_labels else across
    names_every_unit = is_labelled and (across.positions >= 0).all()
    if is_square and has_row_labels and _count_up(down.cells) and names_every_unit and not _count_up(columns):
        require(
            np.array_equal(down.positions, across.positions),
            "The matrix has ids in its header, and its rows are only numbered from the top, so it is not clear whose "
            "they are. Remove the first column if the rows are in the header's order, or sort both by id.",
        )
    if not is_square or names_every_unit or not _count_up(columns):
        return MatrixLayout(columns, down, across)
    if has_row_labels and not _count_up(down.cells):
        return MatrixLayout(columns, down, down)
    return MatrixLayout(columns, None, None)


def _header_labels(names: list[str], ids: UnitIds, prefix: str) -> Match:
    """R puts an X before a header that starts with a digit, and other programs a word such as id_."""
    spellings = [names, [re.sub(rf"^{prefix}(?=\d)", "", name) for name in names]]
    found = [ids.whole.find(Column("the header", text=trimmed(cells)), checked=False) for cells in spellings]
    return max(found, key=lambda match: np.sum(match.positions >= 0))


def _count_up(labels: list[str]) -> bool:
    """Whether they only number their rows or columns, as V1, V2 and V3 do."""
    numbers = whole_numbers([found["number"] if (found := _PLACEHOLDER.fullmatch(label)) else "" for label in labels])
    return numbers is not None and bool(np.all(np.diff(numbers) == 1) and numbers[0] <= 2)


def _holds_ids(table: Table, columns: list[str], ids: UnitIds) -> bool:
    """As the cells of a wide list of neighbours do. Those of a matrix are mostly zeros, or are 0 on its diagonal."""
    cells = np.concatenate([ids.whole.find(table.columns[name], checked=False).positions for name in columns[:5]])
    if len(np.unique(cells[cells >= 0])) < min(_MANY_IDS, len(table.rows) / 2):
        return False
    diagonal = (table.columns[name][np.array([k])] for k, name in enumerate(columns[: min(20, len(table.rows))]))
    return not all(spelled(cell)[1] == ["0"] for cell in diagonal)
