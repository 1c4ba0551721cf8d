"""Where ids start again in each village or the like: which column of the links gives that for each end."""

from collections.abc import Sequence

import numpy as np

from studyrunner.errors import StudyError, listing
from studyrunner.intake.links import words
from studyrunner.intake.links.listed import IN_THE_LINKS
from studyrunner.intake.rows.id_matching import BLANK, UNKNOWN, Ids
from studyrunner.intake.values.header_words import says, words_in
from studyrunner.messages import warn
from studyrunner.readers.table import Table

#: A column under another name is the scope if it holds this share of the scope's values, and hardly any others.
_SAME_VALUES = 0.9
#: It is that of another end if it equals the first in this share of its rows, since most links stay within a scope.
_MOSTLY_EQUAL = 0.6
_SHORTEST_ABBREVIATION = 4
#: A column with no more values than this is as likely a rating.
_MOST_RATINGS = 5


def scope_columns(table: Table, scope: Ids, ends: Sequence[str]) -> list[str]:
    """In the table's order: those named after the scope, as friend_vill is, and those that have its values."""
    free = {name: scope.find(column, checked=False) for name, column in table.columns.items() if name not in ends}
    found = [name for name in free if _is_named_after(name, scope)]
    for name, match in free.items() if not found else ():
        known = len(np.unique(match.found[match.found >= 0]))
        is_an_end = says(words.AN_END, name)
        if not found and not is_an_end and known >= _SAME_VALUES * max(len(match.found), len(scope.values)):
            found = [name]
    if not found:
        return []
    first = free[found[0]].positions

    def mostly_equals_the_first(name: str) -> bool:
        own = free[name].positions
        return len(np.unique(own)) > 2 and np.mean((own == first)[own != BLANK]) >= _MOSTLY_EQUAL

    return [name for name in free if name in found or mostly_equals_the_first(name)]


def warn_of_a_further_scope(table: Table, scope: Ids, used: Sequence[str]) -> None:
    """Of an unused column that has nothing but the scope's values, and most of them."""
    for name in (name for name in table.columns if name not in used and not says(words.WEIGHT, name)):
        found = scope.find(table.columns[name], checked=False).found
        if not (found == UNKNOWN).any() and np.sum(found >= 0) > max(_MOST_RATINGS, len(scope.values) / 2):
            warn(
                f"{IN_THE_LINKS}, {name!r} has values of {scope.name!r}, and is not used. If it says where the "
                f"neighbour is, give it a name such as target_{scope.name}."
            )


def _is_named_after(header: str, scope: Ids) -> bool:
    name = "".join(word for word in words_in(scope.name) if word != "id") or scope.name
    parts = words_in(header)
    if len(name) < _SHORTEST_ABBREVIATION:
        return name in parts or f"{name}id" in parts
    return name in "".join(parts) or any(name.startswith(part) for part in parts if len(part) >= _SHORTEST_ABBREVIATION)


def scope_of_each(ends: Sequence[str], columns: Sequence[str], scope: Ids, own: Ids, headers: list[str]) -> list[str]:
    """For each end, the column that shares a word with it, as village_j does with id_j; or else the plain one.

    If the words do not tell, and there is a column for each end, they go together in the order of the `headers`.
    """
    if len(columns) == 1:
        return [columns[0]] * len(ends)
    common = {*words_in(scope.name), *words_in(own.name), "id"}
    marks = {
        column: {word for word in words_in(column) if word not in common and not _is_named_after(word, scope)}
        for column in columns
    }
    plain = [column for column in columns if not marks[column]]
    found = []
    for end in ends:
        marked = [column for column in columns if marks[column] and marks[column] <= set(words_in(end))]
        found += [max(marked, key=lambda column: len(marks[column]))] if marked else plain[:1]
    if len(found) == len(ends) and set(found) == set(columns):
        return found
    if len(columns) == len(ends) and plain:
        return [plain[0], *(column for column in columns if column != plain[0])]
    if len(columns) == len(ends):
        in_order = sorted(ends, key=headers.index)
        return [columns[in_order.index(end)] for end in ends]
    raise StudyError(
        f"It is not clear which of {listing(map(repr, columns))} belongs to which of {listing(map(repr, ends))}. Name "
        f"each after its end of the link, as in {ends[-1]}_{scope.name}."
    )
