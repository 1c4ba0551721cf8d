"""Signs that other columns than the chosen ones are the ends of the links, or that those are the wrong way round."""

from collections.abc import Sequence

import numpy as np

from studyrunner.consoles import quoted
from studyrunner.errors import listing
from studyrunner.intake.links.candidates import Candidate, Sign
from studyrunner.intake.links.id_columns import groups_another
from studyrunner.intake.links.listed import IN_THE_LINKS
from studyrunner.intake.rows.unit_ids import UnitIds
from studyrunner.intake.values.cells import cell_codes
from studyrunner.messages import warn
from studyrunner.readers.table import Column, Table

#: Another column is as good as the chosen one if it reaches this share of its known ids, and of their spread.
_ALIKE = 0.75
_FEWEST_ROWS = 20
#: That every unit of a column has the same number of links counts so many times as much as that its rows are grouped.
_A_SET_NUMBER = 2


def _settings(source: str, targets: Sequence[str]) -> str:
    listed = targets[0] if len(targets) == 1 else f"[{','.join(targets)}]"
    return f"{quoted(f'neighbours.source={source}')} {quoted(f'neighbours.target={listed}')}"


def warn_of_further_ids(free: list[Candidate], source: Candidate, targets: list[Candidate], ids: UnitIds) -> None:
    first = targets[0]

    def share_within(column: Candidate) -> float:
        if ids.scopes or len(column.match.codes) != len(source.match.codes):
            return np.nan
        return ids.share_within_clusters(*(ids.rows_of_whole(end.match.positions) for end in (source, column)))

    def could_be_an_end(column: Candidate) -> bool:
        if column is source or column in targets or column.counts_rows or column.is_called_row_names:
            return False
        if column.share_known < _ALIKE * first.share_known or column.is_called_something_else:
            return False
        if groups_another(column, [source, *targets], ids) or (column.is_called_source and column.may_describe_an_end):
            return False
        is_unrelated = share_within(column) < 2 * ids.share_within_by_chance < share_within(first) / 2
        is_spread = column.spread >= _ALIKE * min(first.spread, 1)
        return not column.may_be_amounts or (is_spread and (column.is_called_target or not is_unrelated))

    if unused := [column.name for column in free if could_be_an_end(column)]:
        used = [column.name for column in targets]
        warn(
            f"{IN_THE_LINKS}, each link is read as going from {source.name!r} to {listing(map(repr, used))}, but there "
            f"are ids in {listing(map(repr, unused))} too. Name the column of the unit's own id, and those of its "
            f"neighbours. If the others are further neighbours, that is {_settings(source.name, [*used, *unused])}. If "
            f"they are not, and the reading is right, it is {_settings(source.name, used)}."
        )


def warn_of_numbered_rows(source: Candidate, targets: list[Candidate], ids: UnitIds, n_rows: int) -> None:
    """The rows' numbers beside two columns of ids may be units with two neighbours each, or only numbers of links."""
    if source.counts_rows and len(targets) == 2 and n_rows != len(ids.rows) and not targets[0].is_called_target:
        first, second = (column.name for column in targets)
        warn(
            f"{IN_THE_LINKS}, {source.name!r} is read as each unit's id, but it also just numbers the rows. If each "
            f"row is one link, set {_settings(first, [second])}. If it is the id, set "
            f"{_settings(source.name, [first, second])}."
        )


def checked_order(source: Candidate, target: Candidate, table: Table) -> tuple[Candidate, Candidate, str]:
    """The source and the target, and a warning if the rows suggest that it was the target that did the naming.

    A header that only hints does not overrule both the order of the columns and that of the rows.
    """
    if source.as_a_source < Sign.ID or target.has_a_usual_name:
        return source, target, ""
    against = _signs_of_naming(table.columns[target.name]) - _signs_of_naming(table.columns[source.name])
    if against <= 0:
        return source, target, ""
    first, second = sorted((source, target), key=lambda column: list(table.columns).index(column.name))
    if first is source and (source.as_a_source is Sign.ID or target.is_called_target):
        return source, target, ""
    if first is target and against >= _A_SET_NUMBER:
        return first, second, ""
    sign = f"the rows are arranged by {second.name!r}" if first is source else "the headers suggest the reverse"
    settings = [quoted(f"neighbours.source={column.name}") for column in (second, first)]
    doubt = (
        f"{IN_THE_LINKS}, each link is read as going from {first.name!r} to {second.name!r}, in the order of the "
        f"columns, but {sign}. A source is affected by its targets. So set {settings[0]} if those units named the "
        f"others, and {settings[1]} if not."
    )
    return first, second, doubt


def _signs_of_naming(column: Column) -> int:
    """A survey lists each respondent's links together, and above all it asks each for the same number."""
    codes = cell_codes(column)
    times = np.bincount(codes[codes >= 0])
    is_grouped = np.count_nonzero(np.diff(codes)) < len(times) + 1 < len(codes) - _FEWEST_ROWS
    names_a_set_number = len(times) >= _FEWEST_ROWS and np.mean(times == times.max()) > 0.9 and times.max() > 1
    return bool(is_grouped) + _A_SET_NUMBER * bool(names_a_set_number)
