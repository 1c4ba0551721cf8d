"""Dates that were saved as plain numbers, such as 20210315. Their differences are not days."""

from collections.abc import Mapping

import numpy as np

from studyrunner.errors import StudyError, listing, require
from studyrunner.intake.values.dates import ISO, Moments
from studyrunner.numerics import Array
from studyrunner.readers.dates import SECONDS_A_DAY
from studyrunner.readers.table import Table

#: What the note on such columns says.
AS_DIGITS = "are read as dates written as"
#: Each letter is a digit of the year, month, day, hour, minute or second.
_READ = ("YYYYMMDD", "DDMMYYYY", "MMDDYYYY", "YYYYMMDDhhmm", "YYYYMMDDhhmmss")
#: These lack the century or the day.
_REFUSED = ("YYMMDD", "MMDDYY", "YYYYMM")
#: Few other numbers are valid dates by chance. So a layout holds if this share of the distinct numbers fit it,
_FITTING = 0.8
#: and if there are so many of them.
_FEWEST, _FEWEST_IF_REFUSED = 2, 8
#: Counts of days since some origin, as spreadsheets keep them, can pass for MMDDYY, but never span this much.
_SPAN_OF_MONTHS = 30_000


def _days(numbers: Array, layout: str) -> Array:
    """Days since 1970, and NaN where a number does not fit the layout."""
    fits = (numbers % 1 == 0) & (numbers >= 10 ** (len(layout) - 2)) & (numbers < 10 ** len(layout))
    digits = np.where(fits, numbers, 0).astype(np.int64)

    def part(letter: str, otherwise: int = 0) -> Array:
        if letter not in layout:
            return np.full(len(digits), otherwise)
        return digits // 10 ** (len(layout) - 1 - layout.rindex(letter)) % 10 ** layout.count(letter)

    year = part("Y") if "YYYY" in layout else 2000 + part("Y")
    month = (12 * (year - 1970) + part("M") - 1).astype("datetime64[M]")
    day = month.astype("datetime64[D]") + (part("D", otherwise=1) - 1)
    fits &= ((year >= 1800) & (year <= 2200)) | (year == 9999)
    fits &= (part("M") >= 1) & (part("M") <= 12) & (day.astype("datetime64[M]") == month)
    fits &= (part("h") < 24) & (part("m") < 60) & (part("s") < 60)
    clock = (3600 * part("h") + 60 * part("m") + part("s")) / SECONDS_A_DAY
    return np.where(fits, day.astype(float) + clock, np.nan)


def digit_layouts(numbers: Array) -> list[str]:
    """The layouts under which most of the numbers are dates, if there are any."""
    distinct = np.unique(numbers[np.isfinite(numbers)][:10_000])
    if len(distinct) < _FEWEST:
        return []
    possible = [*_READ, *_REFUSED] if len(distinct) >= _FEWEST_IF_REFUSED else list(_READ)
    if np.ptp(distinct) < _SPAN_OF_MONTHS:
        possible = [layout for layout in possible if layout != "MMDDYY"]
    shares = {layout: np.isfinite(_days(distinct, layout)).mean() for layout in possible}
    return [layout for layout, share in shares.items() if share == max(shares.values()) >= _FITTING]


def digit_dates(columns: Mapping[str, Array], table: Table) -> dict[str, Moments] | None:
    """The columns of numbers as dates, if together they are such; or else None."""
    layouts = digit_layouts(np.column_stack(list(columns.values())).ravel())
    if not layouts:
        return None
    names, (layout, *others) = " and ".join(map(repr, columns)), layouts
    example = next(f"{number:.0f}" for values in columns.values() for number in values if np.isfinite(number))
    if layout in _REFUSED or others:
        lacks = "which digits are the day and which the month" if layout in _READ else "a day and a year of four digits"
        raise StudyError(
            f"The numbers in {names}, such as {example}, are dates written as digits, and do not show {lacks}. "
            f"Write them as {ISO}."
        )
    moments = {}
    for name, numbers in columns.items():
        days = _days(np.where(np.isfinite(numbers), numbers, 0), layout)
        stray = np.isfinite(numbers) & np.isnan(days)
        require(
            not stray.any(),
            f"{name!r} holds dates written as {layout}, but has "
            f"{listing((f'{number:.0f}' for number in np.unique(numbers[stray])), 3)} in {table.where(stray)}. "
            "Correct it, or leave it empty if it is missing.",
        )
        moments[name] = Moments(days, of_day=False, whole_days="h" not in layout)
    table.notes.append(f"The numbers in {names}, such as {example}, {AS_DIGITS} {layout}.")
    return moments
