"""Which columns of an unfamiliar table may say how long each unit was followed. It only ever suggests."""

import numpy as np

from studyrunner.intake.hints.survey import Described
from studyrunner.intake.values.header_words import says

_EVENT = r"status|event|\bev\b|\bcens|cnsr|dea[dt]|died|fail|relapse|infect|delta"
#: Such a name can hardly mean anything else.
_FOLLOW_UP = (
    r"\b(fu ?time|tte|(surv|survival|follow ?up) ?(time|days|weeks|months|years)|(time|days) to (event|death))\b"
)
_PLAIN_TIME = r"^(time|t|stime|aval|duration|days|weeks|months|years)$"
_SOME_TIME = r"\b(time|duration|days|weeks|months|years|follow ?up)\b"
_START, _END = r"start|entry|enrol|baseline|random|dose", r"end|exit|last|stop|onset|event|censor"
#: Follow-up had a set end if so many units share the longest time, and this share of them have one outcome.
_AT_THE_END, _ALIKE = 5, 0.95
#: That is no accident if units drawn by lot would be so alike this seldom.
_BY_CHANCE = 0.01


def time_candidates(columns: list[Described], outcome: str | None) -> list[list[str]]:
    """Each a column that may be a time of follow-up, or two of dates; if the outcome could be an event."""
    events = [column for column in columns if 2 <= len(column.values) <= 3]
    events = [column for column in events if (column.name == outcome if outcome else column.is_named_like(_EVENT))]
    if not events:
        return []
    times = [[column.name] for column in columns if any(_may_be_the_time(column, event) for event in events)]
    starts, ends = (
        [column.name for column in columns if column.is_dated and column.is_named_like(words)]
        for words in (_START, _END)
    )
    return times + [[start, end] for start in starts[:1] for end in ends[:1] if start != end]


def _may_be_the_time(column: Described, event: Described) -> bool:
    """Many columns are amounts of time. One is offered if its name and the event's agree, or if its values show it."""
    if (
        column.numbers is None
        or len(column.values) <= 4
        or np.nanmin(column.numbers) < 0
        or column.is_named_like(r"\bage\b")
    ):
        return False
    is_plain = says(_PLAIN_TIME, column.name)
    if column.is_named_like(_FOLLOW_UP) or (is_plain and event.is_named_like(_EVENT)):
        return True
    return (is_plain or column.is_named_like(_SOME_TIME)) and _has_a_set_end(column, event)


def _has_a_set_end(column: Described, event: Described) -> bool:
    known = event.codes >= 0
    at_the_end = event.codes[known & (column.numbers == np.nanmax(np.asarray(column.numbers)))]
    if len(at_the_end) < _AT_THE_END:
        return False
    counts = np.bincount(at_the_end)
    usual_share = np.mean(event.codes[known] == counts.argmax())
    return bool(counts.max() >= _ALIKE * len(at_the_end) and usual_share ** counts.max() < _BY_CHANCE)
