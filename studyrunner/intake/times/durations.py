"""How long each unit was followed, from a column of times or from a start and an end."""

import contextlib
from collections.abc import Sequence

import numpy as np

from studyrunner.consoles import quoted
from studyrunner.errors import StudyError, counted, require
from studyrunner.intake.expressions.computed import Computed
from studyrunner.intake.times.placeholders import warn_of_placeholders
from studyrunner.intake.values.digit_dates import digit_dates, digit_layouts
from studyrunner.intake.values.header_words import ENTRY, says
from studyrunner.intake.values.variables import Variable, VariableReader
from studyrunner.messages import warn
from studyrunner.numerics import Array
from studyrunner.plugin import column_code
from studyrunner.settings import DataSettings

#: Ends the note on times that come from dates.
IN_DAYS = ", in days."
#: What the note on times that rounding had moved says.
ROUNDED = "differed from a horizon or from another time only by rounding"
#: The relative errors that arithmetic on dates or ages leaves in a time, in double and in single precision.
_DOUBLE_ROUNDING, _SINGLE_ROUNDING = 1e-11, 1e-5
#: An order of two columns is no accident if chance would have reversed it in so many rows.
_LATER_BY_CHANCE = 5


def read_time(reader: VariableReader, data: DataSettings, computed: Computed, counts: Array) -> Variable:
    """Checked for the units that the booleans `counts` choose."""
    columns = data.time_columns
    if len(columns) == 2:
        time = _between(reader, *columns, counts, data.horizon_times)
    elif "time" in computed:
        time = Variable(reader.codes(columns[0]))
        _check_the_parts(reader, computed["time"].columns, time, counts)
    else:
        time = _given(reader, columns[0])
        _warn_of_an_unused_entry(reader, columns[0], time, counts & ~time.missing)
    if (negative := counts & (time.values < 0) & ~time.missing).any():
        what = f"{columns[-1]!r} is before {columns[0]!r}" if len(columns) == 2 else f"{columns[0]!r} is negative"
        raise StudyError(
            f"{what} in {reader.table.where(negative)}, and a time of follow-up cannot be negative. Correct it. If the "
            "value means missing, list it in data.missing_codes."
        )
    return _without_rounding_error(time, data.horizon_times, reader.table.notes)


def _given(reader: VariableReader, name: str) -> Variable:
    require(
        not reader.is_dated(name) and not digit_layouts(reader.codes(name)),
        f"{name!r} holds dates or clock times. Give data.time a pair of columns: [START,END].",
    )
    return reader.number(name)


def _between(reader: VariableReader, start: str, end: str, counts: Array, horizons: tuple[float, ...]) -> Variable:
    if (days := _as_days(reader, [start, end])) is not None:
        reader.table.notes.append(f"Follow-up runs from {start!r} to {end!r}{IN_DAYS}")
        warn_of_placeholders(reader.table, days, counts, are_dates=True)
        return Variable(np.round(days[end] - days[start], 8))
    require(
        not reader.is_dated(start) and not reader.is_dated(end),
        f"Of {start!r} and {end!r} in data.time, one holds dates and the other does not, so they cannot be "
        "subtracted. Write both as dates, or both as numbers.",
    )
    numbers = {name: reader.number(name).values for name in (start, end)}
    reader.table.notes.append(
        f"Follow-up is {end!r} minus {start!r}, so each unit's time starts at 0. Late entry is not handled."
    )
    if not warn_of_placeholders(reader.table, numbers, counts, are_dates=False):
        _warn_of_late_entry(start, end, numbers[start][counts & np.isfinite(numbers[start])], horizons)
    return Variable(np.round(numbers[end] - numbers[start], 10))


def _as_days(reader: VariableReader, names: Sequence[str]) -> dict[str, Array] | None:
    """Since 1970, if all of the columns hold dates, whether as such or as digits."""
    numbers = {name: reader.codes(name) for name in names if not reader.is_dated(name)}
    if (as_dates := digit_dates(numbers, reader.table) if numbers else {}) is None:
        return None
    moments = {name: as_dates[name] if name in as_dates else reader.moments(name) for name in names}
    require(
        not any(own.of_day for own in moments.values()),
        "data.time needs dates, and not times of day alone, which do not show how many days passed. Write each with "
        "its date, as in 2021-05-15 13:30.",
    )
    return {name: own.days for name, own in moments.items()}


