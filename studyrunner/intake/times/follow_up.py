"""A time and an event, as the follow-up of each unit."""

import decimal
from typing import NamedTuple

import numpy as np

from studyrunner import thresholds
from studyrunner.errors import counted, require
from studyrunner.intake.expressions.computed import Computed
from studyrunner.intake.times.durations import read_time
from studyrunner.intake.times.events import read_events
from studyrunner.intake.values.variables import Variable, VariableReader
from studyrunner.numerics import Array
from studyrunner.plugin import FollowUp
from studyrunner.settings import DataSettings


class Ends(NamedTuple):
    """When and how each unit's follow-up ended."""

    time: Variable
    event: Variable
    competing: Array  # booleans

    def of(self, rows: Array) -> "Ends":
        return Ends(self.time[rows], self.event[rows], self.competing[rows])


def read_ends(reader: VariableReader, data: DataSettings, computed: Computed, counts: Array) -> Ends:
    """Checked for the units that the booleans `counts` choose."""
    time = read_time(reader, data, computed, counts)
    ends = Ends(time, *read_events(reader, data, computed, time, counts))
    _check_gaps(ends.of(counts), data)
    return ends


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
    require(
        (counts & known).any(),
        f"No unit that counts has both a time and a value of {data.outcome!r}. Check that data.time and data.outcome "
        "name columns that are filled in for the target's units.",
    )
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
