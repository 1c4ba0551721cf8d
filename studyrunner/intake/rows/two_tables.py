"""Outcomes in a second table, which many of the first table's units reach, as one table with the outcomes' rows below.

Those rows then count as units that cannot be treated. Their numbers are negative, so messages can tell them apart.
"""

import dataclasses
import re
from collections.abc import Sequence

import numpy as np

from studyrunner.errors import StudyError, counted, listing, require
from studyrunner.intake.links.source import LinkSource
from studyrunner.intake.request import Request
from studyrunner.intake.roles.outcomes import in_the_outcome_table
from studyrunner.intake.rows.id_matching import Ids, note_near_matches, spelled
from studyrunner.intake.values.cells import NO_VALUE, distinct_cells
from studyrunner.intake.values.missing_codes import without_missing_codes
from studyrunner.numerics import Array
from studyrunner.readers.headers import UnknownColumn
from studyrunner.readers.table import TEXT, Column, Read, Table
from studyrunner.settings import DataSettings

_MARK = "outcome row "
_PLAIN_NUMBER = re.compile(r"\d+([.,]\d+)?")


class TwoTables:
    """A column that only one table has gets a constant in the other's rows, where it then plays no part."""

    def __init__(self, read_units: Read, read_outcomes: Read, data: DataSettings) -> None:
        self._readers, self._data = (read_units, read_outcomes), data
        self._found: list[Table] = []

    def read(self, wanted: Sequence[str]) -> Table:
        own_id = list(filter(None, [self._data.outcome_id]))
        first, lacking = _such_as_it_has(self._readers[0], wanted)
        second, also_lacking = self._outcomes([*wanted, *own_id])
        for name in (name for name in wanted if name not in first.columns and name not in second.columns):
            error = UnknownColumn(f"{lacking[name]} In the outcome table: {also_lacking[name]}")
            error.name = name
            raise error
        for table, which in ((first, "first"), (second, "outcome")):
            require(len(table.rows), f"The {which} table has a header and no rows.")
        self._found = [first, second]
        columns = {name: self._joined(name, first, second) for name in wanted}
        notes = [*first.notes, *second.notes]
        return dataclasses.replace(first, columns=columns, rows=np.append(first.rows, -second.rows), notes=notes)

    def _outcomes(self, wanted: Sequence[str]) -> tuple[Table, dict[str, UnknownColumn]]:
        with in_the_outcome_table():
            table, lacking = _such_as_it_has(self._readers[1], wanted)
            if self._data.outcome_id in lacking:
                raise lacking[self._data.outcome_id]
        return table, lacking

    def _joined(self, name: str, first: Table, second: Table) -> Column:
        above, below = first.columns.get(name), second.columns.get(name)
        if above is not None and (
            name in self._data.id_columns or (below is None and name in self._data.cluster_columns)
        ):
            own = np.array([f"{_MARK}{row}" for row in second.rows.tolist()], dtype=TEXT)
            return Column(name, text=np.append(_as_text(above), own))
        if above is None or below is None:
            column = below if above is None else above
            assert column is not None
            alone = dataclasses.replace(second if above is None else first, columns={name: column}, notes=[])
            cleared = without_missing_codes(alone, self._data.missing_codes).columns[name]
            own, filled = np.arange(len(column)), _a_sound_cell(cleared)
            others = np.full(len(first.rows if above is None else second.rows), filled)
            return column[np.append(others, own) if above is None else np.append(own, others)]
        return _stacked(above, below)

    def check_roles(self, request: Request, notes: list[str]) -> None:
        """That each column is in the table that its role needs."""
        data, (first, second) = self._data, self._found

        def columns_of(*conditions: object) -> list[str]:
            return [name for condition in conditions for name in getattr(condition, "columns", ())]

        treatment = columns_of(request.treatment) or [str(request.data.treatment)]
        of_units = [*treatment, *columns_of(request.where, request.eligible), *data.id_columns, *data.cluster_columns]
        of_outcomes = [*request.outcome, *columns_of(request.target), *data.subgroups, *filter(None, [data.weight])]
        of_both = [*request.axes, *(need.name for need in request.extras if need.kind == "inference")]
        require(
            not data.time_columns and data.received is None,
            "Outcomes in a second table cannot be used with data.time or data.received. If each outcome belongs to "
            "one unit, put the outcomes in the first table, and remove data.outcome_path. Otherwise studyrunner "
            "cannot analyse times to an event or the treatment received.",
        )
        for name in (name for name in [*of_units, *of_both] if name not in first.columns):
            raise StudyError(
                f"{name!r} is only in the outcome table, and the first table needs it."
                + " To choose which outcomes count, use data.target." * (name in columns_of(request.where))
            )
        for name in (name for name in [*of_outcomes, *of_both] if name not in second.columns):
            raise StudyError(
                f"{name!r} is only in the first table. The outcome table needs it, under the same name. If each "
                "outcome belongs to one unit, set data.outcome_key instead."
            )
        notes.append(
            f"The outcomes are the second table's {counted(len(second.rows), 'row')}, which have no treatment of their "
            f"own. The first table's {counted(len(first.rows), 'unit')} reach them as their neighbours."
        )
        for table, other, whose in ((first, second, "the first table's units"), (second, first, "the outcomes' rows")):
            if only := [
                repr(name) for name in request.covariates if name in table.columns and name not in other.columns
            ]:
                notes.append(f"Only {whose} have {listing(only)}.")
        if both := [repr(name) for name in request.covariates if name in first.columns and name in second.columns]:
            notes.append(f"Both tables have {listing(both)}, and each row keeps its own value.")

    def directing(self, links: LinkSource) -> LinkSource:
        """The links lead from the outcomes' rows to the units that reach them."""
        data, columns = self._data, links.columns
        require(
            data.outcome_id is not None and len(data.id_columns) == 1,
            "Links between two tables need data.id, one column of the first table's ids, and data.outcome_id, the "
            "second table's column of ids. If each outcome belongs to one unit, set data.outcome_key instead.",
        )
        require(links.read is not None, "Links between two tables must be a table, with a row for each link.")
        source, targets = columns.source or str(data.outcome_id), columns.targets or data.id_columns
        require(
            source not in targets,
            f"Both tables call their ids {source!r}. Set neighbours.source to the links' column of the outcomes' ids, "
            "and neighbours.target to their column of the first table's.",
        )
        require(columns.directed is not False, "Links between two tables have a direction. Remove neighbours.directed.")
        columns = columns._replace(source=source, targets=targets, directed=True)
        layout = (
            "Links between two tables need a row for each link, and cannot be a matrix. Set neighbours.source to their "
            "column of the outcomes' ids, and neighbours.target to that of the first table's."
        )
        return links._replace(
            columns=columns, prepare=lambda table: self._with_rows_named(table, source, targets[0]), layout=layout
        )

    def _with_rows_named(self, links: Table, source: str, target: str) -> Table:
        """With the outcomes' ids as the joined table has them, since the two tables may use the same ones."""
        second, name = self._found[1], str(self._data.outcome_id)
        ids = _as_text(second.columns[name])
        _, position, times = np.unique(ids, return_inverse=True, return_counts=True)
        wrong = (times[position] > 1) | (ids == "")
        require(
            not wrong.any(),
            f"data.outcome_id must name each row once, and {name!r} is repeated or missing in {second.where(wrong)} of "
            "the outcome table.",
        )
        outcomes, unit_id = Ids(name, ids.tolist(), {}), self._data.id_columns[0]
        match = outcomes.find(links.columns[source])
        units = Ids(unit_id, np.unique(_as_text(self._found[0].columns[unit_id])).tolist(), {})
        require(
            _known(outcomes, links.columns[source], units, links.columns[target])
            >= _known(outcomes, links.columns[target], units, links.columns[source]),
            f"{source!r} should hold the outcomes' ids and {target!r} the first table's, and more links match the "
            f"other way round. Set neighbours.source={target} neighbours.target={source}.",
        )
        note_near_matches({source: match}, links.notes)
        cells = [
            f"{_MARK}{second.rows[found]}" if found >= 0 else cell and f"{name} {cell}"
            for cell, found in zip(match.cells, match.found.tolist(), strict=True)
        ]
        column = Column(source, text=np.array(cells, dtype=TEXT)[match.codes])
        return dataclasses.replace(links, columns=links.columns | {source: column})


