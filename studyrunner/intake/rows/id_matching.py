"""Finding the cells of one table among the ids of another, also where the two files spell them differently."""

import decimal
import re
import unicodedata
from collections.abc import Callable, Iterator, Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np
import pandas as pd

from studyrunner.errors import StudyError
from studyrunner.intake.values.cells import distinct_cells, value_labels
from studyrunner.intake.values.variables import NO_ID
from studyrunner.numerics import Array
from studyrunner.readers.precision import EXACT_SINGLE
from studyrunner.readers.table import Column

#: In place of a position: a cell that names nobody, and one that names someone who is not among the ids.
BLANK, UNKNOWN = -1, -2
#: The kind of near match in which one table has the codes of ids, and the other their labels.
BY_LABELS = "value labels"
_WHOLE = re.compile(r"0|-?[1-9]\d{0,17}", re.ASCII)
_TRAILING_ZEROS = re.compile(r"^([-+]?\d+)[.,]0+$")
_IN_THOUSANDS = re.compile(r"[1-9]\d{0,2}([,.' \u2019]\d{3})+", re.ASCII)
_SCIENTIFIC = re.compile(r"(?P<digits>\d([.,]\d+)?)e\+?\d\d?", re.ASCII | re.IGNORECASE)
#: Ids were rounded if chance would give so seldom a set of which every one survives that rounding.
_BY_CHANCE = 1e-3
_SAMPLED_IDS = 500


def _in_full(cell: str) -> str:
    number = decimal.Decimal(cell.replace(",", ".")) if _SCIENTIFIC.fullmatch(cell) else None
    return str(int(number)) if number is not None and number == int(number) else cell


#: Each is applied on top of those before it.
_RESPELLINGS: dict[str, Callable[[str], str]] = {
    "the width of their characters": lambda cell: unicodedata.normalize("NFKC", cell),
    "scientific notation": _in_full,
    "thousands separators": lambda cell: re.sub(r"\D", "", cell) if _IN_THOUSANDS.fullmatch(cell) else cell,
    "letter case": str.casefold,
    "leading zeros": lambda cell: re.sub(r"(?<![\d.,])0+(?=\d)", "", cell),
    "the marks between their parts": lambda cell: re.sub(r"(?<=\w)[-_/: ]+(?=\w)", "/", cell),
}


def spelled(column: Column) -> tuple[Array, list[str]]:
    """Each cell's position among the distinct ones, and those as ids: 12.0 is 12."""
    codes, cells = distinct_cells(column)
    if column.text is None:
        return codes, cells
    in_thousands = [cell for cell in cells[:1000] if _IN_THOUSANDS.fullmatch(cell)]
    if any(not _TRAILING_ZEROS.fullmatch(cell) for cell in in_thousands):  # so that 1,000 is not 1
        return codes, cells
    return codes, [
        _TRAILING_ZEROS.sub(r"\1", cell) if cell.endswith("0") and not cell.isdigit() else cell for cell in cells
    ]


def whole_numbers(cells: Sequence[str]) -> Array | None:
    """If every one is written as a plain whole number."""
    return np.array(cells, dtype=np.int64) if all(map(_WHOLE.fullmatch, cells)) else None


class Match(NamedTuple):
    """A column's m cells, of which d are distinct."""

    codes: Array  # (m,) positions among the `cells`
    cells: list[str]  # (d,)
    found: Array  # (d,) positions among the ids, or BLANK or UNKNOWN
    #: For each kind of difference that was bridged, one cell and its id.
    bridged: dict[str, tuple[str, str]]
    #: For each kind that could not be, since some ids differ only so, one cell and an id that it resembles.
    resembled: dict[str, tuple[str, str]]

    @property
    def positions(self) -> Array:
        return self.found[self.codes]


def note_near_matches(matches: dict[str, Match], notes: list[str]) -> None:
    """One note for each kind of difference between the cells and the ids that they were matched to."""
    said = {
        kind: (name, *example) for name, match in reversed(matches.items()) for kind, example in match.bridged.items()
    }
    for kind, (name, cell, unit) in said.items():
        why = "by their value labels, and not their codes" if kind == BY_LABELS else f"although they differ by {kind}"
        notes.append(f"In {name!r}, {cell!r} is matched to the id {unit!r}: ids are matched {why}.")


