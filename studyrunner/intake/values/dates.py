"""Text as dates and times. Which of two numbers is the day is settled by the whole column, and never guessed."""

import contextlib
import datetime
import re
from collections.abc import Sequence
from typing import Literal, NamedTuple

import numpy as np

from studyrunner.errors import StudyError
from studyrunner.intake.values.cells import distinct_cells
from studyrunner.intake.values.numbers import MISSING
from studyrunner.numerics import Array
from studyrunner.readers.dates import SECONDS_A_DAY
from studyrunner.readers.table import Column, Table

Order = Literal["day first", "month first"]

ISO = "year-month-day, as in 2021-05-15"
_MONTHS = [
    "january",
    "february",
    "march",
    "april",
    "may",
    "june",
    "july",
    "august",
    "september",
    "october",
    "november",
    "december",
]
_CLOCK = r"(?P<hour>\d\d?):(?P<minute>\d\d)(?::(?P<second>\d\d(?:[.,]\d+)?))? ?(?P<half>[ap]m)?"
_ZONE = r"(?: ?(?:z|utc|gmt|[+-]\d\d(?::?\d\d)?))?"
_DATES = (
    r"(?P<year>\d{4})[-/.](?P<month>\d\d?)[-/.](?P<day>\d\d?)",
    r"(?P<first>\d\d?)[-/.] ?(?P<other>\d\d?)[-/.] ?(?P<year>\d{4})",
    r"(?P<day>\d\d?)[-. ]{0,2}(?P<name>[a-z]{3,9})[-., ]{0,2}(?P<year>\d{4})",
    r"(?P<name>[a-z]{3,9})\.? (?P<day>\d\d?),? (?P<year>\d{4})",
)
_PATTERNS = [re.compile(rf"{date}(?:(?:t|,? |:){_CLOCK}{_ZONE})?") for date in _DATES] + [re.compile(_CLOCK)]
_SHORT_YEAR = re.compile(
    rf"(?:\d\d?([-/.])\d\d?\1|\d\d?[-. /]?[a-z]{{3,9}}[-. /]?|[a-z]{{3,9}} \d\d?, )\d\d(?: {_CLOCK})?"
)
#: The advice on such dates.
SHORT_YEARS = (
    f"Its year has two digits, which leaves the century and the order of its parts open. Write dates as {ISO}."
)
_EPOCH = datetime.date(1970, 1, 1).toordinal()
#: Spellings of a missing date, in lower case.
NO_DATE = MISSING | {"nat"}


class Moments(NamedTuple):
    """Dates as days since 1970, or times of day as a share of one. NaN is missing."""

    days: Array
    of_day: bool  # whether they are times alone
    whole_days: bool = False  # whether they are dates without a time, each of which stands for all of its day
    per_day: float | None = None  # for a column that R counts: how many of its numbers make a day


def _parts(text: str) -> dict[str, str] | None:
    found = next(filter(None, (pattern.fullmatch(text.casefold()) for pattern in _PATTERNS)), None)
    return found and {name: part for name, part in found.groupdict().items() if part}


def looks_dated(text: str) -> bool:
    return _parts(text.strip()) is not None


def has_a_short_year(text: str) -> bool:
    """Whether it would be a date if its year had four digits, as 27/03/21 and 27-Mar-21 would."""
    return bool(_SHORT_YEAR.fullmatch(text.casefold()))


def _order(written: Sequence[dict[str, str]]) -> Order | None:
    """Which of two small numbers is the day, or None if the dates leave that open or disagree."""
    pairs = [(int(parts["first"]), int(parts["other"])) for parts in written if "first" in parts]
    day_first, month_first = (any(pair[k] > 12 for pair in pairs) for k in range(2))
    if all(first == other for first, other in pairs):
        return "day first"
    return None if day_first == month_first else "day first" if day_first else "month first"


def _days(parts: dict[str, str], order: Order) -> float:
    """NaN for a date or a time that does not exist."""
    hour, minute = int(parts.get("hour", 0)), int(parts.get("minute", 0))
    second = float(parts.get("second", "0").replace(",", "."))
    if hour > (12 if "half" in parts else 23) or minute > 59 or second >= 61:
        return np.nan
    if "half" in parts:
        hour = hour % 12 + 12 * (parts["half"] == "pm")
    time = (3600 * hour + 60 * minute + second) / SECONDS_A_DAY
    if "year" not in parts:
        return time
    day, month = parts.get("day"), parts.get("month")
    if "first" in parts:
        day, month = (parts["first"], parts["other"])[:: 1 if order == "day first" else -1]
    if "name" in parts:
        month = next((str(k) for k, name in enumerate(_MONTHS, 1) if name.startswith(parts["name"])), "0")
    with contextlib.suppress(ValueError):
        return datetime.date(int(parts["year"]), int(str(month)), int(str(day))).toordinal() - _EPOCH + time
    return np.nan


def written_moment(text: str) -> Moments:
    """A date or a time in a condition."""
    parts = _parts(text.strip())
    if parts is not None and (order := _order([parts])) is None:
        raise StudyError(f"the day and the month of {text!r} could be either way round. Write it as {ISO}.")
    if parts is None or np.isnan(days := _days(parts, order or "day first")):
        raise StudyError(f"{text!r} is no date or time. Write a date as {ISO}, and a time as 13:30.")
    return Moments(np.array(days), "year" not in parts, "hour" not in parts)


def is_dated(column: Column) -> bool:
    """Whether its file says so, or its first value is written as a date or a time."""
    if column.is_dated or column.text is None:
        return column.is_dated
    filled = column.text[column.text != ""][:200].tolist()
    return looks_dated(next((cell for cell in filled if cell.lower() not in NO_DATE), ""))


def read_moments(column: Column, table: Table, whole: Column) -> Moments:
    """The column's dates or times. `whole` is that column before any rows were left out."""
    codes, cells = distinct_cells(column)
    written = [_parts(cell) for cell in cells]
    order: Order | None = "day first"
    if example := next((cell for cell, parts in zip(cells, written, strict=True) if parts and "first" in parts), None):
        order = _order(list(filter(None, map(_parts, distinct_cells(whole)[1]))))
    if order is None:
        raise StudyError(
            f"In {column.name!r}, dates such as {example!r} do not show which number is the day and which the month. "
            f"Write them as {ISO}."
        )
    of_day = not any(parts and "year" in parts for parts in written)
    days = np.array([_days(parts, order) if parts and ("year" in parts) != of_day else np.nan for parts in written])
    unreadable = np.isnan(days) & [cell.lower() not in NO_DATE for cell in cells]
    if unreadable.any():
        first = unreadable.argmax()
        advice = SHORT_YEARS if has_a_short_year(cells[first]) else "Correct it, or leave it empty if it is missing."
        raise StudyError(
            f"{column.name!r} should hold {'times' if of_day else 'dates'}, but has {cells[first][:40]!r} "
            f"in {table.where(codes == first)}. {advice}"
        )
    whole_days = not any(parts and "hour" in parts for parts in written)
    return Moments(days[codes], of_day, whole_days, column.per_day)


def days_of(cells: Sequence[str]) -> Array:
    """Each text as days since 1970, and NaN where it is no date. One whose day and month are in doubt is none."""
    written = [_parts(cell) or {} for cell in cells]
    order = _order(written)
    days = np.full(len(cells), np.nan)
    for position, parts in enumerate(written):
        if "year" in parts and (its_order := order or _order([parts])):
            days[position] = _days(parts, its_order)
    return days
