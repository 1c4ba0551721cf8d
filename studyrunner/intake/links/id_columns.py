"""Which columns of a table of links hold units' ids, and not numbers that only happen to be ids too."""

from collections.abc import Sequence

import numpy as np

from studyrunner.intake.links.candidates import Candidate, Sign
from studyrunner.intake.rows.unit_ids import UnitIds
from studyrunner.numerics import Array

#: A column holds ids if this share of its values are ids, since a survey may name many people from outside,
_SOME_KNOWN = 0.2
#: and if they span this share of what those of the widest column do. A weight or a village's number spans less.
SOME_SPREAD = 0.5
#: So many different ids are too many for a rating, and so many cells are enough to show how they spread.
SEVERAL = 10
_NEARLY_ALL = 0.9


def holding_ids(columns: Sequence[Candidate], ids: UnitIds, n_rows: int) -> list[Candidate]:
    some_known = [column for column in columns if column.share_known >= _SOME_KNOWN]
    widest = min(1, max((column.spread for column in some_known), default=0))

    def looks_like_ids(column: Candidate) -> bool:
        if column.has_a_usual_name:
            return column.share_known > 0
        is_plainly_named = column.is_plainly_named and column.n_known >= SEVERAL
        is_spread = column.spread >= SOME_SPREAD * widest and not column.is_called_something_else
        return column in some_known and (is_spread or is_plainly_named)

    found = [column for column in columns if looks_like_ids(column)]
    found = _unless_too_few(found, [column for column in found if not groups_another(column, some_known, ids)])
    found = _unless_too_few(found, [column for column in found if not column.may_describe_an_end])
    return [column for column in found if not _only_numbers_the_rows(column, found, some_known, ids, n_rows)]


def _unless_too_few(columns: list[Candidate], kept: list[Candidate]) -> list[Candidate]:
    return kept if sum(not column.is_called_row_names for column in kept) >= 2 else columns


def groups_another(column: Candidate, others: Sequence[Candidate], ids: UnitIds) -> bool:
    """Whether it gives the household, the village or the like of the units in some other column."""
    if column.has_a_usual_name or column.is_plainly_named:
        return False
    for other in (other for other in others if other.n_known > column.n_known):
        if len(other.match.codes) != len(column.match.codes):
            continue
        is_known = other.match.positions >= 0
        units, values = other.match.positions[is_known], column.match.codes[is_known]
        if len(units) - other.n_known >= 2 * SEVERAL and _n_pairs(units, values) == other.n_known:
            return True
        if ids.cluster is not None and not ids.scopes and not column.is_called_target:
            clusters = ids.cluster[ids.rows_of_whole(units)]
            if other.n_known > _n_pairs(clusters, values) == len(np.unique(clusters)) == len(np.unique(values)):
                return True
    return False


def _n_pairs(first: Array, second: Array) -> int:
    return np.unique([first, second], axis=1).shape[1]


def _only_numbers_the_rows(
    column: Candidate, holding: list[Candidate], some_known: list[Candidate], ids: UnitIds, n_rows: int
) -> bool:
    """Row numbers are the units' own ids in a table with a row for each unit, and mean nothing in a list of links."""
    is_row_names = column.is_called_row_names and not all(other.is_unnamed for other in some_known)
    if column.has_a_usual_name or not (is_row_names or column.counts_rows):
        return False
    others = [other for other in holding if other is not column]
    could_do_without = len(some_known) > 2 if is_row_names else len(others) >= 2
    if column.share_known <= _NEARLY_ALL or not could_do_without:
        return column.share_known <= _NEARLY_ALL
    if not column.is_unique or any(other.as_a_source <= Sign.ID for other in others):
        return True
    if len(others) > 2:  # a wide table, whose ids may stand in another column
        return is_row_names and any(other.is_unique and len(other.known) >= len(column.known) for other in others)
    has_a_row_for_each = n_rows == len(ids.rows)
    lists_neighbours = all(other.is_called_target for other in others)
    if is_row_names:
        return not (has_a_row_for_each and lists_neighbours)
    return not (has_a_row_for_each or lists_neighbours or column.as_a_source is Sign.ID)
