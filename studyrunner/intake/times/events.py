"""Which value of the outcome is the event, which is a competing one, and which means that a unit was censored."""

import re
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from studyrunner.errors import listing, require
from studyrunner.intake.expressions.computed import Computed
from studyrunner.intake.times.flag_checks import check_the_flag
from studyrunner.intake.values.coding import Values
from studyrunner.intake.values.variables import Variable, VariableReader
from studyrunner.messages import warn
from studyrunner.numerics import Array
from studyrunner.settings import DataSettings

#: What the note says if value labels, and not the codes, chose the event.
BY_LABELS = "as its labels say"
_LABEL_OF_NO_EVENT = r"^(right.?)?censor|^no event|^event.?free"
#: These may be the event under study, so they mean that there was none only beside a label of death.
_LABEL_OF_LIFE, _LABEL_OF_DEATH = r"^(alive|surviv|lost to)", r"^(died|dead|death|deceased)"


class Events(NamedTuple):
    event: Variable  # 1 and 0
    competing: Array  # booleans


def read_events(
    reader: VariableReader, data: DataSettings, computed: Computed, time: Variable, counts: Array
) -> Events:
    """Checked for the units that the booleans `counts` choose."""
    name = str(data.outcome)
    found = Values(reader.table.columns[name], reader.table)
    censored = found.labelled(_LABEL_OF_NO_EVENT)
    if data.event is not None:
        event = found.named("data.event", data.event)
        if (event in censored or re.match(_LABEL_OF_NO_EVENT, event)) and len(censored) < len(found.values):
            warn(f"data.event is {found.shown([event])}, which says that there was no event. Check data.event.")
        return _coded(reader, data, found, event)
    if not censored and found.labelled(_LABEL_OF_DEATH):
        censored = found.labelled(_LABEL_OF_LIFE)
    if len(found.values) == 2 and len(censored) == 1:
        (event,) = set(found.values) - set(censored)
        return _coded(reader, data, found, event, f", {BY_LABELS},")
    flag = reader.outcome(name, None)
    values = np.unique(flag.values[counts & ~flag.missing])
    require(
        np.isin(values, (0, 1)).all(),
        f"With data.time, {name!r} must say whether the event came, and it holds "
        f"{listing(f'{value:g}' for value in values[:50])}. Name the value that is the event in data.event.",
    )
    event = found.labelled_yes() or "1"
    known = counts & ~flag.missing & ~time.missing
    if set(values) == {0, 1} and known.any():
        # The words of a calculation, such as CNSR == 0, say nothing of what its result means.
        named = None if "outcome" in computed else reader.table.columns[name]
        check_the_flag(name, named, found, event, flag.values[known], time.values[known])
    if "outcome" in computed:
        _warn_of_pooled_endings(reader, computed["outcome"].columns, flag)
    reader.table.notes.append(_coding(name, found, event, []))
    return Events(flag, np.zeros(len(counts), dtype=bool))


def _coding(name: str, found: Values, event: str, competing: list[str], why: str = "") -> str:
    others = sorted(set(found.values) - {event, *competing})
    return (
        f"In {name!r}{why or ','} {found.shown({event} & set(found.values)) or '1'} is the event"
        + f", {found.shown(competing)} a competing event," * bool(competing)
        + f" and {found.shown(others) or 'nothing'} means that follow-up ended without one."
    )


def _coded(reader: VariableReader, data: DataSettings, found: Values, event: str, why: str = "") -> Events:
    competing = [found.named("data.competing", given) for given in data.competing_values]
    require(event not in competing, "data.competing names the event itself. List only the events that rule it out.")
    reader.table.notes.append(coding := _coding(str(data.outcome), found, event, competing, why))
    if len(set(found.values) - {event, *competing}) > 1:
        warn(
            f"{coding} If one of those rules the event out, as a death from another cause does, list it in "
            "data.competing. If one means missing, add it to data.missing_codes."
        )
    is_competing = np.any([np.zeros(len(reader.table.rows)), *(found.indicator(code) == 1 for code in competing)], 0)
    return Events(Variable(found.indicator(event)), is_competing)


def _warn_of_pooled_endings(reader: VariableReader, parts: Sequence[str], flag: Variable) -> None:
    """For an event that is a condition, such as cause == 1, under which a competing event would count as censoring."""
    if len(parts) != 1 or reader.is_dated(parts[0]):
        return
    table = reader.table.take(flag.values == 0)
    others = Values(table.columns[parts[0]], table)
    if len(others.values) > 1:
        warn(
            f"In {parts[0]!r}, {others.shown(sorted(others.values))} all mean that follow-up ended without the event. "
            "If one of those rules the event out, as a death from another cause does, give that column as "
            "data.outcome, with data.event and data.competing."
        )
