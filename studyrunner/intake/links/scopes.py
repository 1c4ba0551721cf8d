"""Where ids start again in each village or the like: which column of the links gives that for each end."""

import re
from collections.abc import Sequence

import numpy as np

from studyrunner.errors import StudyError, listing
from studyrunner.intake.header_words import says, words_in
from studyrunner.intake.id_matching import Ids
from studyrunner.intake.links import words
from studyrunner.readers.table import Table

#: A column under another name is the scope if it holds this share of the scope's values, and hardly any others.
_SAME_VALUES = 0.9


def scope_columns(table: Table, scope: Ids, ends: Sequence[str]) -> list[str]:
    """Those whose header has the scope's name, as friend_village has; or else one that has the same values."""
    name = "".join(word for word in words_in(scope.name) if word != "id") or scope.name
    free = [header for header in table.columns if header not in ends]
    pattern = rf"\b{' ?'.join(map(re.escape, name))}(id)?\b" if len(name) < 4 else " ?".join(map(re.escape, name))
    if named := [header for header in free if says(pattern, header)]:
        return named
    for header in (header for header in free if not says(rf"\b({words.SOURCE}|{words.TARGET})\b", header)):
        found = scope.find(table.columns[header], checked=False).found
        if len(np.unique(found[found >= 0])) >= _SAME_VALUES * max(len(found), len(scope.values)):
            return [header]
    return []


def scope_of_each(ends: Sequence[str], columns: Sequence[str], scope: Ids, own: Ids) -> list[str]:
    """For each end, the column that shares a word with it, as village_j does with id_j; or else the plain one."""
    if len(columns) == 1:
        return [columns[0]] * len(ends)
    common = {*words_in(scope.name), *words_in(own.name), "id"}
    marks = {column: set(words_in(column)) - common for column in columns}
    plain = [column for column in columns if not marks[column]]
    found = []
    for end in ends:
        marked = [column for column in columns if marks[column] and marks[column] <= set(words_in(end))]
        found += [max(marked, key=lambda column: len(marks[column]))] if marked else plain[:1]
    if len(found) == len(ends) and set(found) == set(columns):
        return found
    raise StudyError(
        f"It is not clear which of {listing(map(repr, columns))} belongs to which of {listing(map(repr, ends))}. Name "
        f"each after its end of the link, as in {ends[-1]}_{scope.name}."
    )
