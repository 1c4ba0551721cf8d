"""Which value of the outcome is the event, which is a competing one, and which means that a unit was censored."""

import re
from typing import NamedTuple

import numpy as np

from studyrunner.errors import StudyError, listing, require
from studyrunner.intake.coding import Values
from studyrunner.intake.header_words import says
from studyrunner.intake.variables import Variable, VariableReader
from studyrunner.messages import warn
from studyrunner.numerics import Array
from studyrunner.readers.table import Column
from studyrunner.settings import DataSettings

#: What the note says if value labels, and not the codes, chose the event.
BY_LABELS = "as its labels say"
_LABEL_OF_NO_EVENT = r"^(right.?)?censor|^no event|^event.?free|^alive|^surviv"
#: A column so named is 1 for the censored, by CDISC's standard or in plain words.
_NAME_OF_CENSORING = r"(?<!not )\b(cnsr|censored)\b|^(is |still )?(alive|survived|event free)$"
#: Under these names both codings are common.
_NAME_OF_EITHER = r"\b(cens|censor|censoring|censure|cen)\b"
#: So many units that share the longest time show a set end of follow-up, at which they were censored.
_AT_A_SET_END, _TO_OVERRULE_A_NAME = 5, 20


class Events(NamedTuple):
    event: Variable  # 1 and 0
    competing: Array  # booleans


def read_events(reader: VariableReader, data: DataSettings, time: Variable, counts: Array) -> Events:
    """Checked for the units that the booleans `counts` choose."""
    name = str(data.outcome)
    found = Values(reader.table.columns[name], reader.table)
    censored = found.labelled(_LABEL_OF_NO_EVENT)
    if data.event is not None:
        event = found.named("data.event", data.event)
        if event in censored and len(censored) < len(found.values):
            warn(f"data.event is {found.shown([event])}, whose label says that there was no event. Check data.event.")
        return _coded(reader, data, found, event)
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
        _check_the_flag(reader.table.columns[name], found, event, flag.values[known], time.values[known])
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


def _check_the_flag(column: Column, found: Values, yes: str, flag: Array, time: Array) -> None:
    """Stop or warn if the value `yes`, which is 1 in the `flag`, may mean censored and not the event."""
    at_the_end = flag[time == time.max()]
    has_a_set_end = len(at_the_end) >= _AT_A_SET_END
    described = _code_described_as_censored(column.label)
    title = column.label if says(r"^(is )?cens", column.label) else ""
    is_named_for_censoring = described == "1" or says(_NAME_OF_CENSORING, column.name, title)
    if is_named_for_censoring:
        is_confirmed = len(at_the_end) >= _TO_OVERRULE_A_NAME and not at_the_end.any()
    else:
        is_confirmed = has_a_set_end and at_the_end.mean() < 0.5
    if is_confirmed or described == "0":
        return
    no = next(value for value in found.values if value != yes)
    settle = (
        f"Set data.event={found.written(no)} if {found.shown([yes])} means censored, or "
        f"data.event={found.written(yes)} if it means the event."
    )
    seen = f"{at_the_end.sum():,.0f} of the {len(at_the_end):,} units with the longest time have {found.shown([yes])}"
    is_named_either_way = says(_NAME_OF_EITHER, column.name, title)
    if is_named_for_censoring or (is_named_either_way and has_a_set_end):
        raise StudyError(
            f"The name or description of {column.name!r} says that it flags the units that were censored, and not "
            f"those with the event{f', and {seen}' if has_a_set_end and at_the_end.mean() >= 0.5 else ''}. {settle}"
        )
    if is_named_either_way:
        warn(f"{column.name!r} is read as a flag of the event, but its name suggests a flag of censoring. {settle}")
    elif has_a_set_end and at_the_end.mean() > max(0.9, flag.mean()):
        warn(
            f"{column.name!r} is read as a flag of the event, but {seen}, as those who are censored at the end of a "
            f"study would. {settle}"
        )


def _code_described_as_censored(description: str) -> str | None:
    """From a variable's description such as 'Status (1 = died, 0 = censored)'."""
    match = re.search(r"\b([01]) ?(?:[=:-]|if) ?(?:right.?)?cens", description, re.IGNORECASE)
    return match and match[1]
