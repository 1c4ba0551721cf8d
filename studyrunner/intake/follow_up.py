"""A time and an event, as the follow-up of each unit."""

import decimal
from typing import NamedTuple

import numpy as np

from studyrunner import thresholds
from studyrunner.errors import StudyError, counted, listing, require
from studyrunner.intake.coding import Values
from studyrunner.intake.variables import Variable, VariableReader
from studyrunner.messages import warn
from studyrunner.numerics import Array
from studyrunner.plugin import FollowUp
from studyrunner.settings import DataSettings

#: Ends the note on times that come from dates.
IN_DAYS = ", in days."


def _read_time(reader: VariableReader, data: DataSettings, counts: Array) -> Variable:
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


class Ends(NamedTuple):
    """When and how each unit's follow-up ended."""

    time: Variable
    event: Variable
    competing: Array  # booleans

    def of(self, rows: Array) -> "Ends":
        return Ends(self.time[rows], self.event[rows], self.competing[rows])


def read_ends(reader: VariableReader, data: DataSettings, counts: Array) -> Ends:
    """Checked for the units that the booleans `counts` choose."""
    time = _read_time(reader, data, counts)
    if data.event is None:
        ends = Ends(time, reader.outcome(str(data.outcome), None), np.zeros(len(counts), dtype=bool))
    else:
        ends = Ends(time, *_named_events(reader, data))
    values = np.unique(ends.event.values[counts & ~ends.event.missing])
    require(
        np.isin(values, (0, 1)).all(),
        f"With data.time, {data.outcome!r} must say whether the event came, and it holds "
        f"{listing(f'{value:g}' for value in values[:50])}. Name the value that is the event in data.event.",
    )
    _check_gaps(ends.of(counts), data)
    return ends


def _named_events(reader: VariableReader, data: DataSettings) -> tuple[Variable, Array]:
    found = Values(reader.table.columns[str(data.outcome)], reader.table)
    event = found.named("data.event", str(data.event))
    competing = [found.named("data.competing", given) for given in data.competing_values]
    require(event not in competing, "data.competing names the event itself. List only the events that rule it out.")
    others = sorted(set(found.values) - {event, *competing})
    coding = (
        f"In {data.outcome!r}, {found.shown([event])} is the event"
        + f", {found.shown(competing)} a competing event," * bool(competing)
        + f" and {found.shown(others) or 'nothing'} means that follow-up ended without one."
    )
    reader.table.notes.append(coding)
    if len(others) > 1:
        warn(
            f"{coding} If one of those rules the event out, as a death from another cause does, list it in "
            "data.competing. If one means missing, add it to data.missing_codes."
        )
    is_competing = np.any([np.zeros(len(reader.table.rows)), *(found.indicator(code) == 1 for code in competing)], 0)
    return Variable(found.indicator(event)), is_competing


def _check_gaps(ends: Ends, data: DataSettings) -> None:
    """Units that lack a time or an event can be taken as censored only if that says nothing of their outcome."""
    had_event, lacks_time = (values[~ends.event.missing] for values in (ends.event.values == 1, ends.time.missing))
    require(
        not (ends.event.missing.any() and had_event.size and had_event.all()),
        f"{data.outcome!r} is blank wherever it is not the event. If a blank means no event, write 0 there.",
    )
    if had_event.all() or not had_event.any() or not lacks_time.any():
        return
    with_event, without = lacks_time[had_event].mean(), lacks_time[~had_event].mean()
    error = np.sqrt(lacks_time.var() / had_event.var() / len(had_event))
    require(
        abs(with_event - without) <= thresholds.UNEVEN_GAPS * error,
        f"{'/'.join(data.time_columns)!r} is missing for {with_event:.0%} of the units with the event and for "
        f"{without:.0%} of the others, so leaving those out would bias the risks. Fill in the time of each event, and "
        "for a unit without one the time at which it was last seen.",
    )


def rounded_down(time: float) -> float:
    """To the six digits that a message shows, so that it is no later when typed back."""
    return float(decimal.Context(6, decimal.ROUND_FLOOR).create_decimal(repr(float(time))))


def follow_up_of(ends: Ends, data: DataSettings, counts: Array, notes: list[str]) -> FollowUp:
    """A unit that lacks its time or its event is censored at the start."""
    time, event = ends.time, ends.event
    known = ~time.missing & ~event.missing & (time.values >= 0)
    require((counts & known).any(), f"No unit that counts has both a time and a value of {data.outcome!r}.")
    times, horizons = np.where(known, time.values, 0), data.horizon_times
    longest, typical = times[counts].max(), np.median(times[counts & known])
    span = f"Half of the units were followed for {typical:g} or more, and the longest for {rounded_down(longest):g}."
    require(horizons, f"Set data.horizons to the times at which you want the risk. {span}")
    require(
        horizons[-1] <= longest,
        f"The horizon {horizons[-1]:.12g} is past the end of follow-up. {span} Choose earlier data.horizons.",
    )
    competing = known & ends.competing if data.competing_values else None
    found = FollowUp(times, known & (event.values == 1), horizons, horizons[-1], competing)
    events, censored = int(found.outcome[counts].sum()), int(found.censored[counts].sum())
    notes.append(f"By time {found.horizon:g}, {events:,} of {counted(counts.sum(), 'unit')} had the event.")
    if censored:
        lacking = np.count_nonzero(counts & ~known)
        at_start = f", {lacking:,} of them at the start for want of a time or an event" if lacking else ""
        notes.append(f"Censored before then: {counted(censored, 'unit')}{at_start}.")
    return found
