"""Watching real processes."""

import fcntl
import os
import signal
import time

from emcm.runtime.socket_client import call


def eventually(condition, seconds=30):
    for _ in range(seconds * 50):
        if found := condition():
            return found
        time.sleep(0.02)
    raise AssertionError("it never came to that")


def kill(state, number=signal.SIGKILL):
    """Signal the fleet on `state`, and wait until it has gone."""
    os.kill(call(state, status={})["pid"], number)
    with (state / "lock").open() as lock:
        fcntl.flock(lock, fcntl.LOCK_SH)
