"""Which of the columns of ids are the two ends of the links."""

from collections.abc import Sequence
from typing import NamedTuple

from studyrunner.errors import listing, require
from studyrunner.intake.links.candidates import Candidate, Sign
from studyrunner.intake.links.end_doubts import checked_order, warn_of_further_ids, warn_of_numbered_rows
from studyrunner.intake.links.id_columns import SEVERAL, SOME_SPREAD, holding_ids
from studyrunner.intake.rows.unit_ids import UnitIds
from studyrunner.plugin import EdgeColumns
from studyrunner.readers.table import Table


class Ends(NamedTuple):
    source: str
    targets: tuple[str, ...]
    #: A warning about which is which. It matters only if the links are directed.
    if_directed: str = ""


def choose_ends(table: Table, columns: Sequence[Candidate], given: EdgeColumns, ids: UnitIds) -> Ends:
    """`columns` leaves out those that are known to be something else. Ends that are `given` are taken as they are."""
    if given.source is not None and given.targets:
        return Ends(given.source, given.targets)
    free = [column for column in columns if column.name not in (given.source, *(given.targets or ()))]
    needed = (given.source is None) + (not given.targets)
    require(
        len(free) >= needed,
        "It needs two columns of ids: a unit, and its neighbour. Save it with those two columns and a row for each "
        "link.",
    )
    holding = [column for column in holding_ids(columns, ids, len(table.rows)) if column in free]
    spare = sorted((column for column in free if column not in holding), key=_as_a_last_resort)
    holding = [column for column in free if column in holding or column in spare[: max(0, needed - len(holding))]]
    if given.targets:
        return Ends(_source(holding).name, given.targets)
    named = [column for column in columns if column.name == given.source]
    require(
        named or given.source is None,
        f"Its column {given.source!r} is empty. Set neighbours.source to the column that holds each unit's own id.",
    )
    source = named[0] if named else _source(holding)
    first = min((column for column in holding if column is not source), key=lambda column: _as_a_target(column, source))
    targets = [column for column in free if column is first or _is_of_the_same_list(column, first, source, holding)]
    warn_of_further_ids(free, source, targets, ids)
    warn_of_numbered_rows(source, targets, ids, len(table.rows))
    if named or len(targets) > 1:
        return Ends(source.name, tuple(column.name for column in targets))
    source, first, doubt = checked_order(source, first, table)
    return Ends(source.name, (first.name,), doubt)


def _as_a_last_resort(column: Candidate) -> tuple[bool, bool, float]:
    is_row_names = column.counts_rows or (column.is_called_row_names and column.is_unique)
    return is_row_names, not (column.is_called_source or column.is_called_target), -round(column.share_known, 1)


def _as_a_target(column: Candidate, source: Candidate) -> list[bool]:
    signs = [column.is_called_target, column.has_a_usual_name, column.is_plainly_named, column.stem == source.stem]
    return [not sign for sign in signs]


def _source(holding: list[Candidate]) -> Candidate:
    """By its header; or else by how it stands to any columns that are numbered alike; or else the first."""
    stems = [column.stem for column in holding]

    def is_likely(column: Candidate) -> bool:
        """A wide table's own id has one row each. Without such a column, id1 and id2 are the ends of a long table."""
        has_own_ids = any(other.is_unique and stems.count(other.stem) == 1 for other in holding)
        if len(set(stems)) == 2 < len(stems) and has_own_ids:
            return stems.count(column.stem) == 1
        return stems.count(column.stem) == 2

    source = min(holding, key=lambda column: (column.as_a_source, not is_likely(column)))
    require(
        source.as_a_source is not Sign.TARGET or stems.count(source.stem) < 3,
        f"Its columns {listing(repr(column.name) for column in holding)} all list neighbours. Add a column with the id "
        "of the unit whose neighbours they are, or name it in neighbours.source.",
    )
    return source


def _is_of_the_same_list(column: Candidate, first: Candidate, source: Candidate, holding: list[Candidate]) -> bool:
    """Whether it holds further neighbours after the `first`, as friend2 does after friend1."""
    if column is source or not (column.stem == first.stem or (column.is_unnamed and column.name != "column 1")):
        return False
    is_sparse = len(column.known) < SEVERAL
    if column.stem == first.stem != source.stem:
        return column in holding or is_sparse or first.spread < SOME_SPREAD
    # V1, V2 and V3 say nothing. They are a list only if each unit has one row, and they all look like ids.
    return source.is_unique and (column in holding or (is_sparse and column.share_known > 0.5))
