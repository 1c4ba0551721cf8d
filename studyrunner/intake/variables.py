"""Reading a column as numbers, as yes or no, as labels, or as whichever a covariate turns out to be."""

import math
import re
import unicodedata
from collections import Counter
from dataclasses import dataclass

import numpy as np
import pandas as pd

from studyrunner import limits
from studyrunner.errors import StudyError, counted, listing, require, unknown
from studyrunner.intake.numbers import MISSING, NumberReader
from studyrunner.messages import warn
from studyrunner.numerics import Array
from studyrunner.readers.table import Column, Table

LARGEST = 1e100  # sums of squares must stay finite
_TRUTH = dict.fromkeys(("true", "t", "yes", "y"), 1.0) | dict.fromkeys(("false", "f", "no", "n"), 0.0)
_NEVER_LABELS = ("", "NaN", "nan", "#N/A", "<NA>")
_PERHAPS_MISSING = ("NA", "N/A", "n/a", "NULL", "null", ".")
_WHOLE = re.compile(r"0|-?[1-9]\d{0,17}", re.ASCII)
_WITH_UNIT_OR_DATE = re.compile(
    r"[-+]?[$€£¥]\s?[-+]?[\d.,\s]+|[-+]?[\d.,\s]+[%$€£¥]|\d{4}-\d\d-\d\d.*|\d\d?[./]\d\d?[./]\d{4}"
)


@dataclass(frozen=True, eq=False)
class Variable:
    """Numbers (n,), which are positions in `levels` if there are any. NaN and ±∞ count as missing."""

    values: Array
    levels: Array | None = None

    @property
    def labels(self) -> Array:
        return self.values if self.levels is None else self.levels[np.nan_to_num(self.values).astype(int)]

    @property
    def missing(self) -> Array:
        return ~(np.abs(self.values) < LARGEST)

    def __getitem__(self, rows: Array) -> "Variable":
        return Variable(self.values[rows], self.levels)


def _spell(number: float) -> str:
    return str(int(number)) if float(number).is_integer() else repr(float(number))


def _factorize(column: Column) -> tuple[Array, list[str]]:
    """Each cell's position among the distinct cells, and those as text, in which some may then coincide."""
    if column.text is None:
        codes, distinct = pd.factorize(np.asarray(column.numbers), use_na_sentinel=False)
        return codes, [_spell(number) if math.isfinite(number) else "" for number in distinct.tolist()]
    cells = column.text.astype(object)
    if column.numbers is not None:
        typed = np.isfinite(column.numbers)
        cells[typed] = [_spell(number) for number in column.numbers[typed]]
    codes, distinct = pd.factorize(cells)
    return codes, [_tidied(cell) for cell in distinct.tolist()]


def _tidied(label: str) -> str:
    """Labels that look the same are the same, whatever kind of space or accent they were typed with."""
    return unicodedata.normalize("NFC", " ".join(label.split()))


