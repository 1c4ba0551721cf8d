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
    """Record a warning, which reaches the terminal, the results and the report."""
    collected = _collected.get()
    if collected is None:
        warnings.warn(message, StudyWarning, stacklevel=2)
    elif message not in collected:
        collected.append(message)


def without_figures(message: str) -> str:
    """What warnings of one kind have in common."""
    return re.sub(r"\d[\d.,]*(e[+-]\d+)?", "", message)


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
    """Iterate over `items`, behind a progress bar if one can be shown."""
    tracker = _tracker.get()
    return items if tracker is None else tracker(items, label, total)


@contextmanager
def track_progress(tracker: Tracker | None) -> Iterator[None]:
    """Send the loops inside the block to `tracker`; None hides them."""
    token = _tracker.set(tracker)
    try:
        yield
    finally:
        _tracker.reset(token)
