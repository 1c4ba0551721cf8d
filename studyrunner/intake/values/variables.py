"""Reading a column as numbers, as yes or no, as labels, or as whichever a covariate turns out to be."""

import contextlib
import re
from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np
import pandas as pd

from studyrunner import limits
from studyrunner.errors import StudyError, counted, listing, require, unknown
from studyrunner.intake.values.cells import distinct_cells, spell, tidied, value_labels
from studyrunner.intake.values.coding import Values, truth_words
from studyrunner.intake.values.dates import (
    NO_DATE,
    SHORT_YEARS,
    Moments,
    days_of,
    has_a_short_year,
    is_dated,
    read_moments,
)
from studyrunner.intake.values.doubts import (
    warn_of_lookalikes,
    warn_of_missing_codes,
    warn_of_respelled_dates,
    warn_of_rounded_ids,
)
from studyrunner.intake.values.numbers import SPREADSHEET_ERRORS, NumberReader
from studyrunner.messages import collect_warnings, warn
from studyrunner.numerics import Array
from studyrunner.readers.table import Column, Table

#: What the note says of a label that names a column's blank cells.
BLANKS = "stands for the"
LARGEST = 1e100  # sums of squares must stay finite
_NEVER_LABELS = ("", "NaN", "nan", "NaT", "<NA>", *SPREADSHEET_ERRORS)
_PERHAPS_MISSING = ("NA", "N/A", "n/a", "NULL", "null", ".")
_NEVER_IDS = ("none", "null")
#: What a cell that names nobody holds, in lower case.
NO_ID = frozenset(word.lower() for word in (*_NEVER_LABELS, *_PERHAPS_MISSING, *_NEVER_IDS))
#: Fewer distinct dates, or amounts with a unit, than this are categories.
_FEW = 5
#: More distinct numbers than this are measurements, and not codes for categories.
_MOST_CODES = 30
_WHOLE = re.compile(r"0|-?[1-9]\d{0,19}", re.ASCII)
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


