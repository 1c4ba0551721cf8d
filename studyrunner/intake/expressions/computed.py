"""Settings whose text is a column's name if the table has such a column, and otherwise a calculation."""

import contextlib
from collections.abc import Callable, Mapping, Sequence

import numpy as np

from studyrunner.errors import StudyError, listing
from studyrunner.intake.expressions.conditions import Condition, Expression, is_condition, is_expression
from studyrunner.intake.values.coding import Values
from studyrunner.intake.values.variables import VariableReader
from studyrunner.messages import collect_warnings, warn
from studyrunner.numerics import Array
from studyrunner.plugin import column_code
from studyrunner.readers.headers import UnknownColumn
from studyrunner.readers.table import Column, Read, Table
from studyrunner.settings import DataSettings

#: By key of `data`, the calculations that stand in place of a column. That of the treatment is a `Condition`.
Computed = Mapping[str, Expression]


def computable_texts(data: DataSettings) -> dict[str, str]:
    """By key, the text of each setting that may be a calculation on the study's first table."""
    texts = {
        "outcome": None if data.outcome_key else data.outcome,
        "treatment": data.treatment,
        "time": data.time_columns[0] if len(data.time_columns) == 1 else None,
    }
    return {key: text for key, text in texts.items() if text is not None}


def columns_behind(key: str, text: str, computed: Computed) -> list[str]:
    return computed[key].columns if key in computed else [text]


def read_computing(
    read: Read, texts: Mapping[str, str], wanted: Callable[[Computed], Sequence[str]]
) -> tuple[Table, Computed]:
    """The table, and those of the `texts` that name none of its columns. `wanted` says what to read, given those."""
    computed: dict[str, Expression] = {}
    while True:
        try:
            with collect_warnings() as raised:  # which a reading that fails must not leave behind
                table = read(wanted(computed))
        except UnknownColumn as error:
            key = next((key for key, text in texts.items() if text == error.name and key not in computed), None)
            if key is None:
                raise
            computed[key] = _parsed(key, error)
        else:
            for message in raised:
                warn(message)
            _warn_of_lookalikes(read, texts, wanted, computed, table)
            return table, computed


def _warn_of_lookalikes(
    read: Read, texts: Mapping[str, str], wanted: Callable[[Computed], Sequence[str]], computed: Computed, table: Table
) -> None:
    """Names match without regard to hyphens and spaces, so post - pre finds a column called post_pre."""
    for key, text in texts.items():
        if key == "treatment" or "-" not in text or not any(f"{text!r} as " in note for note in table.notes):
            continue
        with contextlib.suppress(StudyError):
            with collect_warnings():
                read(wanted({**computed, key: Expression(text, f"data.{key}")}))
            warn(
                f"data.{key}={text} is read as the column that has nearly that name, and not as a subtraction. For "
                f"the subtraction, write ({text}). For the column, spell it as its header does."
            )


def _parsed(key: str, lacking: UnknownColumn) -> Expression:
    if key == "treatment" and is_condition(lacking.name):
        return Condition(lacking.name, "data.treatment")
    if key == "treatment" or not is_expression(lacking.name):
        raise lacking
    try:
        expression = Expression(lacking.name, f"data.{key}")
    except StudyError as error:
        raise StudyError(f"{lacking} Or did you mean a calculation? {error}") from error
    if not expression.columns:
        raise lacking
    return expression


def _warn_of_codes(found: Values, name: str, expression: Expression) -> None:
    if (yes := found.labelled_yes()) is not None and (yes != "1" or "0" not in found.values):
        warn(
            f"{expression.where}, {name!r} counts by its codes, {found.shown(sorted(found.values))}. To count yes as 1 "
            f"and no as 0, write ({column_code(name)} == {yes}) in its place."
        )


def add_computed(reader: VariableReader, expression: Expression, counts: Array) -> None:
    """Give the reader's table a column named by the expression's text. It is missing where one of its parts is.

    Where all parts are known it must be a number, at least in the rows that the booleans `counts` choose.
    """
    values, has_parts = expression.values(reader), np.ones(len(counts), dtype=bool)
    for name in expression.columns:
        has_parts &= ~reader.is_missing(name)
        if not reader.is_dated(name) and reader.is_numeric(name):
            reader.number(name)  # for its warning of codes such as 999, which the calculation would disguise
            if reader.value_labels(name) and not is_condition(expression.text):
                _warn_of_codes(Values(reader.table.columns[name], reader.table), name, expression)
    if (undefined := counts & has_parts & ~np.isfinite(values)).any():
        raise StudyError(
            f"{expression.where}: it is undefined in {reader.table.where(undefined)}, as 1/0, log(0) and "
            "sqrt(-1) are. Leaving those rows out would bias the results, so correct them or change "
            "the calculation."
        )
    reader.table.columns[expression.text] = Column(expression.text, np.where(np.isfinite(values), values, np.nan))
    reader.table.notes.append(f"{expression.text!r} is worked out from {listing(map(repr, expression.columns))}.")
