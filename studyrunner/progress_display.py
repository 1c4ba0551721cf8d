"""Showing the progress of long work: in a terminal, a log or a notebook."""

import sys
import time
from collections.abc import Iterable, Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext
from typing import Any

from studyrunner.messages import is_tracked, track_progress

#: Seconds before anything is shown, so that quick work leaves no trace.
_PATIENCE = 1.0


@contextmanager
def _bars() -> Iterator[None]:
    from rich.console import Console
    from rich.progress import BarColumn, MofNCompleteColumn, Progress, TextColumn, TimeRemainingColumn

    columns = (TextColumn("{task.description}"), BarColumn(), MofNCompleteColumn(), TimeRemainingColumn())
    bars, start = (
        Progress(*columns, console=Console(stderr=True), transient=True, redirect_stdout=False),
        time.monotonic(),
    )

    def bar(items: Iterable[Any], label: str, total: int) -> Iterator[Any]:
        task = bars.add_task(label, total=total, visible=total > 0)
        try:
            for item in items:
                if time.monotonic() - start > _PATIENCE:
                    bars.start()
                yield item
                bars.advance(task)
        finally:
            bars.remove_task(task)

    try:
        with track_progress(bar):
            yield
    finally:
        if bars.live.is_started:
            bars.stop()


def _lines(items: Iterable[Any], label: str, total: int) -> Iterator[Any]:
    """One every few seconds, and one at the end for jobs and replicates."""
    last = time.monotonic()
    for done, item in enumerate(items, 1):
        yield item
        if time.monotonic() - last > 5 or (done == total and label in ("Jobs", "Replicates")):
            print(f"{label}: {done}/{total}", file=sys.stderr)
            last = time.monotonic()


@contextmanager
def _notebook_bars() -> Iterator[None]:
    """In one output that is updated in place, which needs no widgets."""
    import html

    display = sys.modules["IPython.display"]
    loops: dict[object, str] = {}
    shown, due = None, time.monotonic() + _PATIENCE

    def bar(items: Iterable[Any], label: str, total: int) -> Iterator[Any]:
        nonlocal shown, due
        key = object()
        try:
            for done, item in enumerate(items):
                loops[key] = f'<progress value="{done}" max="{total}"></progress> {html.escape(label)}: {done}/{total}'
                if time.monotonic() > due:
                    content, due = display.HTML("<br>".join(loops.values())), time.monotonic() + 0.3
                    shown = shown or display.display(content, display_id=True)
                    shown.update(content)
                yield item
        finally:
            loops.pop(key, None)

    try:
        with track_progress(bar):
            yield
    finally:
        if shown:
            shown.update(display.HTML(""))


def _in_notebook() -> bool:
    return "IPython.display" in sys.modules and hasattr(sys.modules["IPython"].get_ipython(), "kernel")


def progress_shown(in_logs: bool) -> AbstractContextManager[None]:
    """Bars in a notebook or a terminal. Elsewhere, with `in_logs`, a line now and then."""
    if is_tracked():
        return nullcontext()
    if _in_notebook():
        return _notebook_bars()
    if sys.stderr is not None and sys.stderr.isatty():
        return _bars()
    return track_progress(_lines) if in_logs else nullcontext()
