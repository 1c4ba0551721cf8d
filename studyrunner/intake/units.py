"""From a table to checked units."""

import re
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from studyrunner.errors import StudyError, counted, listing, require
from studyrunner.intake.formula import ModelFormula, check_design_size
from studyrunner.intake.numbers import NumberReader
from studyrunner.intake.variables import Variable, VariableReader
from studyrunner.messages import collect_warnings, warn
from studyrunner.numerics import Array
from studyrunner.plugin import Coordinates, Covariates, Units
from studyrunner.plugin.columns import Role
from studyrunner.readers.table import Table
from studyrunner.settings import DataSettings

_LARGEST = 1e100  # sums of squares must stay finite


@dataclass(frozen=True, eq=False)
class Intake:
    """Checked units, and how they were read."""

    units: Units
    positions: Array  # of the units among the table's rows, from 0
    notes: tuple[str, ...]
    warnings: tuple[str, ...]


def take_in(read: Callable[[Sequence[str]], Table], data: DataSettings, needs: Iterable[tuple[Role, str]]) -> Intake:
    """Read, through `read`, the columns that the study and its plugins' options name, and check them."""
    require(data.outcome is not None, "Set data.outcome to the column that holds the outcome.")
    require(data.treatment is not None, "Set data.treatment to the column that holds the treatment.")
    outcome, treatment, needs = str(data.outcome), str(data.treatment), list(needs)
    formulas = {text: ModelFormula(text, data.covariates) for role, text in needs if role is Role.FORMULA}
    extras = {name: role for role, name in needs if role is not Role.FORMULA}
    adjusted = list(dict.fromkeys([*data.covariates, *(name for f in formulas.values() for name in f.columns)]))
    axes = [name for name in (data.longitude, data.latitude, data.x, data.y) if name is not None]
    require(outcome != treatment, f"{outcome!r} cannot be both the outcome and the treatment.")
    for name in {outcome, treatment} & set(adjusted):
        raise StudyError(f"{name!r} is the outcome or the treatment, so it cannot be a covariate too. Remove it.")
    numeric = [outcome, *axes, *adjusted, *(name for name, role in extras.items() if role is Role.NUMBER)]
    wanted = [outcome, treatment, *numeric, *extras, *([] if data.cluster is None else [data.cluster])]

    with collect_warnings() as warnings:
        table = read(list(dict.fromkeys(wanted)))
        require(len(table.rows), "The table has a header and no rows.")
        reader = VariableReader(table, NumberReader(table, data.decimal, numeric))
        # Keyed by use as well, since one column can serve twice, as a cluster label and as a category.
        variables = {("number", name): reader.number(name) for name in [outcome, *axes]}
        variables["treatment", treatment], coding = reader.binary(treatment, data.treated, "Set data.treated to it.")
        variables |= {("covariate", name): reader.covariate(name, name in data.categorical) for name in adjusted}
        variables |= {("extra", name): _extra(reader, name, role) for name, role in extras.items()}
        if data.cluster is not None:
            variables["cluster", data.cluster] = reader.label(data.cluster)
        for name in set(data.categorical) - set(adjusted):
            warn(f"data.categorical lists {name!r}, which is not a covariate. Check its spelling.")
        kept = _complete_rows(table, variables, data.missing)

    if not kept.all():
        variables = {key: Variable(variable.values[kept], variable.levels) for key, variable in variables.items()}
    n, treated = int(kept.sum()), int(variables["treatment", treatment].values.sum())
    require(
        0 < treated < n,
        f"{'Every' if treated else 'No'} unit is treated according to {treatment!r}, so there is nothing to compare.",
    )
    table.notes.append(f"In {treatment!r}, {coding}: {treated:,} of {n:,} units are treated.")
    covariates = {name: variables["covariate", name] for name in adjusted}
    designs = {text: formula.evaluate(covariates, n) for text, formula in formulas.items()}
    for design in designs.values():
        _check_finite(design, table, kept)
    units = Units(
        outcome=variables["number", outcome].values,
        treatment=variables["treatment", treatment].values,
        covariates=_dummy_coded({name: covariates[name] for name in data.covariates}, n, table.notes),
        coordinates=_coordinates([variables["number", name].values for name in axes], data, table, kept),
        cluster_labels=None if data.cluster is None else variables["cluster", data.cluster].labels,
        columns={name: variables["extra", name].labels for name in extras},
        formulas=designs,
    )
    return Intake(units, np.flatnonzero(kept), tuple(table.notes), tuple(warnings))


