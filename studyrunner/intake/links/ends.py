"""Which columns of a table hold the two ends of its links. Headers suggest, and values must agree."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from studyrunner.consoles import quoted
from studyrunner.errors import listing, require
from studyrunner.intake.header_words import words_in
from studyrunner.intake.links import words
from studyrunner.intake.links.candidates import Candidate
from studyrunner.intake.unit_ids import UnitIds
from studyrunner.messages import warn
from studyrunner.plugin import EdgeColumns

_USUAL_SOURCES, _USUAL_TARGETS = ("source", "from", "ego", "sender"), ("target", "to", "alter", "receiver")
#: A column holds ids if this share of its values are ids, since a survey may name many people from outside,
_SOME_KNOWN = 0.2
#: and if they span this share of what those of the widest column do. A weight or a village's number spans less.
_SOME_SPREAD = 0.5
#: Another column is as good as the chosen one if it reaches this share of it in both respects.
_ALIKE = 0.75
#: So many different ids are too many for a rating, and so many cells are enough to show how they spread.
_SEVERAL = 10


class Ends(NamedTuple):
    source: str
    targets: tuple[str, ...]
    #: Whether nothing but their order says which is the source.
    is_by_position: bool = False


def choose_ends(columns: Sequence[Candidate], given: EdgeColumns, ids: UnitIds, n_rows: int) -> Ends:
    """`columns` leaves out those that are known to be something else. Ends that are `given` are taken as they are."""
    if given.source is not None and given.targets:
        return Ends(given.source, given.targets)
    by_name = {column.name: column for column in columns}
    free = [column for column in columns if column.name not in (given.source, *(given.targets or ()))]
    holding = _holding_ids(free, columns, ids, n_rows)
    needed = (given.source is None) + (not given.targets)
    require(len(free) >= needed, "It needs two columns of ids: a unit, and its neighbour.")
    spare = sorted((column for column in free if column not in holding), key=_as_a_last_resort)
    holding = [column for column in free if column in holding or column in spare[: max(0, needed - len(holding))]]
    source = by_name.get(str(given.source)) if given.source else _source(holding, ids)
    if given.targets:
        assert source is not None
        return Ends(source.name, given.targets)
    first = min((column for column in holding if column is not source), key=_as_a_target)
    targets = [column for column in free if column is first or _is_of_the_same_list(column, first, source, holding)]
    if source is not None:
        _warn_of_further_ids(free, source, targets, ids)
        _warn_of_numbered_rows(source, targets, ids, n_rows)
    is_told = given.source or source is None or _as_a_source(source, ids) < 2 or first.is_called_target
    return Ends(given.source or str(source and source.name), tuple(column.name for column in targets), not is_told)


def _is_the_ids_name(column: Candidate, ids: UnitIds) -> bool:
    return "".join(words_in(column.name)) == "".join(words_in(ids.own.name))


def _holding_ids(free: list[Candidate], every: Sequence[Candidate], ids: UnitIds, n_rows: int) -> list[Candidate]:
    some_known = [column for column in every if column.share_known >= _SOME_KNOWN]
    widest = min(1, max((column.spread for column in some_known), default=0))

    def holds_ids(column: Candidate) -> bool:
        if column.name.lower() in (*_USUAL_SOURCES, *_USUAL_TARGETS):
            return column.share_known > 0
        is_plainly_named = column.says(rf"^({words.SOURCE}|{words.TARGET})( ?id| \d+)*$") and column.n_known >= _SEVERAL
        is_spread = column.spread >= _SOME_SPREAD * widest and not column.is_called_something_else
        return column in some_known and (is_spread or is_plainly_named)

    found = [column for column in free if holds_ids(column) and not _is_a_cluster(column, some_known, ids)]
    found = _without_descriptions(found, needed=2 - (len(every) > len(free)))
    others = [column for column in every if column in found or (column not in free and column in some_known)]
    return [column for column in found if not _only_numbers_the_rows(column, others, some_known, ids, n_rows)]


def _without_descriptions(columns: list[Candidate], needed: int) -> list[Candidate]:
    plain = [column for column in columns if not column.may_describe_an_end]
    return plain if sum(not column.is_called_row_names for column in plain) >= needed else columns


def _is_a_cluster(column: Candidate, others: Sequence[Candidate], ids: UnitIds) -> bool:
    """Whether it has one value for each cluster of the units in some other column."""
    if ids.cluster is None or ids.scopes or column.is_called_target:
        return False
    for other in (other for other in others if len(other.match.codes) == len(column.match.codes)):
        rows = ids.rows_of_whole(other.match.positions)
        pairs = np.unique([ids.cluster[rows[rows >= 0]], column.match.codes[rows >= 0]], axis=1)
        if other.n_known > pairs.shape[1] == len(np.unique(pairs[0])) == len(np.unique(pairs[1])):
            return True
    return False


def _only_numbers_the_rows(
    column: Candidate, holding: list[Candidate], some_known: list[Candidate], ids: UnitIds, n_rows: int
) -> bool:
    """Row numbers are the units' own ids in a table with a row for each unit, and mean nothing in a list of links."""
    has_header = not all(other.is_unnamed for other in some_known)
    is_row_names = has_header and column.is_called_row_names
    if not is_row_names and not column.counts_rows:
        return False
    others = [other for other in (some_known if is_row_names else holding) if other is not column]
    if is_row_names and not column.is_unique:
        return len(others) >= 2
    if column.name.lower() in _USUAL_SOURCES or (len(others) < 2 and column.share_known > 0.9):
        return False
    if column.share_known <= 0.9 or any(_as_a_source(other, ids) <= 2 for other in others if other in holding):
        return True
    others = [other for other in others if other in holding]
    if len(others) > 2:
        return is_row_names and any(other.is_unique and len(other.known) >= len(column.known) for other in others)
    is_for_each_unit = n_rows == len(ids.rows) and (not is_row_names or all(other.is_called_target for other in others))
    return (
        not is_for_each_unit
        and (is_row_names or not any(other.is_called_target for other in others))
        and (not _is_the_ids_name(column, ids))
    )