def _check_the_parts(reader: VariableReader, parts: Sequence[str], time: Variable, counts: Array) -> None:
    """For a time that was worked out from two columns, which may be a start and an end."""
    if len(parts) != 2 or not all(reader.is_dated(name) or reader.is_numeric(name) for name in parts):
        return
    days = _as_days(reader, parts)
    if days is None and any(map(reader.is_dated, parts)):
        return
    values = days or {name: reader.codes(name) for name in parts}
    start, end = sorted(parts, key=lambda name: np.nanmedian(values[name]))
    warn_of_placeholders(reader.table, {start: values[start], end: values[end]}, counts, are_dates=days is not None)
    if days is not None and np.allclose(days[end] - days[start], time.values, equal_nan=True):
        reader.table.notes.append(f"Follow-up runs from {start!r} to {end!r}{IN_DAYS}")


def _warn_of_late_entry(start: str, end: str, starts: Array, horizons: tuple[float, ...]) -> None:
    """If everyone starts after the last horizon, as with ages or calendar years, that can only count from the start."""
    if horizons and len(np.unique(starts)) > 1 and starts.min() < horizons[-1]:
        since_start = quoted(f"data.time={column_code(end)} - {column_code(start)}")
        warn(
            f"{start!r} is subtracted from {end!r}, so the horizons count from each unit's own start. If {start!r} is "
            "the time of a late entry, as in R's Surv(start, stop, event), these risks are wrong: studyrunner does not "
            f"handle late entry. If you do mean the time since each unit's start, set {since_start}."
        )


def _warn_of_an_unused_entry(reader: VariableReader, name: str, time: Variable, known: Array) -> None:
    """Of a column of entries that come before the time in every row, although many come after other rows' times."""
    times = np.sort(time.values[known])
    for entry in (header for header in reader.table.columns if says(ENTRY, header) and not reader.is_dated(header)):
        with contextlib.suppress(StudyError):
            starts = reader.codes(entry)[known]
            later_by_chance = np.searchsorted(times, starts, side="right").sum() / max(len(times), 1)
            if np.all(starts < time.values[known]) and later_by_chance >= _LATER_BY_CHANCE:
                warn(
                    f"{entry!r} is before {name!r} in every row, as the time of a late entry would be. It is not used: "
                    "every unit is taken to be at risk from time 0, which makes the risks too low if it was not. "
                    "studyrunner does not handle late entry, so use another tool for that."
                )


def _without_rounding_error(time: Variable, horizons: tuple[float, ...], notes: list[str]) -> Variable:
    """10.7 − 7.7 is not quite 3 in binary. An event at that time would miss the horizon 3, and ties would break."""
    if not horizons:
        return time
    known = np.where(time.missing, np.nan, time.values)
    is_single = any(_is_heaped_around(known, horizon) for horizon in horizons)
    tolerance = horizons[-1] * (_SINGLE_ROUNDING if is_single else _DOUBLE_ROUNDING)
    values = _tied_within(known, tolerance)
    for horizon in horizons:
        values[np.abs(values - horizon) <= tolerance] = horizon
    if moved := int(np.sum(np.abs(values - known) > 0)):
        notes.append(f"{counted(moved, 'time')} {ROUNDED}, and count as equal to it.")
    return Variable(values)


def _is_heaped_around(times: Array, horizon: float) -> bool:
    """Real times can lie within the error of single precision from a horizon, but not in a heap of their own."""
    gap = np.abs(times[times % 1 > 0] - horizon) / horizon
    near = np.sum((gap > _DOUBLE_ROUNDING) & (gap <= _SINGLE_ROUNDING))
    around = np.sum((gap > _SINGLE_ROUNDING) & (gap <= 30 * _SINGLE_ROUNDING))
    return bool(near > 1 and near > around)


def _tied_within(times: Array, tolerance: float) -> Array:
    """With each run of times that spans no more than the tolerance, and lies apart from the rest, at its first."""
    distinct, position = np.unique(times, return_inverse=True)
    firsts = np.flatnonzero(np.append(True, ~(np.diff(distinct) <= tolerance)))
    lengths = np.diff(firsts, append=len(distinct))
    is_narrow = distinct[firsts + lengths - 1] - distinct[firsts] <= tolerance
    return np.where(np.repeat(is_narrow, lengths), np.repeat(distinct[firsts], lengths), distinct)[position]
