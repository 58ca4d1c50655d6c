"""Forked worker processes: how many the machine has cores for, and tying each to its parent."""

import os
import signal
from multiprocessing import parent_process
from threading import Thread


def count_cores() -> int:
    """Return how many cores this process may use."""
    return len(os.sched_getaffinity(0))


def follow_parent() -> None:
    """Leave Ctrl-C and hang-ups to the parent, and end this process as soon as the parent is gone.

    A terminal signals the whole process group, and it is for the parent to act on that. A worker that
    outlived a killed parent would go on holding the locks that it has inherited.
    """
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    signal.signal(signal.SIGHUP, signal.SIG_IGN)
    signal.signal(signal.SIGTERM, signal.SIG_DFL)
    Thread(target=_end_with_parent, daemon=True).start()


def _end_with_parent() -> None:
    parent = parent_process()
    assert parent is not None
    parent.join()
    os._exit(1)
