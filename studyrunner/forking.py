"""Whether work can be shared with forked copies of this process, which need no imports of their own."""

import os
import sys
import threading


def spare_cores() -> int:
    """How many forked helpers could each have a core. Forking is safe only on Linux, and with one thread."""
    if sys.platform != "linux" or threading.active_count() > 1:
        return 0
    import multiprocessing

    may_have_children = not multiprocessing.current_process().daemon
    return len(os.sched_getaffinity(0)) - 1 if may_have_children else 0
