"""Refusing work that this machine's memory cannot hold, before it starts."""

import contextlib
import math
import os
from collections.abc import Iterator
from pathlib import Path

from studyrunner.errors import StudyError

#: Less than this is not worth asking the system about.
_SMALL = 100_000_000
_CONTROL_GROUPS = Path("/sys/fs/cgroup")
OTHERWISE = "Or run it where there is more memory."


def require_memory(needed: float, what: str, advice: str) -> None:
    """`needed` is in bytes, on top of what is held already. It should err low, so that whatever fits is allowed."""
    if needed > _SMALL and needed > (room := memory_left()):
        raise StudyError(
            f"{what} would need about {needed / 1e9:,.1f} GB of memory, and this process can have "
            f"{max(room, 0) / 1e9:,.1f} GB more. {advice} {OTHERWISE}"
        )


@contextlib.contextmanager
def within_memory() -> Iterator[None]:
    """For work that was just over what its estimate allowed."""
    try:
        yield
    except MemoryError as error:
        raise StudyError(
            f"The study ran out of memory. Use fewer values of alpha, subgroups, covariates or neighbours. {OTHERWISE}"
        ) from error


def memory_left() -> float:
    """In bytes, under the tightest of the machine's size, a container's or a scheduler's limit, and ulimit.

    It is infinite on Windows, where a failed allocation is an error that can be caught.
    """
    if not hasattr(os, "sysconf"):
        return math.inf
    import resource

    page, (reserved, resident) = os.sysconf("SC_PAGE_SIZE"), _pages_held()
    room = min([page * os.sysconf("SC_PHYS_PAGES"), *_limits_of_control_groups()]) - page * resident
    for kind, held in ((resource.RLIMIT_AS, reserved), (resource.RLIMIT_DATA, resident)):
        if (limit := resource.getrlimit(kind)[0]) != resource.RLIM_INFINITY:
            room = min(room, limit - page * held)
    return room


def _pages_held() -> tuple[int, int]:
    """Those that the process has reserved, and those that it uses. Only Linux tells."""
    try:
        reserved, resident, *_ = Path("/proc/self/statm").read_text(encoding="ascii").split()
    except OSError:
        return 0, 0
    return int(reserved), int(resident)


def _limits_of_control_groups() -> Iterator[int]:
    """Of the process's own group and of each above it, in either version of Linux's control groups."""
    with contextlib.suppress(OSError):
        for line in Path("/proc/self/cgroup").read_text(encoding="utf-8").splitlines():
            _, controllers, group = line.split(":", 2)
            if controllers not in ("", "memory"):
                continue
            name, own = "memory.limit_in_bytes" if controllers else "memory.max", Path(group.lstrip("/"))
            for folder in (own, *own.parents):
                with contextlib.suppress(OSError, ValueError):  # there is no such file, or it says "max"
                    yield int((_CONTROL_GROUPS / controllers / folder / name).read_text(encoding="ascii"))
