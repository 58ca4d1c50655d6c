"""One fleet to a state directory."""

import fcntl
import os
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from emcm.kernel.errors import InputError

LOCK = "lock"


@contextmanager
def locked(state: Path) -> Iterator[None]:
    """The kernel drops the lock with the process, so a `kill -9` leaves nothing to clear up."""
    try:
        state.mkdir(mode=0o700, parents=True, exist_ok=True)
        descriptor = os.open(state / LOCK, os.O_RDWR | os.O_CREAT | os.O_CLOEXEC, 0o600)
    except OSError as error:
        raise InputError(f"can't keep state in {state}: {error.strerror}", "give another --state") from None
    try:
        try:
            fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            fix = "stop it with `fleetctl down`, or give another --state"
            raise InputError(f"a fleet is already running on {state}", fix) from None
        yield
    finally:
        os.close(descriptor)
