"""What each column of a table of links looks like, as a possible end of the links."""

import re
from dataclasses import dataclass
from enum import IntEnum
from functools import cached_property

import numpy as np

from studyrunner.intake.links import words
from studyrunner.intake.rows.id_matching import BLANK, Ids, Match, whole_numbers
from studyrunner.intake.values.header_words import says, words_in
from studyrunner.numerics import Array
from studyrunner.readers.table import Table

_SAMPLED_ROWS = 5_000
#: Larger numbers than this are seldom amounts, ages or years that happen to be ids too.
_SMALL_NUMBERS = 10_000
_ORDINALS = ("first", "second", "third", "fourth", "fifth", "sixth", "one", "two", "three", "four", "five", "six")
_USUAL_NAMES = ("source", "from", "ego", "sender", "target", "to", "alter", "receiver")
_UNNAMED = re.compile(r"column \d+")


class Sign(IntEnum):
    """How a header bears on being the source, from the strongest sign that it is to a sign that it is not."""

    USUAL = 0  # source, from, ego or sender
    WORD = 1  # it has such a word among others
    ID = 2  # it is that of data.id
    NONE = 3
    TARGET = 4


@dataclass(frozen=True, eq=False)
class Candidate:
    """One column, judged by a sample of its rows."""

    name: str
    match: Match
    ids: Ids
    counts_rows: bool  # whether it runs 0, 1, 2 or 1, 2, 3 down the table

    @cached_property
    def known(self) -> Array:
        """The positions among the ids, of the cells that are ids."""
        return self.match.positions[self.match.positions >= 0]

    @cached_property
    def share_known(self) -> float:
        """Of the distinct cells, so that a code for nobody counts once."""
        filled = self.match.found[self.match.found != BLANK]
        return float(np.mean(filled >= 0)) if len(filled) else 0.0

    @cached_property
    def n_known(self) -> int:
        return len(np.unique(self.known))

    @property
    def is_unique(self) -> bool:
        """Whether no id is in two rows."""
        return self.n_known == len(self.known)

    @cached_property
    def may_be_amounts(self) -> bool:
        """Whether it could match the ids by accident, as a weight of 1 to 5 matches the units 1 to 5."""
        cells = [cell for cell, found in zip(self.match.cells, self.match.found, strict=True) if found >= 0]
        numbers = whole_numbers(cells)
        return numbers is not None and bool(np.all(numbers < _SMALL_NUMBERS))

    @cached_property
    def spread(self) -> float:
        """The share of the sorted ids that the middle nine tenths of its cells span."""
        if not len(self.known):
            return 0.0
        if not self.may_be_amounts:
            return 1.0
        in_order = self.ids.numbers if self.ids.numbers is not None else np.strings.zfill(self.ids.values, 20)
        low, high = np.quantile(np.argsort(np.argsort(in_order))[self.known], [0.05, 0.95])
        return float(high - low + 1) / (0.9 * len(self.ids.values))

    @property
    def is_unnamed(self) -> bool:
        return bool(_UNNAMED.fullmatch(self.name))

    @property
    def is_called_row_names(self) -> bool:
        """By the header that pandas or R gives them, or by having none although it comes first."""
        is_named_so = self.name in ("X", "index", "...1", "rowname", "row.names") and self.is_unique
        is_a_serial = self.counts_rows and self.says(r"^(no|n|nr|num|number|s no|sno|serial|row|line|obs)$")
        return is_named_so or is_a_serial or self.name in ("column 1", "Unnamed: 0")

    def says(self, pattern: str) -> bool:
        return says(pattern, self.name)

    @property
    def is_called_source(self) -> bool:
        return self.says(rf"\b({words.SOURCE})(id)?\b") and not self.is_called_target

    @property
    def is_called_target(self) -> bool:
        return self.says(rf"\b({words.TARGET})(id)?\b")

    @property
    def has_a_usual_name(self) -> bool:
        return self.name.lower() in _USUAL_NAMES

    @property
    def is_plainly_named(self) -> bool:
        """By a word for an end and nothing else, as friend and friend2_id are."""
        return self.says(words.AN_END)

    @property
    def as_a_source(self) -> Sign:
        if self.is_called_source:
            return Sign.USUAL if self.has_a_usual_name else Sign.WORD
        if "".join(words_in(self.name)) == "".join(words_in(self.ids.name.rpartition("/")[2])):
            return Sign.ID
        return Sign.TARGET if self.is_called_target else Sign.NONE

    @property
    def is_called_something_else(self) -> bool:
        is_an_end = self.is_called_source or self.is_called_target or self.says(r"\bid\b")
        return not is_an_end and self.says("|".join([words.WEIGHT, words.DISTANCE, words.WAVE, words.AMOUNT]))

    @property
    def may_describe_an_end(self) -> bool:
        """Whether it may be something about a source or a target, as ego_age is, and not its id."""
        plain = rf"({words.SOURCE}|{words.TARGET}|{words.UNIT})(id)?|\d+|[a-h]"
        others = set(words_in(self.name)) - {*words_in(self.ids.name), *_ORDINALS}
        has_another_word = any(not re.fullmatch(plain, word) for word in others)
        is_an_end = self.is_called_source or self.is_called_target
        return is_an_end and has_another_word and self.may_be_amounts and not self.says(r"\bid\b")

    @cached_property
    def stem(self) -> tuple[str, ...]:
        """What friend1_id shares with friend2_id, and a header with its duplicates."""
        parts = list(words_in(re.sub(r" \(column \d+\)$", "", self.name)))
        counting = [k for k, word in enumerate(parts) if word.isdigit()]
        counting = counting or [k for k, word in enumerate(parts) if word in _ORDINALS or (k and word in "abcdefgh")]
        return tuple(word for k, word in enumerate(parts) if k not in counting[-1:])


def candidates(table: Table, ids: Ids) -> list[Candidate]:
    """For the columns that have anything in them."""
    rows = np.arange(0, len(table.rows), 1 + len(table.rows) // _SAMPLED_ROWS)
    found = []
    for name, column in table.columns.items():
        match = ids.find(column[rows], checked=False)
        if (match.found == BLANK).all() and len(rows) < len(table.rows):  # it may have a few cells in other rows
            match = ids.find(column, checked=False)
        numbers = whole_numbers(match.cells) if len(match.cells) == len(rows) > 2 else None
        counts_rows = numbers is not None and numbers[0] in (0, 1) and np.array_equal(numbers - numbers[0], rows)
        if (match.found != BLANK).any():
            found.append(Candidate(name, match, ids, counts_rows))
    return found