class VariableReader:
    """Reads the columns of one table. What it decides goes into the table's notes."""

    def __init__(self, table: Table, decimal: str, numeric: list[str]) -> None:
        """`numeric` names the columns that may settle the decimal mark."""
        self.table, self._numbers = table, NumberReader(table, decimal, numeric)
        self._settings, self._whole = (decimal, numeric), table
        self._blanks: dict[str, str] = {}

    def take(self, chosen: Array) -> "VariableReader":
        """For the rows that the booleans choose. The others still help to settle how dates are written."""
        reader = VariableReader(self.table.take(chosen), *self._settings)
        reader._whole = self._whole
        return reader

    def name_blanks(self, name: str, labels: Iterable[str]) -> None:
        """If one of these labels is a word for nothing, such as NA, the column's blank cells have it from now on."""
        with collect_warnings():  # which reading it for its role gives
            variable = self.label(name)
        taken = set(map(str, np.asarray(variable.levels)))
        words = [label for label in labels if label.lower() in NO_ID and label not in taken]
        if words and variable.missing.any():
            self._blanks[name] = words[0]
            cells = counted(int(variable.missing.sum()), "blank cell")
            self.table.notes.append(f"In {name!r}, {words[0]!r} {BLANKS} {cells}.")

    def is_dated(self, name: str) -> bool:
        return is_dated(self.table.columns[name])

    def moments(self, name: str) -> Moments:
        return read_moments(self.table.columns[name], self.table, self._whole.columns[name])

    def _read(self, column: Column) -> tuple[Array, Array]:
        """Numbers, or 1 and 0 for a column of truth words; and which cells are neither."""
        if column.per_day is not None:  # dates that are numbers to R, and so to its users
            return self.moments(column.name).days * column.per_day, np.zeros(len(column), dtype=bool)
        values, unreadable = self._numbers.read(column)
        if column.text is not None and unreadable.any() and np.isin(values[~np.isnan(values)], (0, 1)).all():
            words = np.strings.lower(column.text[unreadable]).tolist()
            meanings = truth_words(words)
            truth = np.array([float(meanings.get(word, "nan")) for word in words])
            # A lone "no" among numbers is a stray word, and F beside M is a category, however rare M is.
            plausible = np.isfinite(truth).all() or (
                np.isfinite(truth).mean() >= 0.95 and len(set(meanings.values())) > 1
            )
            if plausible and unreadable.sum() > np.isfinite(values).sum():
                values[unreadable], unreadable[unreadable.copy()] = truth, np.isnan(truth)
        return values, unreadable

    def _stray(self, column: Column, unreadable: Array, advice: str) -> StudyError:
        assert column.text is not None
        if has_a_short_year(first := column.text[unreadable][0]):
            return StudyError(f"{column.name!r} holds dates such as {first!r}. {SHORT_YEARS}")
        words = listing(map(repr, dict.fromkeys(cell[:40] for cell in column.text[unreadable][:100])), 3)
        return StudyError(
            f"{column.name!r} should hold numbers, but has {words} in {self.table.where(unreadable)}. {advice}"
        )

    def codes(self, name: str, advice: str = "Correct the cell, or leave it empty if it is missing.") -> Array:
        """The numbers as they are written, whatever they may stand for."""
        column = self.table.columns[name]
        values, unreadable = self._read(column)
        if unreadable.any():
            raise self._stray(column, unreadable, advice)
        return values

    def number(self, name: str) -> Variable:
        return self._measured(name, self.codes(name))

    def _measured(self, name: str, values: Array) -> Variable:
        warn_of_missing_codes(name, values, self.value_labels(name), self.table)
        return Variable(values)

    def outcome(self, name: str, event: str | None) -> Variable:
        """Numbers; or 1 and 0 if `event` names a value, or if the file labels its codes yes and no."""
        column = self.table.columns[name]
        if event is not None or column.value_labels:
            found = Values(column, self.table)
            yes = found.labelled_yes() if event is None else found.named("data.event", event)
            others = sorted(value for value in found.values if value != yes)
            if yes is not None and (event is not None or len(others) == 1):
                self.table.notes.append(
                    coding
                    := f"In {name!r}, {found.shown([yes])} counts as 1 and {found.shown(others) or 'nothing'} as 0."
                )
                if len(others) > 1:
                    warn(f"{coding} If one of those means missing, add it to data.missing_codes.")
                return Variable(found.indicator(yes))
            require(
                yes is None or (yes == "1" and "0" in others),
                f"{name!r} holds {found.shown(sorted(found.values))}, which are not amounts, so they cannot be "
                "averaged. If some codes mean missing, list them in data.missing_codes and set data.missing. If all "
                "are real answers, name the one that counts as 1 in data.event.",
            )
            if len(found.values) == 2 and found.all_labelled and set(found.values) != {"0", "1"}:
                warn(
                    f"{name!r} holds {found.shown(sorted(found.values))}, which count as numbers. To count one as 1, "
                    "set data.event."
                )
        advice = (
            "Correct the cell, add it to data.missing_codes and set data.missing, or name the value that counts as 1 "
            "in data.event."
        )
        return self._measured(name, self.codes(name, advice))

    def binary(self, name: str, treated: str | None, advice: str) -> tuple[Variable, str]:
        """1 and 0, and how they were coded. Only 0/1, truth words and labels that say so need no `treated`."""
        found = Values(self.table.columns[name], self.table)
        found.require_two()
        yes = found.yes(advice) if treated is None else found.named("data.treated", treated)
        shown = [
            found.shown(value for value in found.values if (value == yes) == side) or "nothing"
            for side in (True, False)
        ]
        return Variable(found.indicator(yes)), f"{shown[0]} is treated and {shown[1]} untreated"

    def is_numeric(self, name: str) -> bool:
        return not self._read(self.table.columns[name])[1].any()

    def is_missing(self, name: str) -> Array:
        """Booleans for each row."""
        if self.is_dated(name):
            codes, cells = distinct_cells(self.table.columns[name])
            return np.array([cell.lower() in NO_DATE for cell in cells])[codes]
        values, unreadable = self._read(self.table.columns[name])
        return np.isnan(self.label(name).values if unreadable.any() else values)

    def spelled(self, name: str) -> Array:
        """Each row's label as text, and "" where it is missing."""
        variable = self.label(name)
        assert variable.levels is not None
        return np.append(variable.levels.astype(str), "")[np.nan_to_num(variable.values, nan=-1).astype(int)]

    def value_labels(self, name: str) -> dict[str, str]:
        return value_labels(self.table.columns[name])

    def equals(self, name: str, text: str) -> Array:
        """1 where the cell or its value label is `text`, NaN where it is missing, and else 0."""
        cells, labels, wanted = self.spelled(name), self.value_labels(name), tidied(text)
        present = set(np.unique(cells).tolist()) - {""}
        if wanted not in {*present, *labels.values(), *(self.table.columns[name].levels or ())}:
            raise StudyError(
                f"no row has that value. {unknown(f'value of {name!r}:', text, [*present, *labels.values()])}"
            )
        codes = [wanted] if wanted in present else [code for code, label in labels.items() if label == wanted]
        return np.where(cells == "", np.nan, np.isin(cells, codes))

    def covariate(self, name: str, categorical: bool) -> Variable:
        """Numbers if most cells are numbers, and otherwise categories."""
        column, labels = self.table.columns[name], self.value_labels(name)
        if not categorical and column.levels is None and (days := self._as_days(column)) is not None:
            return Variable(days)
        if not categorical and column.levels is None:
            values, unreadable = self._read(column)
            codes = set(map(spell, np.unique(values[np.isfinite(values)]))) if labels else set()
            labelled = len(codes) > 2 and codes <= labels.keys()
            if not unreadable.any() and not labelled:
                return self._measured(name, values)
            if not labelled and unreadable.sum() <= np.isfinite(values).sum():
                could_be_categories = len(np.unique(values)) <= _MOST_CODES
                advice = "Correct the cell" + ", or list the column in data.categorical" * could_be_categories
                raise self._stray(column, unreadable, f"{advice}.")
        variable = self.label(name)
        assert variable.levels is not None
        count, example = len(variable.levels), str(variable.levels[0]) if len(variable.levels) else ""
        require(
            categorical or count < _FEW or not _WITH_UNIT_OR_DATE.fullmatch(example),
            f"{name!r} holds text such as {example!r}. Make it a plain number, or list it in data.categorical.",
        )
        require(
            count <= limits.LEVELS and (categorical or count <= max(10, len(variable.values) / 2)),
            f"{name!r} has {count:,} categories, such as {example!r}, for {len(variable.values):,} units; the limit "
            f"is {limits.LEVELS}, or half the units. If it is a measurement, write it as plain numbers. Otherwise "
            "merge its categories into fewer.",
        )
        names = [labels.get(str(level), level) for level in variable.levels.tolist()]
        return Variable(variable.values, np.array(names, dtype=object)) if len(set(names)) == count else variable

    def _as_days(self, column: Column) -> Array | None:
        """A covariate's dates or times as numbers, unless they are so few that each can be a category."""
        if column.per_day is not None or not is_dated(column) or len(set(self.spelled(column.name)) - {""}) < _FEW:
            return None
        if not column.is_dated and np.isnan(days_of(distinct_cells(column)[1])).all():
            return None  # text such as 1:40 is as likely a titre or a ratio as a time
        moments = self.moments(column.name)
        unit = "the share of a day since midnight" if moments.of_day else "days since 1970"
        self.table.notes.append(f"{column.name!r} counts as {unit}.")
        return moments.days

    def in_order(self, name: str) -> Array:
        """The labels that occur, in the order that the file declares; or else by their number or their spelling."""
        labels = np.asarray(self.label(name).levels)
        declared = {tidied(level): k for k, level in enumerate(self.table.columns[name].levels or ())}
        if declared:
            return labels[np.argsort([declared.get(str(label), -1) for label in labels], kind="stable")]
        with contextlib.suppress(ValueError):
            return labels[np.argsort([float(str(label).replace(",", ".")) for label in labels], kind="stable")]
        return labels

    def label(self, name: str, is_id: bool = False) -> Variable:
        """Labels exactly as written, as whole numbers if they all are plain ones.

        None may well be a treatment or a diagnosis, but as an id it is what a program wrote for a missing one.
        """
        variable = self._as_written(name, is_id)
        if name not in self._blanks:
            return variable
        levels = np.array([*map(str, np.asarray(variable.levels)), self._blanks[name]], dtype=object)
        return Variable(np.where(variable.missing, len(levels) - 1, variable.values), levels)

    def _as_written(self, name: str, is_id: bool) -> Variable:
        column = self.table.columns[name]
        if column.numbers is not None and column.numbers.dtype.kind == "i":
            codes, ids = pd.factorize(column.numbers, sort=True)
            return Variable(1.0 * codes, ids)
        warn_of_rounded_ids(column)
        codes, distinct = distinct_cells(column)
        levels = set(distinct) - set(_NEVER_LABELS)
        if is_id and (nulls := {level for level in levels if level.lower() in _NEVER_IDS}):
            self.table.notes.append(f"In {name!r}, {listing(map(repr, sorted(nulls)))} is read as missing.")
            levels -= nulls
        doubtful = levels & set(_PERHAPS_MISSING)
        whole = all(_WHOLE.fullmatch(level) for level in levels - doubtful)
        if whole:  # among plain numbers, NA is a missing number
            ordered = sorted(levels - doubtful, key=int)
        else:
            declared = [level for level in column.levels or () if level in levels]
            ordered = list(dict.fromkeys([*declared, *sorted(levels)]))
            if "None" in levels and all(_WHOLE.fullmatch(level) for level in levels - {"None", *doubtful}):
                doubtful.add("None")
            if doubtful and column.levels is None:
                warn(
                    f"{listing(map(repr, sorted(doubtful)))} in {name!r} is kept as a label. "
                    "If it means missing, add it to data.missing_codes."
                )
            warn_of_lookalikes(name, levels)
            if is_dated(column) and not column.is_dated:
                warn_of_respelled_dates(name, sorted(levels))
        position = {level: float(index) for index, level in enumerate(ordered)}
        values = np.array([position.get(cell, np.nan) for cell in distinct])[codes]
        fits = whole and all(abs(int(level)) < 2**63 for level in ordered[:1] + ordered[-1:])
        return Variable(values, np.array(ordered, dtype=np.int64 if fits else object))
