"""One command at a time in an output folder."""

import itertools
import os
import sys
import uuid
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path

import filelock

from studyrunner.errors import StudyError
from studyrunner.results.files.whole_files import unwritable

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
            with at_the_door(output) as is_alone:
                lock.release()
                # Otherwise another command may have locked the file by now.
                if is_alone and not isinstance(lock, filelock.SoftFileLock):
                    with suppress(OSError):
                        (output / _LOCK).unlink()
    finally:
        with suppress(OSError):
            for folder in made:
                folder.rmdir()


@contextmanager
def at_the_door(folder: Path) -> Iterator[bool]:
    """A moment's lock on the folder itself, needed to take or remove its lock file. Gives whether it got one.

    Windows has no such lock and needs none: it removes no file that is open, and the library tidies up there.
    """
    with ExitStack() as stack:
        is_alone = False
        if sys.platform != "win32":
            import fcntl

            with suppress(OSError):
                door = os.open(folder, os.O_RDONLY)
                stack.callback(os.close, door)
                fcntl.flock(door, fcntl.LOCK_EX)
                is_alone = True
        yield is_alone


def _has_locks(folder: Path) -> bool:
    """Whether its file system does. A file of our own is tried, since the real one may be another command's."""
    probe = folder / f"{_LOCK}.{uuid.uuid4().hex[:12]}"
    try:
        with filelock.FileLock(probe) as lock:
            return not isinstance(lock, filelock.SoftFileLock)  # which the library may fall back to
    except (OSError, NotImplementedError):
        return False
    finally:
        with suppress(OSError):
            probe.unlink()


def _acquired(path: Path) -> filelock.BaseFileLock:
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        if not _has_locks(path.parent):
            # The file itself is then the lock. It names its process, so that a later command on the same machine
            # can tell that the owner has died.
            (soft := filelock.SoftFileLock(path)).acquire(timeout=0.5)
            return soft
        with at_the_door(path.parent):
            (lock := filelock.FileLock(path)).acquire(blocking=False)
        return lock
    except filelock.Timeout as error:
        raise StudyError(
            f"Another studyrunner command is writing to {path.parent}. Wait for it, or set output to another folder. "
            f"If it was killed on another machine, delete {path}."
        ) from error
    except OSError as error:
        raise unwritable(path.parent, error) from error