class Ids:
    """The distinct `values` of one column of ids, with the file's `labels` for those that have one."""

    def __init__(self, name: str, values: Sequence[str], labels: dict[str, str]) -> None:
        self.name, self.values, self._labels = name, list(values), labels
        self._index = pd.Index(self.values, dtype=object)
        self._respelled: dict[str, pd.Index] = {}

    def __contains__(self, cell: str) -> bool:
        return cell in self._index

    @cached_property
    def numbers(self) -> Array | None:
        """The ids, if they are all whole numbers."""
        return whole_numbers(self.values)

    def find(self, column: Column, checked: bool = True) -> Match:
        """Unless it is `checked`, a column whose ids were rounded beyond repair is matched as it stands."""
        codes, cells = spelled(column)
        cells, found, bridged = self._by_codes_or_labels(cells, value_labels(column))
        lacking = np.flatnonzero(found < 0)
        found[lacking] = [BLANK if cells[position].lower() in NO_ID else UNKNOWN for position in lacking]
        match = Match(codes, cells, found, bridged, {})
        if BY_LABELS not in bridged:
            self._respell(match)
            if checked:
                self._undo_rounding(column.name, match)
        return match

    def _by_codes_or_labels(
        self, cells: list[str], labels: dict[str, str]
    ) -> tuple[list[str], Array, dict[str, tuple[str, str]]]:
        """Stata's encode numbers a column's texts anew in each file, so labels that match count before codes."""
        plain = self._index.get_indexer(pd.Index(cells, dtype=object))
        if not labels and not self._labels:
            return cells, plain, {}
        in_words = [labels.get(cell, cell) for cell in cells]
        own_words = pd.Index([self._labels.get(value, value) for value in self.values], dtype=object)
        ways = [(in_words, index) for index in (own_words, self._index) if index.is_unique]
        found = [index.get_indexer(pd.Index(words, dtype=object)) for words, index in ways]
        best = max(found, key=lambda positions: np.sum(positions >= 0))
        if np.sum(best >= 0) < np.sum(plain >= 0) or np.array_equal(best, plain):
            return cells, plain, {}
        first = int(np.argmax((best != plain) & (best >= 0)))
        return in_words, best, {BY_LABELS: (cells[first], self.values[best[first]])}

    def _spellings(self) -> Iterator[tuple[str, Callable[[str], str], pd.Index]]:
        index = self._index
        for kind, respell in _RESPELLINGS.items():
            if kind not in self._respelled:  # none of which changes a plain whole number
                self._respelled[kind] = index if self.numbers is not None else index.map(respell).astype(object)
            index = self._respelled[kind]
            yield kind, respell, index

    def _respell(self, match: Match) -> None:
        unknown = np.flatnonzero(match.found == UNKNOWN)
        cells = [match.cells[position] for position in unknown]
        for kind, respell, index in self._spellings() if cells else ():
            cells = [respell(cell) for cell in cells]
            distinct = index if index.is_unique else index.unique()
            found = distinct.get_indexer(pd.Index(cells, dtype=object))
            is_new = (found >= 0) & (match.found[unknown] == UNKNOWN)
            if not is_new.any():
                continue
            its_id = int(np.argmax(index == distinct[found[is_new][0]]))
            example = match.cells[unknown[is_new][0]], self.values[its_id]
            if not index.is_unique:
                match.resembled[kind] = example
                return
            match.found[unknown[is_new]] = found[is_new]
            match.bridged[kind] = example

    def _undo_rounding(self, name: str, match: Match) -> None:
        """A rounded id may well be another unit's, so this looks at the cells that were found too."""
        named = np.flatnonzero(match.found != BLANK)
        if self.numbers is None or not len(named):
            return
        written = [match.cells[position] for position in named]
        in_short = list(filter(None, (_SCIENTIFIC.fullmatch(cell) for cell in written if not cell.isdigit())))
        if not in_short and self.numbers.max() <= EXACT_SINGLE:
            return
        if (given := whole_numbers(list(map(_in_full, written)) if in_short else written)) is None:
            return
        digits = [len(re.sub(r"\D", "", found["digits"])) for found in in_short]
        if 2 * len(digits) > len(written):
            rounded = [f"{number:.{max(digits) - 1}e}" for number in self.numbers.tolist()]
            if len(set(rounded)) < len(rounded):
                raise self._merged(name, f"to {max(digits)} digits, as in {written[0]}")
        for kind, precision in (("single precision", np.float32), ("double precision", np.float64)):
            ours, theirs = _survives(self.numbers, precision), _survives(given, precision)
            if not _is_rounded(theirs, beside=ours) and not _is_rounded(ours, beside=theirs):
                continue
            index = pd.Index(self.numbers.astype(precision))
            if not index.is_unique:
                raise self._merged(name, f"to {kind}")
            found = index.get_indexer(pd.Index(given.astype(precision)))
            if (is_new := (found >= 0) & (found != match.found[named])).any():
                match.bridged[f"rounding to {kind}"] = written[int(is_new.argmax())], self.values[found[is_new][0]]
                match.found[named[is_new]] = found[is_new]
            return

    def _merged(self, name: str, how: str) -> StudyError:
        return StudyError(
            f"The ids in {name!r} were rounded {how}, which no longer tells the values of {self.name!r} apart. Make "
            "the table again from its source, with the ids as text or as whole numbers."
        )


def _survives(numbers: Array, precision: type[np.floating]) -> Array:
    """Booleans for a sample of them: whether a float of that precision holds it exactly, or would be printed as it."""
    numbers = np.random.default_rng(0).permutation(numbers)[:_SAMPLED_IDS]
    floats = numbers.astype(precision)
    survives = floats.astype(np.int64) == numbers
    if precision is np.float32 and not survives.all():
        survives |= floats.astype(str).astype(float) == numbers
    return survives


def _is_rounded(survives: Array, beside: Array) -> bool:
    return bool(survives.all() and beside.mean() ** len(survives) < _BY_CHANCE)
