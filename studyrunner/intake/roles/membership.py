"""Which cluster a unit is in, whether it is or can be treated, and how much its outcome counts."""

import numpy as np

from studyrunner import limits
from studyrunner.errors import StudyError, counted, require
from studyrunner.intake.expressions.conditions import Condition
from studyrunner.intake.hints.survey import MOST_ARMS
from studyrunner.intake.values.combinations import combined
from studyrunner.intake.values.variables import Variable, VariableReader
from studyrunner.numerics import Array
from studyrunner.plugin.data.labels import Labels
from studyrunner.plugin.options import column_code
from studyrunner.settings import DataSettings


def read_treatment(reader: VariableReader, data: DataSettings, condition: Condition | None) -> tuple[Variable, str]:
    """1 and 0, and a phrase that says how they were coded."""
    if condition is None:
        variable, coding = reader.binary(str(data.treatment), data.treated, "Set data.treated to it.")
        return variable, f"In {data.treatment!r}, {coding}"
    require(data.treated is None, "data.treatment is a condition, so data.treated has no meaning. Remove it.")
    treated = condition.decided(reader)
    return Variable(1.0 * treated), f"Treated means {condition.text}{_pooled(reader, condition, treated)}"


def _pooled(reader: VariableReader, condition: Condition, treated: Array) -> str:
    """A clause for a condition that joins several of a column's few categories into one treatment; or else ""."""
    if len(condition.columns) != 1:
        return ""
    (name,) = condition.columns
    labels = reader.value_labels(name)
    if reader.is_dated(name) or (reader.is_numeric(name) and not labels):
        return ""
    cells = reader.spelled(name)
    sides = [sorted(set(cells[side].tolist()) - {""}) for side in (treated, ~treated)]
    pools = [" with ".join(labels.get(value, value) for value in side) for side in sides if len(side) > 1]
    return f", which pools {' and '.join(pools)}" if pools and sum(map(len, sides)) <= MOST_ARMS else ""


def outside_the_control(reader: VariableReader, column: str, control: str, eligible: Array) -> tuple[Variable, str]:
    """As `read_treatment`, for arms that treat whole clusters."""
    labels = Labels(reader.in_order(column).tolist(), reader.value_labels(column))
    position = labels.find(control, "propensity.control")
    arm = reader.label(column)
    treated = np.where(arm.missing, np.nan, eligible & (arm.labels != labels.values[position]))
    return Variable(treated), f"In {column!r}, every arm but {labels.names[position]!r} is treated whole"


def treated_as_condition(data: DataSettings, condition: Condition | None, control: str | None) -> str:
    """Being treated, spelled so that advice can put it in another condition."""
    if condition is not None:
        return f"({condition.text})"
    column = column_code(str(data.treatment))
    if control is not None:
        return f"({column} != {control!r})"
    return column if data.treated is None else f"({column} == {data.treated!r})"


def among_eligible(treatment: Variable, eligible: Array, reader: VariableReader) -> Variable:
    """The treatment, with the ineligible untreated also where their cell is empty."""
    if (wrong := ~eligible & (treatment.values == 1)).any():
        raise StudyError(
            f"data.eligible rules out {counted(wrong.sum(), 'treated unit')}, in {reader.table.where(wrong)}. "
            "Correct those rows or the condition."
        )
    return Variable(np.where(eligible, treatment.values, 0))


def read_clusters(reader: VariableReader, names: tuple[str, ...]) -> Variable | None:
    """One column's labels, or for several a label such as north/7 for each combination."""
    if len(names) < 2:
        return reader.label(names[0], is_id=True) if names else None
    return combined([reader.label(name, is_id=True) for name in names])


def read_weight(reader: VariableReader, name: str) -> Variable:
    weight = reader.number(name)
    if (negative := weight.values < 0).any():
        raise StudyError(f"The sampling weight {name!r} is negative in {reader.table.where(negative)}. Correct it.")
    return weight


def subgroups_of(name: str, variable: Variable, target: Array) -> dict[str, Array]:
    """The members of each value's subgroup, for the values that the target has."""
    codes = np.unique(variable.values[target & ~variable.missing])
    require(
        len(codes) <= limits.SUBGROUPS,
        f"{name!r} has {len(codes):,} values, over the limit of {limits.SUBGROUPS} subgroups. Group them first.",
    )
    labels = Variable(codes, variable.levels).labels
    return {f"{name}={label}": variable.values == code for code, label in zip(codes, labels, strict=True)}
