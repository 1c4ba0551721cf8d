"""Outcomes, from the study's table or from a second one."""

import contextlib
from collections.abc import Iterator

import numpy as np
import pandas as pd

from studyrunner.errors import StudyError, counted, listing, require
from studyrunner.intake.expressions.computed import add_computed, columns_behind, read_computing
from studyrunner.intake.expressions.conditions import Expression
from studyrunner.intake.rows.id_matching import note_near_matches
from studyrunner.intake.rows.unit_ids import UnitIds
from studyrunner.intake.values.missing_codes import without_missing_codes
from studyrunner.intake.values.variables import Variable, VariableReader
from studyrunner.messages import warn
from studyrunner.numerics import Array
from studyrunner.readers.table import Read, Table
from studyrunner.settings import DataSettings


def outcome_names(data: DataSettings) -> list[str]:
    """Every column that the outcome may be made from, before its table has been seen."""
    with contextlib.suppress(StudyError):
        return [str(data.outcome), *Expression(str(data.outcome), "data.outcome").columns]
    return [str(data.outcome)]


@contextlib.contextmanager
def in_the_outcome_table() -> Iterator[None]:
    """Make the errors raised in the block say that they are about the second table."""
    try:
        yield
    except StudyError as error:
        # data.sheet chooses only in the first table's file.
        message = str(error).replace("Set data.sheet.", "Save the one that you mean as a file of its own.")
        raise StudyError(f"In the outcome table: {message}") from error


def outcomes_by_key(read: Read, data: DataSettings, units: Table, selected: Array) -> tuple[Variable, Array]:
    """For each unit, the mean of the rows of a second table that name it as their key, and how many there are.

    `selected` has the positions of the study's rows among all the `units`. A key may name one of the others.
    """
    outcome, key, ids = str(data.outcome), str(data.outcome_key), UnitIds(units, data, selected)
    with in_the_outcome_table():
        table, computed = read_computing(
            read, {"outcome": outcome}, lambda found: [*columns_behind("outcome", outcome, found), key, *ids.scopes]
        )
        table = without_missing_codes(table, data.missing_codes)
        require(len(table.rows), "The table has a header and no rows.")
        keys = ids.own.find(table.columns[key])
        row = ids.rows_of(keys.positions, [ids.parts[name].find(table.columns[name]).positions for name in ids.scopes])
        if (strays := row < 0).any():
            shown = listing(dict.fromkeys(repr(keys.cells[code]) for code in keys.codes[strays][:100]), 3)
            raise StudyError(
                f"{key!r} must hold a value of {ids.in_words} in the first table, and has "
                f"{shown} in {table.where(strays)}. Correct it."
            )
        note_near_matches({key: keys}, table.notes)
        unit = pd.Index(selected).get_indexer(row)
        inside = unit >= 0
        reader = VariableReader(table, data.decimal, columns_behind("outcome", outcome, computed))
        for expression in computed.values():
            add_computed(reader, expression, inside)
        values = reader.outcome(outcome, data.event)
    if (gap := inside & values.missing).any():
        cause = f"{outcome!r} is missing in {table.where(gap)} of the outcome table"
        require(data.missing != "error", f"{cause}. Fill it in, or set data.missing=drop.")
        warn(f"{cause}. The other rows of the same key unit stand for them, or else the response model does.")
    seen = inside & ~values.missing
    rows, count, total = (
        np.bincount(unit[chosen], weights, len(selected))
        for chosen, weights in ((inside, None), (seen, None), (seen, values.values[seen]))
    )
    outside = f" {counted((~inside).sum(), 'more row')} belong to units outside data.where." * (not inside.all())
    belonging = (
        f"{counted(inside.sum(), 'outcome row')} belong to {np.count_nonzero(rows):,} of the {len(selected):,} units."
    )
    units.notes.extend([*table.notes, belonging + outside])
    return Variable(np.divide(total, count, out=np.full(len(selected), np.nan), where=count > 0)), rows
