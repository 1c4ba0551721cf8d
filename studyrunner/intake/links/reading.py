"""The steps from any source of links to a network. Start reading here."""

import numpy as np

from studyrunner.errors import StudyError, require
from studyrunner.intake.expressions.conditions import Condition
from studyrunner.intake.links.ends import Ends
from studyrunner.intake.links.graphs import of_graph
from studyrunner.intake.links.header import with_header
from studyrunner.intake.links.listed import ENTRY, IN_THE_LINKS, Listed
from studyrunner.intake.links.matrices import of_dense_matrix, of_sparse_matrix
from studyrunner.intake.links.matrix_layout import matrix_layout
from studyrunner.intake.links.network import LinkAccount, network_of
from studyrunner.intake.links.other_columns import account_for_other_columns
from studyrunner.intake.links.source import LinkSource
from studyrunner.intake.links.tables import of_columns, of_table
from studyrunner.intake.links.values import among_units, both_ways, end_columns, value_columns, valued_links
from studyrunner.intake.rows.unit_ids import UnitIds
from studyrunner.numerics import Array
from studyrunner.plugin import Network
from studyrunner.readers.headers import EveryColumn, UnknownColumn
from studyrunner.readers.table import Read, Table
from studyrunner.settings import DataSettings

_ONE_SHEET = "Put all the links on one sheet, in a file of its own."
_CHOOSE_A_SHEET = "Name its columns in neighbours.source and neighbours.target, or save it as a file of its own."


def read_links(
    source: LinkSource, data: DataSettings, read_units: Read, table: Table, selected: Array, units: Array
) -> tuple[Network, LinkAccount]:
    """How they were read goes into the notes of the units' whole `table`.

    Among its rows, `selected` has the positions of those that data.where keeps, and `units` of those in the study.
    """
    require(
        data.id_columns or source.matrix is not None,
        "Links name units by their ids. Set data.id to the column that holds those.",
    )
    ids = UnitIds(table, data, selected)
    where = None if source.where is None else Condition(source.where, "neighbours.where")
    try:
        listed = _listed(source, where, ids, data, read_units)
        used = value_columns(source.columns)
        valued = valued_links(listed, source.columns, data) if used else None
        account_for_other_columns(listed, where, used, data.decimal)
    except StudyError as error:
        advice = _ONE_SHEET if source.columns.source and source.columns.targets else _CHOOSE_A_SHEET
        message = f"{error} {source.layout * isinstance(error, UnknownColumn)}".strip()
        raise StudyError(f"{IN_THE_LINKS}: {message.replace('Set data.sheet.', advice)}") from error
    network, account = network_of(listed, source.columns.directed, source.where, ids, units)
    if valued is not None:
        if not account.directed:
            valued = both_ways(valued, in_each_kind=False in (source.columns.directed, listed.directed))
        network.listed = among_units(valued, units, ids.n_rows)
    table.notes.extend(listed.others.notes)
    return network, account


def _listed(source: LinkSource, where: Condition | None, ids: UnitIds, data: DataSettings, read_units: Read) -> Listed:
    if source.matrix is not None:
        return of_sparse_matrix(source.matrix, where, ids)
    if source.graph is not None:
        return of_graph(source.graph, where, ids, data, list(source.notes))
    given = source.columns
    named = end_columns(given)
    asked = dict.fromkeys([*(where.columns if where else ()), *value_columns(given)])
    in_condition = [name for name in asked if name not in named]
    if source.read is None:
        return _of_the_units_table(read_units, source, in_condition, where, ids, data)
    # What a condition calls the entries of a matrix is no header.
    wanted = EveryColumn([*named, *(name for name in in_condition if name != ENTRY)])
    table = source.read(wanted)
    table = with_header(table, wanted, ids.whole) if table.is_grid else table
    require(len(table.rows), "The table has a header and no rows.")
    table = source.prepare(table) if source.prepare else table
    if not named and (layout := matrix_layout(table, ids)) is not None:
        return of_dense_matrix(table, layout, where, ids, data.decimal)
    require(
        ENTRY in table.columns or ENTRY not in in_condition,
        f"neighbours.where uses {ENTRY!r}, which stands for the entries of a matrix, but this table is no matrix, and "
        f"has no column {ENTRY!r}. Use the name of one of its columns.",
    )
    return of_table(table, given, where, ids, data)


def _of_the_units_table(
    read: Read, source: LinkSource, more: list[str], where: Condition | None, ids: UnitIds, data: DataSettings
) -> Listed:
    ends = Ends(source.columns.source or ids.own.name, source.columns.targets or ())
    table = read(list(dict.fromkeys([ends.source, *ends.targets, *ids.scopes, *more])))
    of_a_unit = np.isin(np.arange(ids.n_rows), ids.rows)
    return of_columns(table.take(of_a_unit), ends, {name: [name] for name in ids.scopes}, where, ids, data)
