"""One command at a time in an output folder."""

import itertools
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

import filelock

from studyrunner.errors import StudyError
from studyrunner.results.storage import unwritable

_LOCK = ".studyrunner.lock"


@contextmanager
def locked(output: Path) -> Iterator[None]:
    """Hold the folder, and leave no trace if nothing was written. The system frees the lock of a killed command."""
    made = list(itertools.takewhile(lambda folder: not folder.exists(), [output, *output.parents]))
    try:
        lock = _acquired(output / _LOCK)
        try:
            yield
        finally:
            if not isinstance(lock, filelock.SoftFileLock):
                with suppress(OSError):  # while it is still held, so that no other command has taken this very file
                    (output / _LOCK).unlink()
            lock.release()
    finally:
        with suppress(OSError):
            for folder in made:
                folder.rmdir()


def _acquired(path: Path) -> filelock.BaseFileLock:
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        try:
            (lock := filelock.FileLock(path)).acquire(blocking=False)
            return lock
        except filelock.Timeout:
            raise
        except (OSError, NotImplementedError):
            # Without the file system's locks, the file itself is the lock. It names its process, so that a later
            # command on the same machine can tell that the owner has died.
            with suppress(OSError):
                if not path.stat().st_size:
                    path.unlink()
            (soft := filelock.SoftFileLock(path)).acquire(timeout=0.5)
            return soft
    except filelock.Timeout as error:
        raise StudyError(
            f"Another studyrunner command is writing to {path.parent}. Wait for it, or set output to another folder. "
            f"If it was killed on another machine, delete {path}."
        ) from error
    except OSError as error:
        raise unwritable(path.parent, error) from error