def _extra(reader: VariableReader, name: str, role: Role) -> Variable:
    if role is Role.BINARY:
        return reader.binary(name, None, "Recode it as 0 and 1.")[0]
    return reader.number(name) if role is Role.NUMBER else reader.label(name)


def _among_kept(mask: Array, kept: Array) -> Array:
    """A mask over the kept rows as one over all rows."""
    full = np.zeros(len(kept), dtype=bool)
    full[kept] = mask
    return full


def _complete_rows(table: Table, variables: Mapping[tuple[str, str], Variable], missing: str) -> Array:
    gaps = {name: gap for (_, name), item in variables.items() if (gap := ~(np.abs(item.values) < _LARGEST)).any()}
    kept = ~np.any([np.zeros(len(table.rows), dtype=bool), *gaps.values()], axis=0)
    if gaps:
        places = listing((f"{name!r} has {gap.sum():,} ({table.where(gap)})" for name, gap in gaps.items()), 5)
        require(kept.any(), f"Every row has a missing or infinite value: {places}.")
        require(
            missing == "drop",
            f"Missing or infinite values: {places}. Fill them in, or set data.missing=drop to leave out "
            f"{counted((~kept).sum(), 'row')}, which changes their neighbours' exposure.",
        )
        warn(
            f"Dropped {(~kept).sum():,} of {len(kept):,} rows for missing or infinite values: {places}. "
            "Their treatments no longer count toward their neighbours' exposure."
        )
    return kept


def _check_finite(design: Covariates, table: Table, kept: Array) -> None:
    for term, values in zip(design.terms, design.values.T, strict=True):
        if (bad := ~(np.abs(values) < _LARGEST)).any():
            raise StudyError(
                f"The formula term {term} is undefined or infinite in {table.where(_among_kept(bad, kept))}. "
                "Shift or rescale the column, as in log(x + 1)."
            )


def _dummy_coded(variables: Mapping[str, Variable], n: int, notes: list[str]) -> Covariates:
    """Numbers as they are, and a column for each category but the first."""
    codes = {name: np.unique(item.values) for name, item in variables.items() if item.levels is not None}
    check_design_size(n, len(variables) + sum(len(present) - 2 for present in codes.values()))
    columns = {}
    for name, variable in variables.items():
        if name not in codes:
            columns[name] = variable.values
            continue
        levels = Variable(codes[name], variable.levels).labels
        require(len(levels) > 1, f"The covariate {name!r} is constant. Remove it from data.covariates.")
        notes.append(f"{name!r} has {len(levels)} categories, compared with {str(levels[0])!r}.")
        for code, level in zip(codes[name][1:], levels[1:], strict=True):
            columns[f"{name}[{level}]"] = variable.values == code
    values = np.column_stack([np.empty((n, 0)), *columns.values()])
    return Covariates(values, tuple(columns))


def _coordinates(axes: list[Array], data: DataSettings, table: Table, kept: Array) -> Coordinates | None:
    if not axes:
        return None
    if data.longitude is not None and data.latitude is not None:
        longitude, latitude = axes
        swapped = re.search(r"(?i)(\b|_)lat(itude)?(\b|_)", data.longitude) and re.search("(?i)lo?ng?", data.latitude)
        require(
            not swapped
            and not (
                np.abs(longitude).max() <= 90 < np.abs(latitude).max() <= 360 and (np.abs(latitude) > 90).mean() > 0.05
            ),
            f"data.longitude={data.longitude} and data.latitude={data.latitude} look swapped. Exchange them.",
        )
        for name, outside in ((data.latitude, np.abs(latitude) > 90), (data.longitude, np.abs(longitude - 90) > 270)):
            require(
                not outside.any(),
                f"{name!r} is out of range for degrees in {table.where(_among_kept(outside, kept))}. "
                "Correct it, or use data.x and data.y for projected coordinates.",
            )
    return Coordinates(np.column_stack(axes), geographic=data.longitude is not None)
