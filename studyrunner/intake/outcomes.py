"""Outcomes, from the study's table or from a second one."""

import contextlib

import numpy as np
import pandas as pd

from studyrunner.errors import StudyError, counted, listing, require
from studyrunner.intake.computed import add_computed, columns_behind, read_computing
from studyrunner.intake.conditions import Expression
from studyrunner.intake.missing_codes import without_missing_codes
from studyrunner.intake.variables import Variable, VariableReader
from studyrunner.messages import warn
from studyrunner.numerics import Array
from studyrunner.readers.table import Read
from studyrunner.settings import DataSettings


def outcome_names(data: DataSettings) -> list[str]:
    """Every column that the outcome may be made from, before its table has been seen."""
    with contextlib.suppress(StudyError):
        return [str(data.outcome), *Expression(str(data.outcome), "data.outcome").columns]
    return [str(data.outcome)]


def outcomes_by_key(read: Read, data: DataSettings, units: VariableReader, every_id: Array) -> tuple[Variable, Array]:
    """For each unit, the mean of the rows of a second table that name it as their key, and how many there are.

    `every_id` holds the ids before data.where, which tells a key outside the study from one that is wrong.
    """
    outcome, key, name = str(data.outcome), str(data.outcome_key), str(data.id)
    try:
        table, computed = read_computing(
            read, {"outcome": outcome}, lambda found: [*columns_behind("outcome", outcome, found), key]
        )
        table = without_missing_codes(table, data.missing_codes)
        require(len(table.rows), "The table has a header and no rows.")
        reader = VariableReader(table, data.decimal, columns_behind("outcome", outcome, computed))
        for expression in computed.values():
            add_computed(reader, expression, np.isin(reader.spelled(key), units.spelled(name)))
        values, keys = reader.outcome(outcome, data.event), reader.spelled(key)
        if (strays := ~np.isin(keys, every_id) | (keys == "")).any():
            shown = listing(map(repr, dict.fromkeys(keys[strays][:100].tolist())), 3)
            raise StudyError(
                f"{key!r} must hold a value of {name!r} in the first table, and has "
                f"{shown} in {table.where(strays)}. Correct it."
            )
    except StudyError as error:
        # data.sheet chooses only in the first table's file.
        message = str(error).replace("Set data.sheet.", "Save the one that you mean as a file of its own.")
        raise StudyError(f"In the outcome table: {message}") from error
    ids = pd.Index(units.spelled(name))
    if (repeated := ids.duplicated(keep=False) | (ids == "")).any():
        raise StudyError(
            f"data.id must name each unit once, and {name!r} is repeated or missing in {units.table.where(repeated)}."
        )
    unit = ids.get_indexer(keys)
    inside = unit >= 0
    if (gap := inside & values.missing).any():
        cause = f"{outcome!r} is missing in {table.where(gap)} of the outcome table"
        require(data.missing != "error", f"{cause}. Fill it in, or set data.missing=drop.")
        warn(f"{cause}. The other rows of the same key unit stand for them, or else the response model does.")
    seen = inside & ~values.missing
    rows, count, total = (
        np.bincount(unit[chosen], weights, len(ids))
        for chosen, weights in ((inside, None), (seen, None), (seen, values.values[seen]))
    )
    outside = f" {counted((~inside).sum(), 'more row')} belong to units outside data.where." * (not inside.all())
    belonging = (
        f"{counted(inside.sum(), 'outcome row')} belong to {np.count_nonzero(rows):,} of the {len(ids):,} units."
    )
    units.table.notes.extend([*table.notes, belonging + outside])
    return Variable(np.divide(total, count, out=np.full(len(ids), np.nan), where=count > 0)), rows