def _as_a_last_resort(column: Candidate) -> tuple[bool, bool, float]:
    is_row_names = column.counts_rows or (column.is_called_row_names and column.is_unique)
    return is_row_names, not (column.is_called_source or column.is_called_target), -round(column.share_known, 1)


def _as_a_source(column: Candidate, ids: UnitIds) -> int:
    """The lower, the more its header says that it is."""
    signs = [column.name.lower() in _USUAL_SOURCES, column.is_called_source, _is_the_ids_name(column, ids)]
    return [*signs, not column.is_called_target, True].index(True)


def _as_a_target(column: Candidate) -> tuple[bool, bool, bool]:
    is_plainly_named = column.says(rf"^({words.TARGET})( ?id| \d+)*$")
    return column.name.lower() not in _USUAL_TARGETS, not is_plainly_named, not column.is_called_target


def _source(holding: list[Candidate], ids: UnitIds) -> Candidate:
    """By its header; or else the one that stands beside a numbered list; or else the first."""
    stems = [column.stem for column in holding]

    def stands_apart(column: Candidate) -> bool:
        return column.is_unique and stems.count(column.stem) == 1 and len(set(stems)) == 2 < len(stems)

    source = min(holding, key=lambda column: (_as_a_source(column, ids), not stands_apart(column)))
    require(
        not source.is_called_target or stems.count(source.stem) < 3,
        f"Its columns {listing(repr(column.name) for column in holding)} all list neighbours. Add a column with the id "
        "of the unit whose neighbours they are, or name it in neighbours.source.",
    )
    return source


def _is_of_the_same_list(
    column: Candidate, first: Candidate, source: Candidate | None, holding: list[Candidate]
) -> bool:
    """Whether it holds further neighbours after the `first`, as friend2 does after friend1."""
    if column is source or not (column.stem == first.stem or (column.is_unnamed and column.name != "column 1")):
        return False
    is_sparse = len(column.known) < _SEVERAL
    if column.stem == first.stem and (source is None or source.stem != first.stem):
        return column in holding or is_sparse or first.spread < _SOME_SPREAD
    # V1, V2 and V3 say nothing. They are a list only if each unit has one row, and they all look like ids.
    is_ids = column in holding or (is_sparse and column.share_known > 0.5)
    return is_ids and source is not None and source.is_unique


def _warn_of_further_ids(free: list[Candidate], source: Candidate, targets: list[Candidate], ids: UnitIds) -> None:
    first = targets[0]

    def share_within(column: Candidate) -> float:
        if ids.scopes or len(column.match.codes) != len(source.match.codes):
            return np.nan
        return ids.share_within_clusters(*(ids.rows_of_whole(end.match.positions) for end in (source, column)))

    def could_be_neighbours(column: Candidate) -> bool:
        if column.counts_rows or column.is_called_row_names:
            return False
        if column.share_known < _ALIKE * first.share_known or column.is_called_something_else:
            return False
        if _is_a_cluster(column, [source, *targets], ids) or (column.is_called_source and column.may_describe_an_end):
            return False
        if not column.may_be_amounts:
            return True
        is_unrelated = share_within(column) < 2 * ids.share_within_by_chance < share_within(first) / 2
        return column.spread >= _ALIKE * min(first.spread, 1) and (column.is_called_target or not is_unrelated)

    unused = [
        column.name for column in free if column is not source and column not in targets and could_be_neighbours(column)
    ]
    if unused:
        used = [column.name for column in targets]
        warn(
            f"The table of links also has ids in {listing(map(repr, unused))}, and only {listing(map(repr, used))} is "
            f"read as the neighbours of {source.name!r}. List the columns that hold neighbours, as in "
            f"{_targets_setting([*used, *unused])}."
        )


def _warn_of_numbered_rows(source: Candidate, targets: list[Candidate], ids: UnitIds, n_rows: int) -> None:
    """The rows' numbers beside two columns of ids may be units with two neighbours each, or only numbers of links."""
    if source.counts_rows and len(targets) == 2 and n_rows != len(ids.rows) and not targets[0].is_called_target:
        first, second = (column.name for column in targets)
        warn(
            f"In the table of links, {source.name!r} is read as each unit's id, but it also just numbers the rows. If "
            f"each row is one link, set {quoted(f'neighbours.source={first}')} {_targets_setting([second])}. If it is "
            f"the id, set {quoted(f'neighbours.source={source.name}')} {_targets_setting([first, second])}."
        )


def _targets_setting(names: Sequence[str]) -> str:
    return quoted(f"neighbours.target={names[0]}" if len(names) == 1 else f"neighbours.target=[{','.join(names)}]")
