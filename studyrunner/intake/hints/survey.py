"""What an unfamiliar table holds, and which columns could play which roles. It only ever suggests."""

import re
from dataclasses import dataclass, replace

import numpy as np

from studyrunner.errors import StudyError, counted, listing
from studyrunner.intake.roles.coordinates import LATITUDE, LONGITUDE
from studyrunner.intake.values.header_words import PERIOD, says
from studyrunner.intake.values.variables import VariableReader
from studyrunner.messages import collect_warnings
from studyrunner.numerics import Array

#: Each must start a word, so that "opposite" is no site and "percent" no centre.
_CLUSTER_WORDS = (
    r"(?<![a-z])(clust|group|vill|sch|house|hh|famil|site|commun|class|district|ward|agenc|county|clinic|cent(er|re)"
    r"|borough|town|hospital|facilit|litter|psu)"
)
_TREATMENT_WORDS = r"treat|trt|vacc|assign|expos|interv|receiv|dose|^[adtwz]$"
_ARM_WORDS = r"(?<![a-z])(arm|tr\b|treat|trt|assign|interv|condition|allocat)"
_CONTROL_WORDS = r"control|^ctr?l$|placebo|none|usual|standard|comparison|^0$"
#: A column with more values is not suggested as a trial's arms.
MOST_ARMS = 12


@dataclass(frozen=True, eq=False)
class Described:
    """One column."""

    name: str
    label: str
    codes: Array  # (n,) each cell's position in `values`, or −1 where it is missing
    values: list[str]
    numbers: Array | None  # (n,) if it holds numbers
    value_labels: dict[str, str]
    is_dated: bool

    @property
    def missing(self) -> int:
        return int(np.count_nonzero(self.codes < 0))

    @property
    def is_whole(self) -> bool:
        return self.numbers is None or bool(np.all(self.numbers[self.codes >= 0] % 1 == 0))

    @property
    def is_in_digits(self) -> bool:
        """A column of yes and no has `numbers` too, but its `values` are words."""
        return self.numbers is not None and not any(value.isalpha() for value in self.values)

    @property
    def names(self) -> list[str]:
        """Each value's label in the file, or else the value."""
        return [self.value_labels.get(value, value) for value in self.values]

    def is_named_like(self, pattern: str) -> bool:
        return says(pattern, self.name, self.label)

    def with_blank_as_a_value(self) -> "Described":
        """Called NA, as an arm whose cells are blank is."""
        codes = np.where(self.codes < 0, len(self.values), self.codes)
        return replace(self, codes=codes, values=[*self.values, "NA"], numbers=None)

    def within(self, group: Array, rows: Array | None = None) -> Array | None:
        """Its code in each group, if it is constant and known within them. `group` numbers the `rows` from 0."""
        codes = self.codes if rows is None else self.codes[rows]
        by_group = np.zeros(group.max() + 1, dtype=int)
        by_group[group] = codes
        return by_group if codes.min() >= 0 and np.array_equal(by_group[group], codes) else None

    def __str__(self) -> str:
        shown = [
            f"{value} ({self.value_labels[value]})" if value in self.value_labels else value[:30]
            for value in self.values[:6]
        ]
        if not self.values:
            kind = "empty"
        elif len(self.values) <= 6:
            kind = f"{counted(len(self.values), 'value')}: {', '.join(shown)}"
        elif self.is_dated:
            kind = f"{len(self.values):,} dates or times such as {listing(shown[:2])}"
        elif self.numbers is None:
            kind = f"text, {len(self.values):,} values such as {listing(shown[:2])}"
        else:
            form = ".15g" if self.is_whole else ".6g"
            span = f"from {np.nanmin(self.numbers):{form}} to {np.nanmax(self.numbers):{form}}"
            kind = f"{len(self.values):,} whole numbers {span}" if self.is_whole else f"numbers {span}"
        gaps = f"; {self.missing:,} missing" * bool(self.missing and self.values)
        return kind + gaps + f"; “{self.label}”" * bool(self.label and self.label != self.name)


