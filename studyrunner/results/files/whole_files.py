"""Replacing a set of files all together or not at all."""

import errno
import os
import shutil
import uuid
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path

from studyrunner.errors import StudyError

PARTIAL = ".partial"
_NO_ROOM = (errno.ENOSPC, errno.EDQUOT, errno.EFBIG)


def unwritable(path: Path, error: OSError) -> StudyError:
    if error.errno in _NO_ROOM:
        advice = "Free some space, or set output to another folder."
    elif os.access(path, os.F_OK) and path.is_file():
        advice = "Close any program that has it open, such as Excel, or set output to another folder."
    else:
        advice = "Set output to a folder that you can write to."
    return StudyError(f"Cannot write {path}: {error.strerror or error}. {advice}")


def check_replaceable(paths: Iterable[Path]) -> None:
    """Refuse a file that another program holds, which on Windows can be neither replaced nor removed."""
    for path in paths:
        try:
            if os.access(path, os.W_OK) and path.is_file():
                path.open("rb+").close()
        except OSError as error:
            raise unwritable(path, error) from error


def _beside(path: Path) -> Path:
    return path.with_name(f".{uuid.uuid4().hex[:12]}{PARTIAL}")


def _remove(paths: Iterable[Path]) -> None:
    for path in paths:
        with suppress(OSError):
            path.unlink()


@contextmanager
def atomic(*paths: Path) -> Iterator[list[Path]]:
    """Temporary paths that take the places of `paths`, in that order, once the block has written them all."""
    temporaries = [_beside(path) for path in paths]
    try:
        paths[0].parent.mkdir(parents=True, exist_ok=True)
        yield temporaries
        for temporary in temporaries:
            with temporary.open("rb+") as file:
                os.fsync(file.fileno())
        _move_in(temporaries, paths)
    except OSError as error:
        raise unwritable(paths[-1] if error.errno in _NO_ROOM else paths[-1].parent, error) from error
    finally:
        _remove(temporaries)


def _move_in(temporaries: Sequence[Path], paths: Sequence[Path]) -> None:
    """If one cannot take its place, those before it are put back as they were."""
    backups = {path: _beside(path) for path in paths[:-1] if path.is_file()}
    moved: list[Path] = []
    try:
        for path, backup in backups.items():
            _duplicate(path, backup)
        for temporary, path in zip(temporaries, paths, strict=True):
            temporary.replace(path)
            moved.append(path)
    except OSError as error:
        _remove(path for path in moved if path not in backups)
        for earlier in backups.keys() & moved:
            backups[earlier].replace(earlier)
        raise unwritable(path, error) from error
    finally:
        _remove(backups.values())


def _duplicate(path: Path, copy: Path) -> None:
    """The file stays in its place, so that a command killed here loses nothing."""
    if os.name != "nt":  # where a link to a file that is held open could not be removed again
        with suppress(OSError):
            return os.link(path, copy)
    shutil.copy2(path, copy)
    return None
