"""Links as the rows of a table: one link a row, or a unit and several of its neighbours."""

import dataclasses
import re
from collections.abc import Sequence

import numpy as np

from studyrunner.errors import StudyError, listing, require
from studyrunner.intake.expressions.conditions import Condition
from studyrunner.intake.links import id_checks
from studyrunner.intake.links.candidates import candidates
from studyrunner.intake.links.ends import Ends, choose_ends
from studyrunner.intake.links.listed import Listed, hints_of_resemblance, rows_meeting, strangers_in
from studyrunner.intake.links.scopes import scope_columns, scope_of_each, warn_of_a_further_scope
from studyrunner.intake.links.values import end_columns, value_columns
from studyrunner.intake.rows.id_matching import BLANK, Match, note_near_matches
from studyrunner.intake.rows.unit_ids import UnitIds
from studyrunner.intake.values.header_words import words_in
from studyrunner.intake.values.missing_codes import without_missing_codes
from studyrunner.numerics import Array
from studyrunner.plugin import EdgeColumns
from studyrunner.readers.table import Table
from studyrunner.settings import DataSettings


def of_table(table: Table, given: EdgeColumns, where: Condition | None, ids: UnitIds, data: DataSettings) -> Listed:
    """For a table of links with all of its columns."""
    named = end_columns(given)
    scopes = {name: scope_columns(table, ids.parts[name], named) for name in ids.scopes}
    has_scopes = bool(scopes) and all(scopes.values())
    known = ids.own if has_scopes else ids.whole
    in_scopes = {name for columns in scopes.values() for name in columns} if has_scopes else set()
    clusters = {"".join(words_in(name)) for name in data.cluster_columns if name not in data.id_columns[-1:]}
    possible = [
        column
        for column in candidates(table, known)
        if column.name in named
        or (column.name not in {*in_scopes, *value_columns(given)} and "".join(words_in(column.name)) not in clusters)
    ]
    if scopes and not has_scopes and not any(column.share_known for column in possible):
        lacking = next(name for name, columns in scopes.items() if not columns)
        raise StudyError(
            f"data.id is {ids.in_words}, so the links need a column {lacking!r} too. If a link can join two of its "
            f"values, give one for each end, such as source_{lacking} and target_{lacking}."
        )
    ends = choose_ends(table, possible, given, ids)
    for name in scopes if has_scopes else ():
        warn_of_a_further_scope(table, ids.parts[name], [*in_scopes, ends.source, *ends.targets])
    _require_a_real_header(ends, ids)
    return of_columns(table, ends, scopes if has_scopes else {}, where, ids, data)


def _require_a_real_header(ends: Ends, ids: UnitIds) -> None:
    """A frame that was read from a file without a header has lost its first link to that."""
    names = [re.sub(r"\.\d$", "", name) for name in (ends.source, ends.targets[0])]
    require(
        names == ["0", "1"] or not all(name in ids.whole for name in names),
        f"Its first line ({', '.join(names)}) is a link, and was taken for the header. Give the file's path instead.",
    )


def of_columns(
    table: Table, ends: Ends, scopes: dict[str, list[str]], where: Condition | None, ids: UnitIds, data: DataSettings
) -> Listed:
    """`scopes` has, for each of those of data.id, its columns in this table. Without any, a cell holds a whole id."""
    names, known = [ends.source, *ends.targets], ids.own if scopes else ids.whole
    table = without_missing_codes(table, [entry for entry in data.missing_codes if not _is_of(entry, known.name)])
    table.notes.append(f"Each link goes from {ends.source!r} to {listing(map(repr, ends.targets))}.")
    table = table.take(rows_meeting(where, table, data.decimal))
    as_written = {name: known.find(table.columns[name]) for name in names}
    id_checks.check_numbering(as_written[ends.source], [as_written[name] for name in ends.targets], ids, known)
    for_nobody = [entry.partition("=")[2] for entry in data.missing_codes if _is_of(entry, known.name)]
    table = without_missing_codes(table, [f"{name}={code}" for name in names for code in for_nobody])
    matches = {name: known.find(table.columns[name]) for name in names} if for_nobody else as_written
    source, targets = matches[ends.source], [matches[name] for name in ends.targets]
    note_near_matches(matches, table.notes)
    if not scopes:
        id_checks.warn_of_a_code_among_the_ids(source, targets, known)
    rows = _rows_within_scopes(table, matches, scopes, ids) if scopes else _rows(matches, ids)
    used = {*names, *(name for columns in scopes.values() for name in columns)}
    others = {name: column for name, column in table.columns.items() if name not in used}
    return Listed(
        source=rows[ends.source],
        targets=np.column_stack([rows[name] for name in ends.targets]),
        others=dataclasses.replace(table, columns=others),
        strangers=strangers_in(matches),
        hints=[
            *hints_of_resemblance(matches),
            *id_checks.hints_on_strangers(source, targets, known, data.missing_codes),
        ],
        if_directed=ends.if_directed,
    )


def _is_of(entry: str, column: str) -> bool:
    return entry.startswith(f"{column}=")


def _rows(matches: dict[str, Match], ids: UnitIds) -> dict[str, Array]:
    return {name: ids.rows_of_whole(match.positions) for name, match in matches.items()}


def _rows_within_scopes(
    table: Table, matches: dict[str, Match], scopes: dict[str, list[str]], ids: UnitIds
) -> dict[str, Array]:
    by_scope: list[Sequence[Array]] = []
    _, *targets = matches.values()
    for scope, columns in scopes.items():
        found = {column: ids.parts[scope].find(table.columns[column]) for column in columns}
        note_near_matches(found, table.notes)
        of_each = scope_of_each(list(matches), columns, ids.parts[scope], ids.own, list(table.columns))
        pairs = (f"{end!r} within {column!r}" for end, column in zip(matches, of_each, strict=True))
        table.notes.append(f"Ids count within their {scope!r}: {listing(pairs)}.")
        of_source, *of_targets = (found[column].positions for column in of_each)
        if any(((own == BLANK) & (end.positions != BLANK)).any() for own, end in zip(of_targets, targets, strict=True)):
            table.notes.append(f"Where a target's {scope!r} is blank, it is taken to be that of the source.")
        by_scope.append([of_source, *(np.where(own == BLANK, of_source, own) for own in of_targets)])
    return {
        name: ids.rows_of(match.positions, [positions[end] for positions in by_scope])
        for end, (name, match) in enumerate(matches.items())
    }