def describe_columns(reader: VariableReader) -> list[Described]:
    columns = []
    for name, column in reader.table.columns.items():
        with collect_warnings():  # a run gives them for the columns that it uses
            try:
                numbers = reader.codes(name) if column.levels is None and not column.is_dated else None
            except StudyError:
                numbers = None
            if numbers is not None and np.any(numbers[np.isfinite(numbers)] % 1):
                distinct, codes = np.unique(numbers, return_inverse=True)
                values, codes = (
                    [f"{number:.6g}" for number in distinct[~np.isnan(distinct)]],
                    np.where(np.isnan(numbers), -1, codes),
                )
            else:
                variable = reader.label(name)
                assert variable.levels is not None
                codes = np.where(
                    variable.missing | (False if numbers is None else np.isnan(numbers)), -1, variable.values
                ).astype(int)
                present = np.unique(codes[codes >= 0])
                values, codes = (
                    [str(level) for level in variable.levels[present]],
                    np.where(codes < 0, -1, np.searchsorted(present, codes)),
                )
        columns.append(
            Described(name, column.label, codes, values, numbers, reader.value_labels(name), reader.is_dated(name))
        )
    return columns


def likely_control(names: list[str]) -> str | None:
    return next((name for name in names if re.search(_CONTROL_WORDS, name, re.IGNORECASE)), None)


def looks_like_arms(column: Described) -> bool:
    """By its name, or by a value that is named like a control."""
    has_a_control = likely_control(column.names) not in (None, "0")
    return 2 <= len(column.values) <= MOST_ARMS and (column.is_named_like(_ARM_WORDS) or has_a_control)


def treatment_candidates(columns: list[Described]) -> list[str]:
    """Columns with two values, those with a telling name first."""
    found = [column for column in columns if len(column.values) == 2]
    return [
        column.name
        for column in sorted(found, key=lambda column: (not column.is_named_like(_TREATMENT_WORDS), column.missing > 0))
    ]


def _constant_within(cluster: Described, columns: list[Described]) -> list[Described]:
    """The columns of a few values that do not vary within any of its values, and that chance would have made vary."""
    known = cluster.codes >= 0
    few = (column for column in columns if 2 <= len(column.values) <= MOST_ARMS and column is not cluster)
    return [
        column
        for column in few
        if len(column.values) < len(cluster.values) and column.within(cluster.codes[known], known) is not None
    ]


def cluster_candidates(columns: list[Described]) -> list[Described]:
    """Labels that repeat, likeliest first. If some show a sign of being clusters, the rest are left out.

    The signs are that arms are constant within it, a telling name, that any column is constant within it, and that
    the rows are sorted by it.
    """
    signs = {}
    for column in columns:
        size = len(column.values)
        if column.is_whole and not column.is_dated and 8 <= size <= (len(column.codes) - column.missing) / 1.5:
            constant = _constant_within(column, columns)
            runs = 1 + np.count_nonzero(np.diff(column.codes))
            holds_arms = any(map(looks_like_arms, constant))
            signs[column] = holds_arms, column.is_named_like(_CLUSTER_WORDS), bool(constant), runs < 1.2 * size
    found = [column for column in signs if any(signs[column])] or list(signs)
    return sorted(found, key=lambda column: ([not sign for sign in signs[column]], len(column.values)))


def arm_candidates(columns: list[Described], clusters: list[Described]) -> list[Described]:
    """Columns that look like arms, and are constant within one of the likely clusters."""
    found = (column for cluster in clusters for column in _constant_within(cluster, columns))
    return [column for column in dict.fromkeys(found) if looks_like_arms(column)]


def location_candidates(columns: list[Described]) -> dict[str, str]:
    """By key, the first column of numbers that is named like it. A bare x and y are too often something else."""
    on_the_globe = {"longitude": LONGITUDE, "latitude": LATITUDE}
    planar = {"x": r"easting|x ?coord|(coord|utm) ?x$", "y": r"northing|y ?coord|(coord|utm) ?y$"}
    for words in (on_the_globe, planar):
        found = {
            key: [column.name for column in columns if column.numbers is not None and column.is_named_like(like)]
            for key, like in words.items()
        }
        if all(found.values()):
            return {key: names[0] for key, names in found.items()}
    return {}


def id_candidates(columns: list[Described]) -> list[str]:
    """Labels that differ in every row, and then any others that are named like ids, those with such a name first."""
    found = [column for column in columns if column.is_whole and not column.is_dated and not column.missing]
    signs = {column.name: (column.is_named_like(r"id\b"), len(column.values) == len(column.codes)) for column in found}
    return sorted((name for name in signs if any(signs[name])), key=lambda name: [not sign for sign in signs[name]])


def period_candidates(columns: list[Described]) -> list[Described]:
    """Columns that may mean that a unit has several rows."""
    return [column for column in columns if 2 <= len(column.values) <= 12 and says(PERIOD, column.name)]
