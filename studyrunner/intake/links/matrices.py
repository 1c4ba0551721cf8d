"""Links as a matrix, in which a unit's row marks the neighbours whose treatments can affect it."""

import dataclasses

import numpy as np
from scipy import sparse

from studyrunner.errors import StudyError, counted, listing, require
from studyrunner.intake.expressions.conditions import Condition
from studyrunner.intake.links.id_checks import check_numbering
from studyrunner.intake.links.listed import ENTRY, Listed, hints_of_resemblance, rows_meeting, strangers_in
from studyrunner.intake.links.matrix_layout import MatrixLayout
from studyrunner.intake.links.matrix_order import in_the_tables_order
from studyrunner.intake.rows.id_matching import note_near_matches
from studyrunner.intake.rows.unit_ids import UnitIds
from studyrunner.intake.values.variables import VariableReader
from studyrunner.messages import warn
from studyrunner.numerics import Array
from studyrunner.readers.table import Column, Table


def of_sparse_matrix(matrix: sparse.sparray, where: Condition | None, ids: UnitIds) -> Listed:
    notes: list[str] = []
    entries = sparse.coo_array(matrix)
    _require_a_row_for_each(entries.shape, ids)
    values, (source, target) = entries.data.astype(float), entries.coords
    require(
        not np.isnan(values).any(),
        f"The matrix of links holds NaN in {counted(int(np.isnan(values).sum()), 'place')}. Make each 1 for a link, or "
        "remove it.",
    )
    zeros = int(np.sum((values == 0) & (source != target)))
    if zeros and where is None and len(np.unique(values[values != 0])) > 1:
        warn(
            f"The matrix of links stores {counted(zeros, 'zero')} off its diagonal, and those are not taken as links. "
            "If its entries are distances, they are units at one place, and are lost: keep them with "
            f"neighbours.where='{ENTRY} >= 0'. If a zero means no link, use neighbours.where='{ENTRY} != 0'."
        )
    elif zeros and where is None:
        notes.append(f"The matrix stores {counted(zeros, 'zero')} off its diagonal, and those are not links.")
    kept = (values != 0) | ((where is not None) & (source != target))
    return in_the_tables_order(_of_entries(source[kept], target[kept], values[kept], where, notes), ids)


def _require_a_row_for_each(shape: tuple[int, ...], ids: UnitIds) -> None:
    require(
        shape == (ids.n_rows, ids.n_rows),
        f"The matrix of links is {shape[0]:,} by {shape[-1]:,}. Without ids, it needs a row and a column for each of "
        f"the table's {ids.n_rows:,} rows, in their order.",
    )


def _of_entries(source: Array, target: Array, values: Array, where: Condition | None, notes: list[str]) -> Listed:
    for name in set(where.columns if where else ()) - {ENTRY}:
        raise StudyError(f"A matrix has no column {name!r}. In neighbours.where, call its entries {ENTRY}.")
    has_values = where is not None or bool(np.any(values != 1))
    table = Table({ENTRY: Column(ENTRY, values)} if has_values else {}, np.arange(1, len(values) + 1), notes, "entry")
    return Listed(source, target[:, None], table).take(rows_meeting(where, table, "point"))


def of_dense_matrix(table: Table, layout: MatrixLayout, where: Condition | None, ids: UnitIds, decimal: str) -> Listed:
    reader = VariableReader(table, decimal, layout.columns[:20])
    values = np.column_stack(
        [
            reader.codes(name, "In that column of the matrix, write 1 for a link and 0 for none.")
            for name in layout.columns
        ]
    )
    # Among mostly other numbers, which are then distances, a zero is an entry like the rest.
    has_real_zeros = where is not None and np.mean(values == 0) < 0.5
    row, column = np.nonzero(np.isfinite(values) & ((values != 0) | has_real_zeros))
    notes = table.notes
    if blanks := int(np.sum(~np.isfinite(values))):
        notes.append(f"The matrix of links has {counted(blanks, 'cell')} without a number, and those are not links.")
    if unused := [name for name in list(table.columns)[1:] if name not in set(layout.columns)]:
        notes.append(f"{listing(map(repr, unused))} is no part of the matrix, and is not used.")
    if layout.row_labels is None or layout.column_labels is None:
        _require_a_row_for_each(values.shape, ids)
        return in_the_tables_order(_of_entries(row, column, values[row, column], where, notes), ids)
    notes.append("The links are a matrix labelled with the units' ids. A row is a source, and its columns the targets.")
    down, across = (
        labels._replace(codes=labels.codes[at])
        for labels, at in ((layout.row_labels, row), (layout.column_labels, column))
    )
    check_numbering(down, [across], ids, ids.whole)
    note_near_matches(matches := {"the first column": down, "the header": across}, notes)
    source, target = (ids.rows_of_whole(labels.positions) for labels in (down, across))
    listed = _of_entries(source, target, values[row, column], where, notes)
    return dataclasses.replace(listed, strangers=+strangers_in(matches), hints=hints_of_resemblance(matches))
