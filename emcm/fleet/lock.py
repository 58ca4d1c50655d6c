"""The lock that keeps a second process from writing to a state directory."""

import fcntl
import os
import time
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from emcm.kernel.errors import InputError

# Files in the state directory.
LOCK = "lock"
LOG = "fleet.log"

# `is_locked` holds the lock for an instant, and so do the jobs of a process that has just been killed.
_TRIES = 20
_RETRY_S = 0.05


@contextmanager
def locked(state: Path) -> Iterator[None]:
    """Hold the state's lock for the block, and make its directory if need be. Raises InputError if it can't.

    The kernel drops the lock with the process, so a `kill -9` leaves nothing to clear up.
    """
    try:
        state.mkdir(mode=0o700, parents=True, exist_ok=True)
        descriptor = os.open(state / LOCK, os.O_RDWR | os.O_CREAT | os.O_CLOEXEC, 0o600)
    except OSError as error:
        raise InputError(f"can't keep state in {state}: {error.strerror}", "give another --state") from None
    try:
        for _ in range(_TRIES):
            if _try_lock(descriptor, fcntl.LOCK_EX):
                break
            time.sleep(_RETRY_S)
        else:
            fix = "stop it with `fleetctl down`, or give another --state"
            raise InputError(f"a fleet is already running on {state}", fix)
        yield
    finally:
        os.close(descriptor)


def is_locked(state: Path) -> bool:
    """Whether a process is using the state. This makes no file."""
    try:
        descriptor = os.open(state / LOCK, os.O_RDONLY | os.O_NONBLOCK)
    except OSError:
        return False
    try:
        return not _try_lock(descriptor, fcntl.LOCK_SH)
    finally:
        os.close(descriptor)


def _try_lock(descriptor: int, kind: int) -> bool:
    try:
        fcntl.flock(descriptor, kind | fcntl.LOCK_NB)
    except BlockingIOError:
        return False
    return True