def _known(outcomes: Ids, of_outcomes: Column, units: Ids, of_units: Column) -> int:
    """How many of some evenly spaced links have both ends among those ids."""
    rows = slice(None, None, 1 + len(of_units) // 5_000)
    ends = (
        ids.find(column[rows], checked=False).positions for ids, column in [(outcomes, of_outcomes), (units, of_units)]
    )
    return int(np.count_nonzero(np.minimum(*ends) >= 0))


def _such_as_it_has(read: Read, wanted: Sequence[str]) -> tuple[Table, dict[str, UnknownColumn]]:
    """A table with those of the wanted columns that it has, and the error for each of the rest."""
    lacking: dict[str, UnknownColumn] = {}
    while present := [name for name in dict.fromkeys(wanted) if name not in lacking]:
        try:
            return read(present), lacking
        except UnknownColumn as error:
            lacking[error.name] = error
    raise next(iter(lacking.values()))


def _a_sound_cell(column: Column) -> int:
    """The position of a plain number, or else of any value, so that copying it into other rows spreads no fault."""
    codes, cells = distinct_cells(column)
    ranks = np.array([2 if _PLAIN_NUMBER.fullmatch(cell) else cell not in NO_VALUE for cell in cells])
    return int(ranks[codes].argmax())


def _as_text(column: Column) -> Array:
    codes, cells = spelled(column)
    return np.array(cells, dtype=TEXT)[codes]


def _stacked(above: Column, below: Column) -> Column:
    numbers = text = None
    if above.numbers is not None or below.numbers is not None:
        numbers = np.concatenate(
            [np.full(len(part), np.nan) if part.numbers is None else part.numbers for part in (above, below)]
        )
    if above.text is not None or below.text is not None:
        text = np.concatenate(
            [np.full(len(part), "", TEXT) if part.text is None else part.text for part in (above, below)]
        )
    levels = None if above.levels is None or below.levels is None else tuple(dict.fromkeys(above.levels + below.levels))
    codes = tuple(dict.fromkeys(above.missing_codes + below.missing_codes))
    return dataclasses.replace(above, numbers=numbers, text=text, levels=levels, missing_codes=codes)
