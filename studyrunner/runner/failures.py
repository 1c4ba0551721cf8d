"""Leaving the cause of a job's failure in its folder, so that the other jobs of its sweep can go on."""

import traceback
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from studyrunner.errors import StudyError, describe
from studyrunner.results.files.storage import write_lines
from studyrunner.runner.folder import ERROR_FILE
from studyrunner.runner.record import PENDING


def record_failure(folder: Path, cause: str, details: str = "") -> None:
    """With the cause before the first blank line."""
    write_lines(folder / ERROR_FILE, [" ".join(cause.split()), "", details])
    (folder / PENDING).unlink(missing_ok=True)


@contextmanager
def failure_recorded(folder: Path) -> Iterator[None]:
    """An error in the block is recorded, and not raised."""
    try:
        yield
    except (Exception, SystemExit) as error:
        if _is_from_the_scheduler(error):
            raise
        details = "" if isinstance(error, StudyError) else traceback.format_exc()
        record_failure(folder, describe(error), details)


def _is_from_the_scheduler(error: BaseException | None) -> bool:
    """Submitit ends a pre-empted or timed-out task by raising in a signal handler, inside whatever job is running."""
    while error is not None:
        frames = traceback.walk_tb(error.__traceback__)
        if any(frame.f_globals.get("__name__", "").startswith("submitit.") for frame, _ in frames):
            return True
        error = error.__cause__
    return False
