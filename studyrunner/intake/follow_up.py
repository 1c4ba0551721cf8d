"""A time and an event, as the follow-up of each unit."""

import numpy as np

from studyrunner.errors import StudyError, counted, listing, require
from studyrunner.intake.variables import Variable, VariableReader
from studyrunner.messages import warn
from studyrunner.numerics import Array
from studyrunner.plugin import FollowUp
from studyrunner.settings import DataSettings

#: Ends the note on times that come from dates.
IN_DAYS = ", in days."


def read_time(reader: VariableReader, data: DataSettings, counts: Array) -> Variable:
    """Checked for the units that the booleans `counts` choose."""
    columns = data.time_columns
    if len(columns) == 2:
        time = _between(reader, *columns)
    else:
        require(
            not reader.is_dated(columns[0]),
            f"{columns[0]!r} holds dates or clock times. Give data.time a pair of columns: [START,END].",
        )
        time = reader.number(columns[0])
    if (negative := counts & (time.values < 0) & ~time.missing).any():
        what = f"{columns[-1]!r} is before {columns[0]!r}" if len(columns) == 2 else f"{columns[0]!r} is negative"
        raise StudyError(
            f"{what} in {reader.table.where(negative)}, and a time of follow-up cannot be negative. Correct it. If the "
            "value means missing, list it in data.missing_codes."
        )
    return time


def _between(reader: VariableReader, start: str, end: str) -> Variable:
    is_dated = reader.is_dated(start)
    require(
        is_dated == reader.is_dated(end),
        f"Of {start!r} and {end!r} in data.time, one holds dates and the other does not.",
    )
    if not is_dated:
        return Variable(np.round(reader.number(end).values - reader.number(start).values, 10))
    first, last = reader.moments(start), reader.moments(end)
    require(not first.of_day and not last.of_day, "data.time needs dates, and not times of day alone.")
    reader.table.notes.append(f"Follow-up runs from {start!r} to {end!r}{IN_DAYS}")
    return Variable(np.round(last.days - first.days, 8))


def check_event(reader: VariableReader, data: DataSettings, event: Variable, counts: Array) -> None:
    values = np.unique(event.values[counts & ~event.missing])
    require(
        np.isin(values, (0, 1)).all(),
        f"With data.time, {data.outcome!r} must say whether the event came, and it holds "
        f"{listing(f'{value:g}' for value in values[:50])}. Name the value that is the event in data.event.",
    )
    if data.event is not None and len(set(reader.spelled(str(data.outcome))[counts]) - {""}) > 2:
        warn(
            f"Every other value of {data.outcome!r} counts as censoring, as if the event could still have come. If one "
            "rules it out, as a death from another cause does, give those units a time past the last horizon."
        )


def follow_up_of(time: Variable, event: Variable, data: DataSettings, counts: Array, notes: list[str]) -> FollowUp:
    """A unit that lacks either is censored at the start."""
    known = ~time.missing & ~event.missing & (time.values >= 0)
    require((counts & known).any(), f"No unit that counts has both a time and a value of {data.outcome!r}.")
    times, horizons = np.where(known, time.values, 0), data.horizon_times
    longest, typical = times[counts].max(), np.median(times[counts & known])
    span = f"Half of the units were followed for {typical:g} or more, and the longest for {longest:g}."
    require(horizons, f"Set data.horizons to the times at which you want the risk. {span}")
    require(
        horizons[-1] <= longest,
        f"The horizon {horizons[-1]:g} is past the end of follow-up. {span} Choose earlier data.horizons.",
    )
    found = FollowUp(times, known & (event.values == 1), horizons, horizons[-1])
    events, censored = int(found.outcome[counts].sum()), int(found.censored[counts].sum())
    notes.append(f"By time {found.horizon:g}, {events:,} of {counted(counts.sum(), 'unit')} had the event.")
    if censored:
        lacking = np.count_nonzero(counts & ~known)
        at_start = f", {lacking:,} of them at the start for want of a time or an event" if lacking else ""
        notes.append(f"Censored before then: {counted(censored, 'unit')}{at_start}.")
    return found
