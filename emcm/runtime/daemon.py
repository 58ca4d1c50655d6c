"""Starting a fleet in the background, and stopping it."""

import os
import subprocess
import sys
import time
from collections.abc import Mapping, Sequence
from contextlib import suppress
from pathlib import Path
from typing import BinaryIO

from emcm.fleet.lock import LOG, is_locked
from emcm.kernel.errors import EmcmError, InputError, UnreachableError
from emcm.kernel.sqlite_files import OWNER_ONLY, make_private
from emcm.runtime.liveness import POLL_S, Watchdog
from emcm.runtime.results import LiveStatus
from emcm.runtime.socket_client import call, connected

# The watchdog is polled less often than the fleet is checked, so that we return soon after it is ready.
_CHECKS_PER_POLL = 5
_CHECK_EVERY_S = POLL_S / _CHECKS_PER_POLL


def start_detached(arguments: Sequence[str], state: Path, variables: Mapping[str, str]) -> LiveStatus:
    """Run fleetctl with `arguments` in a session of its own. Returns its status once it is ready.

    `variables` are added to its environment. Secrets go there, because anyone can see a process's arguments.
    """
    from emcm.fleet.state import claimed
    from emcm.runtime.socket_server import check_socket_name

    check_socket_name(state)
    with claimed(state):
        log = _open_log(state / LOG)
    with log:
        old_log_bytes = os.fstat(log.fileno()).st_size
        # -P keeps a folder named like one of our imports, in the user's directory, from shadowing it.
        command = [sys.executable, "-P", "-m", "emcm", *arguments]
        child = subprocess.Popen(
            command,
            stdin=subprocess.DEVNULL,
            stdout=log,
            stderr=log,
            env={**os.environ, **variables},
            start_new_session=True,
        )
    try:
        status = _wait_until_ready(child, state)
    except BaseException:
        # The user is told that the start failed, so no fleet may come up afterwards.
        child.kill()
        child.wait()
        raise
    if status is not None:
        return status
    # The child has ended, and its last words in the log say why.
    output = (state / LOG).read_bytes()[old_log_bytes:].decode(errors="replace")
    cause = output.strip().removeprefix("error: ") or "the fleet died"
    if child.returncode == InputError.exit_status:
        raise InputError(cause)
    raise EmcmError(cause)


def _open_log(path: Path) -> BinaryIO:
    """Open the log to append to it, and make it private."""
    try:
        descriptor = os.open(path, os.O_WRONLY | os.O_APPEND | os.O_CREAT, OWNER_ONLY)
    except OSError as error:
        raise InputError(f"can't write to {path}: {error.strerror}", "give another --state") from None
    make_private(path)
    return open(descriptor, "ab")


def _wait_until_ready(child: "subprocess.Popen[bytes]", state: Path) -> LiveStatus | None:
    """Return the child's status, or None if it ends. Its boot may take any time, unless it is suspended."""
    watchdog = Watchdog(state)
    watchdog.pid = child.pid
    while True:
        for _ in range(_CHECKS_PER_POLL):
            if child.poll() is not None:
                return None
            with suppress(UnreachableError):
                status: LiveStatus = call(state, status={})
                if status["pid"] == child.pid:
                    return status
            time.sleep(_CHECK_EVERY_S)
        watchdog.poll(alive=not watchdog.is_suspended())


def stop(state: Path) -> None:
    """Stop the fleet, and wait until it has released its state."""
    watchdog = Watchdog(state)
    # This connection only tells the watchdog which process the fleet is.
    with connected(state, watchdog):
        call(state, down={})
    while True:
        for _ in range(_CHECKS_PER_POLL):
            if not is_locked(state) or watchdog.has_ended():
                return
            time.sleep(_CHECK_EVERY_S)
        watchdog.poll(alive=watchdog.is_computing())
