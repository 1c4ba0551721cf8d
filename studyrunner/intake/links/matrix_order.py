"""Whether a matrix that has no ids is really in the order of the table's rows."""

import dataclasses

import numpy as np

from studyrunner.intake.links.listed import Listed
from studyrunner.intake.rows.unit_ids import UnitIds
from studyrunner.messages import warn
from studyrunner.numerics import Array

#: Links follow the clusters if they stay within them so many times as often as chance would have it.
_TIMES_CHANCE = 2
#: A pattern is no accident if it would come about so seldom in a matrix of another order.
_BY_CHANCE = 0.005


def in_the_tables_order(listed: Listed, ids: UnitIds) -> Listed:
    """The same links, after a note that they are taken to be in that order, and a warning if that is in doubt."""
    said = "The matrix is matched to the units by position, and not by id"
    listed.others.notes.append(f"{said}: its first row and column belong to the table's first row, and so on.")
    if doubt := _doubt(listed, ids):
        warn(
            f"{said}. {doubt}, so the wrong units may be neighbours. Give the graph itself, a list of pairs or a "
            "matrix labelled with ids, since those are matched by data.id."
        )
    return dataclasses.replace(listed, is_by_position=True)


def _doubt(listed: Listed, ids: UnitIds) -> str:
    source, target = listed.ends
    within, by_chance = ids.share_within_clusters(source, target), ids.share_within_by_chance
    if _is_in_order_of_appearance(source, target, ids.n_rows):
        return "Its rows are in the order in which a list of pairs would first name them, as networkx leaves them"
    if within < min(_TIMES_CHANCE * by_chance, (1 + by_chance) / 2):
        return f"Only {within:.0%} of its pairs lie within a cluster, which is no more than chance would give"
    if np.isnan(within) and ids.parts:
        return f"{ids.in_words} is not used, and there are no clusters to check the order against"
    return ""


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