class VariableReader:
    """Reads the columns of one table. What it decides goes into the table's notes."""

    def __init__(self, table: Table, decimal: str, numeric: list[str]) -> None:
        """`numeric` names the columns that may settle the decimal mark."""
        self.table, self._numbers = table, NumberReader(table, decimal, numeric)

    def _read(self, column: Column) -> tuple[Array, Array]:
        """Numbers, or 1 and 0 for a column of truth words; and which cells are neither."""
        values, unreadable = self._numbers.read(column)
        if column.text is not None and unreadable.any() and np.isin(values[~np.isnan(values)], (0, 1)).all():
            truth = np.array([_TRUTH.get(cell.lower(), np.nan) for cell in column.text[unreadable].tolist()])
            # A lone "no" among numbers is a stray word, and F beside M is a category.
            if np.isfinite(truth).mean() >= 0.95 and unreadable.sum() > np.isfinite(values).sum():
                values[unreadable], unreadable[unreadable.copy()] = truth, np.isnan(truth)
        return values, unreadable

    def _stray(self, column: Column, unreadable: Array, advice: str) -> StudyError:
        assert column.text is not None
        words = listing(map(repr, dict.fromkeys(cell[:40] for cell in column.text[unreadable][:100])), 3)
        return StudyError(
            f"{column.name!r} should hold numbers, but has {words} in {self.table.where(unreadable)}. {advice}"
        )

    def _numeric(self, name: str, values: Array) -> Variable:
        """Warns of a value like −999 that lies far from all the others."""
        for end in (np.fmin.reduce(values), np.fmax.reduce(values)):
            if re.fullmatch(r"-?99+", _spell(end)):
                rest = values[np.isfinite(values) & (values != end)]
                if len(rest) and np.abs(rest - end).min() > 3 * np.ptp(rest) > 0:
                    warn(
                        f"{name!r} is {end:g} in {self.table.where(values == end)}, far from its other values. "
                        "If that is a code for missing, empty those cells."
                    )
        return Variable(values)

    def number(self, name: str) -> Variable:
        column = self.table.columns[name]
        values, unreadable = self._read(column)
        if unreadable.any():
            raise self._stray(column, unreadable, "Correct the cell, or leave it empty if it is missing.")
        return self._numeric(name, values)

    def is_numeric(self, name: str) -> bool:
        return not self._read(self.table.columns[name])[1].any()

    def is_missing(self, name: str) -> Array:
        """Booleans for each row."""
        values, unreadable = self._read(self.table.columns[name])
        return np.isnan(self.label(name).values if unreadable.any() else values)

    def spelled(self, name: str) -> Array:
        """Each row's label as text, and "" where it is missing."""
        variable = self.label(name)
        assert variable.levels is not None
        return np.append(variable.levels.astype(str), "")[np.nan_to_num(variable.values, nan=-1).astype(int)]

    def value_labels(self, name: str) -> dict[str, str]:
        """The file's label for each code, with the code spelled as `spelled` does."""
        labels = self.table.columns[name].value_labels
        return {code if isinstance(code, str) else _spell(code): label for code, label in labels.items()}

    def equals(self, name: str, text: str) -> Array:
        """1 where the cell or its value label is `text`, NaN where it is missing, and else 0."""
        cells = self.spelled(name)
        codes = {label: code for code, label in self.value_labels(name).items()}
        wanted, present = _tidied(text), set(np.unique(cells).tolist()) - {""}
        if wanted not in present and wanted not in codes and wanted not in (self.table.columns[name].levels or ()):
            raise StudyError(f"no row has that value. {unknown(f'value of {name!r}:', text, [*present, *codes])}")
        return np.where(cells == "", np.nan, cells == (wanted if wanted in present else codes.get(wanted, wanted)))

    def covariate(self, name: str, categorical: bool) -> Variable:
        """Numbers if most cells are numbers, and otherwise categories."""
        column = self.table.columns[name]
        if not categorical and column.levels is None:
            values, unreadable = self._read(column)
            codes = set(np.unique(values[np.isfinite(values)])) if column.value_labels else set()
            labelled = len(codes) > 2 and codes <= column.value_labels.keys()
            if not unreadable.any() and not labelled:
                return self._numeric(name, values)
            if not labelled and unreadable.sum() <= np.isfinite(values).sum():
                raise self._stray(column, unreadable, "Correct the cell, or list the column in data.categorical.")
        variable = self.label(name)
        assert variable.levels is not None
        count, example = len(variable.levels), str(variable.levels[0]) if len(variable.levels) else ""
        require(
            categorical or count < 5 or not _WITH_UNIT_OR_DATE.fullmatch(example),
            f"{name!r} holds text such as {example!r}. Make it a plain number, or list it in data.categorical.",
        )
        require(
            count <= limits.LEVELS and (categorical or count <= max(10, len(variable.values) / 2)),
            f"{name!r} has {count:,} categories, such as {example!r}, for {len(variable.values):,} units; the limit "
            f"is {limits.LEVELS}, or half the units. Turn it into numbers, merge categories, or leave it out.",
        )
        names = [column.value_labels.get(level, level) for level in variable.levels.tolist()]
        return Variable(variable.values, np.array(names, dtype=object)) if len(set(names)) == count else variable

    def label(self, name: str) -> Variable:
        """Labels exactly as written, as whole numbers if they all are plain ones."""
        column = self.table.columns[name]
        if column.numbers is not None and column.numbers.dtype.kind == "i":
            codes, ids = pd.factorize(column.numbers, sort=True)
            return Variable(1.0 * codes, ids)
        codes, distinct = _factorize(column)
        levels = set(distinct) - set(_NEVER_LABELS)
        doubtful = levels & set(_PERHAPS_MISSING)
        whole = all(_WHOLE.fullmatch(level) for level in levels - doubtful)
        if whole:  # among plain numbers, NA is a missing number
            ordered = sorted(levels - doubtful, key=int)
        else:
            declared = [level for level in column.levels or () if level in levels]
            ordered = list(dict.fromkeys([*declared, *sorted(levels)]))
            if doubtful and column.levels is None:
                warn(
                    f"{listing(map(repr, sorted(doubtful)))} in {name!r} is kept as a label. "
                    "Empty those cells if it means missing."
                )
            if len({re.sub(r"\.0+$", "", level.casefold()) for level in levels}) < len(levels):
                warn(
                    f"Some labels in {name!r} differ only in letter case or a final .0, and are kept apart. "
                    "Respell them if they are the same."
                )
        position = {level: float(index) for index, level in enumerate(ordered)}
        values = np.array([position.get(cell, np.nan) for cell in distinct])[codes]
        return Variable(values, np.array(ordered, dtype=np.int64 if whole else object))

    def binary(self, name: str, treated: str | None, advice: str) -> tuple[Variable, str]:
        """1 and 0, and how they were coded. Only 0/1 and truth words are understood without `treated`."""
        column = self.table.columns[name]
        codes, distinct = _factorize(column)
        meanings = [_meaning(cell) for cell in distinct]
        counts: Counter[str] = Counter()
        for meaning, count in zip(meanings, np.bincount(codes).tolist(), strict=True):
            counts[meaning] += count
        kinds = [meaning for meaning, _ in counts.most_common() if meaning]
        shown = {meaning: cell for cell, meaning in reversed(list(zip(distinct, meanings, strict=True)))}
        if len(kinds) > 2:
            rare = np.isin(meanings, kinds[2:])[codes]
            raise StudyError(
                f"{name!r} must be binary, but besides {shown[kinds[0]]!r} and {shown[kinds[1]]!r} it has "
                f"{listing((repr(shown[kind][:40]) for kind in kinds[2:]), 3)} in {counted(rare.sum(), 'row')} "
                f"({self.table.where(rare)}). Recode it to two values."
            )
        codes_labelled = ((code, label) for code, label in column.value_labels.items() if not isinstance(code, str))
        labelled = {_meaning(label): _spell(code) for code, label in codes_labelled}
        one = "1" if treated is None else _meaning(treated)
        values = " and ".join(repr(shown[kind]) for kind in sorted(kinds))
        if treated is None and labelled.keys() == {"0", "1"} and set(labelled.values()) >= set(kinds):
            one = labelled["1"]  # codes that the file itself labels yes and no
        elif treated is None:
            require(
                set(kinds) <= {"0", "1"}, f"{name!r} holds {values}, and which means yes is never guessed. {advice}"
            )
        elif one not in kinds:
            one = labelled.get(one, one)
            require(one in kinds, f"data.treated={treated} does not occur in {name!r}, which holds {values}.")
        coded = np.array([np.nan if meaning == "" else float(meaning == one) for meaning in meanings])[codes]
        other = next((repr(shown[kind]) for kind in kinds if kind != one), "nothing")
        return Variable(coded), f"{shown.get(one, one)!r} is treated and {other} untreated"

    def event(self, name: str, event: str) -> Variable:
        """1 where the outcome is `event`, given as its value or its label, and 0 for any other value."""
        column = self.table.columns[name]
        codes, distinct = _factorize(column)
        meanings = [_meaning(cell) for cell in distinct]
        labelled = {_meaning(label): _meaning(code) for code, label in self.value_labels(name).items()}
        one = _meaning(event) if _meaning(event) in meanings else labelled.get(_meaning(event))
        shown = {meaning: repr(cell) for cell, meaning in zip(distinct, meanings, strict=True) if meaning}
        require(
            one in shown,
            f"data.event={event} does not occur in {name!r}, which holds {listing(sorted(shown.values()))}.",
        )
        others = sorted(cell for meaning, cell in shown.items() if meaning != one)
        coding = f"In {name!r}, {shown[str(one)]} counts as 1 and {listing(others) or 'nothing'} as 0."
        self.table.notes.append(coding)
        if len(others) > 1:
            warn(f"{coding} If one of those means missing, empty its cells.")
        return Variable(np.array([np.nan if meaning == "" else float(meaning == one) for meaning in meanings])[codes])


def _meaning(cell: str) -> str:
    """One spelling for all that mean the same in a binary column, and "" for a missing value."""
    word = cell.strip().casefold()
    if word in _TRUTH:
        return _spell(_TRUTH[word])
    if re.fullmatch(r"[+-]?\d+([.,]0*)?(e[+-]?0+)?", word):
        return str(int(re.split("[.,e]", word)[0]))
    return "" if word in MISSING - {"none"} else word
