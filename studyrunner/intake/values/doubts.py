"""Cells that are read as they stand, though they may mean something else."""

import itertools
import re
import unicodedata
from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence

import numpy as np

from studyrunner.intake.values.cells import spell
from studyrunner.intake.values.dates import days_of
from studyrunner.intake.values.missing_codes import missing_codes_setting
from studyrunner.messages import warn
from studyrunner.numerics import Array
from studyrunner.readers.precision import EXACT_SINGLE
from studyrunner.readers.table import EXACT, Column, Table

#: Starts the warning that an error repeats, since such labels can be its cause.
LOOKALIKES = "These labels"
_CODE = re.compile(r"-?(9+[789]|888+|777+|9+\.9+)|-9")
_LABELLED_CODE = re.compile(r"-\d+|9*[6-9]|8+|7+")
_NO_ANSWER = re.compile(
    r"refus|declin|missing|unknown|not (sure|known|applicable|asked|stated|ascertained|recorded|available)|"
    r"(do ?n.?t|does ?n.?t|do not|does not) know|no (answer|response|data|sabe|respon|contest)|non.?response|"
    r"prefer not|inapplicable|skipped|ne sait|keine angabe|weiß nicht|^(dk|nr|ns|na|n/a|niu|dk/\w+|ns/\w+)$",
    re.IGNORECASE,
)


def warn_of_missing_codes(name: str, values: Array, labels: Mapping[str, str], table: Table) -> None:
    """Numbers whose label says that there was no answer, or that look like −999 and lie far from the others."""
    suspects = {code: f" ({label})" for code, label in labels.items() if _NO_ANSWER.search(label)}
    suspects = {code: f" ({labels[code]})" if code in labels else "" for code in _far_codes(values, labels)} | suspects
    found = {
        code: rows for code in suspects if re.fullmatch(r"-?[\d.]+", code) and (rows := values == float(code)).any()
    }
    if found:
        setting = missing_codes_setting([*table.missing_codes, *(f"{name}={code}" for code in found)])
        places = (f"{code}{suspects[code]} in {table.where(rows)}" for code, rows in found.items())
        warn(f"{name!r} is {', and '.join(places)}. That counts as a number. If it means missing, set {setting}.")


def _far_codes(values: Array, labels: Mapping[str, str]) -> list[str]:
    """Those at either end of the values that are spelled as codes are, and lie beyond a wide gap."""

    def is_code(value: float) -> bool:
        code = spell(value)
        return bool(_CODE.fullmatch(code) or (code in labels and _LABELLED_CODE.fullmatch(code)))

    values = values[np.isfinite(values)]
    if not len(values) or not (is_code(values.min()) or is_code(values.max())):
        return []
    distinct, counts = np.unique(values, return_counts=True)
    low = next((k for k, value in enumerate(distinct.tolist()) if not is_code(value)), len(distinct))
    high = next((k for k in reversed(range(len(distinct))) if not is_code(distinct[k])), -1)
    rest = distinct[low : high + 1]
    if len(rest) < 2:
        return []
    far = []
    for k in (*range(low), *range(high + 1, len(distinct))):
        # A value that repeats exactly is the more suspect, and so is one that has a label.
        gap = 2 * np.diff(rest).max() if spell(distinct[k]) in labels else np.ptp(rest) * (3 if counts[k] < 3 else 1)
        far += [spell(distinct[k])] * bool(np.abs(rest - distinct[k]).min() > gap)
    return far


def warn_of_lookalikes(name: str, labels: Iterable[str]) -> None:
    alike = defaultdict(list)
    for label in sorted(labels):
        alike[re.sub(r"\.0*$", "", "".join(unicodedata.normalize("NFKC", label).casefold().split()))].append(
            repr(label)
        )
    if groups := [" and ".join(group) for group in alike.values() if len(group) > 1]:
        warn(
            f"{LOOKALIKES} in {name!r} differ only in letter case, spaces, a final full stop or a final .0, and are "
            f"kept apart: {'; '.join(groups[:5])}{f'; and {len(groups) - 5:,} more' * (len(groups) > 5)}. "
            "Respell them if they are the same."
        )


def warn_of_respelled_dates(name: str, labels: Sequence[str]) -> None:
    days = days_of(labels)
    distinct, counts = np.unique(days[~np.isnan(days)], return_counts=True)
    for day in distinct[counts > 1][:1]:
        spellings = " and ".join(map(repr, itertools.compress(labels, days == day)))
        warn(f"{LOOKALIKES} in {name!r} are one date, and are kept apart: {spellings}. Write all dates alike.")


def warn_of_rounded_ids(column: Column) -> None:
    numbers, exact = column.numbers, EXACT_SINGLE if column.is_single else EXACT
    if numbers is not None and numbers.dtype.kind == "f" and np.any(np.isfinite(numbers) & (np.abs(numbers) > exact)):
        warn(
            f"{column.name!r} holds floating-point numbers too long to be exact, so different labels may already have "
            "merged. Store it as text or as whole numbers."
        )
