"""Whether a matrix that has no ids is really in the order of the table's rows."""

import numpy as np

from studyrunner.intake.links.listed import Listed
from studyrunner.intake.unit_ids import UnitIds
from studyrunner.messages import warn
from studyrunner.numerics import Array

#: Links follow the clusters if they stay within them so many times as often as chance would have it.
_TIMES_CHANCE = 2
#: A pattern is no accident if it would come about so seldom in a matrix of another order.
_BY_CHANCE = 0.005


def check_order(listed: Listed, ids: UnitIds, notes: list[str]) -> None:
    said = "The matrix of links is matched to the units by position, and not by id"
    notes.append(f"{said}: its first row and column belong to the table's first row, and so on.")
    source, target = listed.ends
    within, by_chance = ids.share_within_clusters(source, target), ids.share_within_by_chance
    numbers = ids.whole.numbers if ids.parts else None
    if _is_in_order_of_appearance(source, target, ids.n_rows):
        doubt = "Its rows are in the order in which a list of links would first name them, as networkx leaves them"
    elif within < min(_TIMES_CHANCE * by_chance, (1 + by_chance) / 2):
        doubt = f"Only {within:.0%} of its links stay within a cluster, which is no more than chance would give"
    elif np.isnan(within) and numbers is not None and np.any(np.diff(numbers) < 0):
        doubt = f"The table is not sorted by {ids.in_words}, and the matrix may be"
    else:
        return
    warn(
        f"{said}. {doubt}, so it may link the wrong units. Give the graph itself, or a table of links, since those "
        "are matched by data.id."
    )


def _is_in_order_of_appearance(source: Array, target: Array, size: int) -> bool:
    """In that order, a row with no link to an earlier one came in together with the next, and so is linked to it."""
    earlier, later = (pick(source, target)[source != target] for pick in (np.minimum, np.maximum))
    has_earlier, has_next, has_later = (
        np.bincount(rows, minlength=size) > 0 for rows in (later, earlier[later == earlier + 1], earlier)
    )
    newcomers = has_later & ~has_earlier
    if not has_next[newcomers].all() or not (others := has_later & has_earlier).any():
        return False
    return bool(((has_next[others].sum() + 1) / (others.sum() + 1)) ** (newcomers.sum() - 1) < _BY_CHANCE)
