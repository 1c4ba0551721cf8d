"""Which value of a column means yes. Whatever the file's format, this is the one place that decides."""

import re
from collections import Counter
from collections.abc import Iterable

import numpy as np

from studyrunner.errors import StudyError, counted, listing, require
from studyrunner.intake.values.cells import distinct_cells, value_labels
from studyrunner.intake.values.numbers import MISSING
from studyrunner.numerics import Array
from studyrunner.readers.table import Column, Table

_TRUTH = dict.fromkeys(("true", "t", "yes", "y"), "1") | dict.fromkeys(("false", "f", "no", "n"), "0")
#: In a value label, which is never a stray word, more can be trusted.
_LABELLED_TRUTH = dict.fromkeys(("true", "yes", "sí", "si", "sim", "oui", "ja"), "1") | dict.fromkeys(
    ("false", "no", "não", "nao", "non", "nein", "nee"), "0"
)
_CONTROL = re.compile(r"^(controls?|placebo|comparison|sham|untreated|unvaccinated|unexposed|not?|none)\b")
_TREATED = re.compile(r"^(treat|vaccin|intervention|exposed|active|yes\b)")


def truth_words(words: Iterable[str]) -> dict[str, str]:
    """ "1" or "0" for each of these lower-case words that means true or false in their company.

    F and N, or T and Y, are two categories and not two spellings of one.
    """
    words = set(words)
    return {} if {"f", "n"} <= words or {"t", "y"} <= words else {word: _TRUTH[word] for word in words & _TRUTH.keys()}


def _plain(cell: str) -> str:
    """One spelling for a value, and "" for a missing one."""
    word = cell.strip().casefold()
    if re.fullmatch(r"[+-]?\d+([.,]0*)?(e[+-]?0+)?", word):
        return str(int(re.split("[.,e]", word)[0]))
    return "" if word in MISSING - {"none"} else word


def _bare(label: str) -> str:
    """Without a leading code, as in '1. Yes' or '[2] No', or a final full stop."""
    return re.sub(r"^[\[(]?-?\d+[\])]?[\s.:=-]+(?=\D)", "", label.casefold()).rstrip(".")


def _labelled_truth(label: str) -> str | None:
    return _LABELLED_TRUTH.get(re.split(r"\s*[,(;]| - ", _bare(label))[0])


class Values:
    """A column's distinct values, commonest first, each with its value label if it has one."""

    def __init__(self, column: Column, table: Table) -> None:
        self._name, self._table = column.name, table
        self._codes, cells = distinct_cells(column)
        plain = [_plain(cell) for cell in cells]
        self._truth = truth_words(plain)
        self._of_cell = [self._truth.get(value, value) for value in plain]
        counts: Counter[str] = Counter()
        for value, count in zip(self._of_cell, np.bincount(self._codes).tolist(), strict=True):
            counts[value] += count
        self.values = [value for value, _ in counts.most_common() if value]
        self._cells = dict(reversed(list(zip(self._of_cell, cells, strict=True))))
        labels = {_plain(code): label for code, label in value_labels(column).items()}
        self._labels = {
            value: labels[code] for value, cell in self._cells.items() if (code := _plain(cell)) in labels and value
        }

    def shown(self, values: Iterable[str]) -> str:
        named = (
            repr(self._cells[value][:40]) + (f" ({self._labels[value]})" if value in self._labels else "")
            for value in values
        )
        return " and ".join(named) if len(self.values) <= 2 else listing(named, 5)

    def indicator(self, yes: str) -> Array:
        """1 for that value, NaN where missing, and else 0."""
        return np.array([float(value == yes) if value else np.nan for value in self._of_cell])[self._codes]

    def named(self, key: str, given: str) -> str:
        """The value that the option `key` names, by itself or by its label."""
        word = _plain(given)
        synonym = self._truth.get(word) or (_TRUTH.get(word) if set(self.values) <= {"0", "1"} else None)
        by_label = [value for value, label in self._labels.items() if word in (label.casefold(), _bare(label))]
        # A YAML file turns an unquoted yes into true.
        by_label += [value for value, label in self._labels.items() if _labelled_truth(label) == _TRUTH.get(word, "")]
        for value in (*by_label[: not word.isdigit()], word, synonym, *by_label):
            if value in self.values:
                return str(value)
        raise StudyError(
            f"{key}={given} does not occur in {self._name!r}, which holds {self.shown(sorted(self.values))}. Set "
            f"{key} to one of those."
        )

    def labelled_yes(self) -> str | None:
        """The value that the file labels yes, if it labels another no."""
        truths = {value: _labelled_truth(label) for value, label in self._labels.items()}
        yes, no = ([value for value, meaning in truths.items() if meaning == truth] for truth in "10")
        return yes[0] if len(yes) == len(no) == 1 else None

    def labelled(self, pattern: str) -> list[str]:
        """The values whose label, in lower case and without a leading code, has the pattern."""
        return [value for value, label in self._labels.items() if re.search(pattern, _bare(label))]

    def written(self, value: str) -> str:
        """As a cell has it, for a setting."""
        return self._cells[value]

    def require_two(self) -> None:
        if len(self.values) > 2:
            rare = np.isin(self._of_cell, self.values[2:])[self._codes]
            raise StudyError(
                f"{self._name!r} must be binary, but besides {self.shown(self.values[:1])} and "
                f"{self.shown(self.values[1:2])} "
                f"it has {self.shown(self.values[2:])} in {counted(rare.sum(), 'row')} ({self._table.where(rare)}). "
                "If a value means unknown, add it to data.missing_codes, and say with data.missing what to do about "
                "it. If every value is a known treatment, give a condition that says which count as treated; or for a "
                "trial's arms, remove data.treatment and set study=trial with propensity.arm and propensity.control."
            )

    def yes(self, advice: str) -> str:
        """The value that means yes: the one labelled so, or else 1 or a truth word, unless a label says otherwise."""
        if (labelled := self.labelled_yes()) is not None:
            return labelled
        zero, one = (_bare(self._labels.get(value, "")) for value in "01")
        contrary = _CONTROL.search(one) or (_TREATED.search(zero) and not _CONTROL.search(zero))
        require(
            set(self.values) <= {"0", "1"} and not contrary,
            f"{self._name!r} holds {self.shown(sorted(self.values))}, and which means yes is never guessed. {advice}",
        )
        return "1"

    @property
    def all_labelled(self) -> bool:
        return self._labels.keys() == set(self.values)
