"""Warnings and progress, sent from deep in an analysis to whoever is listening."""

import re
import warnings
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any, TypeVar

from studyrunner.errors import StudyWarning

T = TypeVar("T")
Tracker = Callable[[Iterable[Any], str, int], Iterable[Any]]

_collected: ContextVar[list[str] | None] = ContextVar("collected", default=None)
_tracker: ContextVar[Tracker | None] = ContextVar("tracker", default=None)


def warn(message: str) -> None:
    """Record a warning, which reaches the terminal, the results and the report.

    Args:
        message: The doubt, and then what to do about it. Outside an analysis it is issued as a `StudyWarning`.

    Example:
        >>> from studyrunner.plugin import warn
        >>> warn("Few clusters are treated, so the intervals are rough.")
    """
    collected = _collected.get()
    if collected is None:
        warnings.warn(message, StudyWarning, stacklevel=2)
    elif message not in collected:
        collected.append(message)


def sentences_of(message: str) -> list[str]:
    """A sentence may start with a config key, in lower case."""
    return re.split(r"(?<=[a-z)'%α]\.) (?=[A-Z]|[a-z_]+[.=]\w)|(?<=\d\.) (?=[A-Z]|[a-z_]+[.=][a-z])", message)


def without_figures(message: str) -> str:
    """Its words, without numbers or what joins a list of them."""
    return " ".join(re.sub(r"\b(\d+([.,]\d+)*(e[+-]\d+)?%?((, | and )(?=\d))?)+( more)?", "", message).split())


def warning_kind(message: str) -> str:
    """What warnings of one kind share: the reason for a gap, or else their opening clause if that says enough."""
    words = without_figures(message)
    if words.startswith("Not estimable:"):
        return words.rpartition(", because ")[2]
    opening = re.split(r"[,:;.] ", words)[0]
    return opening if len(opening.split()) >= 3 else words


@contextmanager
def collect_warnings() -> Iterator[list[str]]:
    """Gather the distinct warnings raised inside the block, in order."""
    collected: list[str] = []
    token = _collected.set(collected)
    try:
        yield collected
    finally:
        _collected.reset(token)


def progress(items: Iterable[T], label: str, total: int) -> Iterable[T]:
    """Iterate over `items`, behind a progress bar if one can be shown.

    Args:
        items: What to iterate over.
        label: A word or two to show beside the bar.
        total: How many items there are.

    Example:
        >>> from studyrunner.plugin import progress
        >>> [draw for draw in progress(range(3), "Resampling", 3)]
        [0, 1, 2]
    """
    tracker = _tracker.get()
    return items if tracker is None else tracker(items, label, total)


def is_tracked() -> bool:
    return _tracker.get() is not None


@contextmanager
def track_progress(tracker: Tracker | None) -> Iterator[None]:
    """Send the loops inside the block to `tracker`; None hides them."""
    token = _tracker.set(tracker)
    try:
        yield
    finally:
        _tracker.reset(token)
