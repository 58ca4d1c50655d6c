"""Starting a fleet in the background, and stopping it."""

import os
import subprocess
import sys
import time
from collections.abc import Mapping, Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any, BinaryIO

from emcm.fleet.lock import LOG, is_locked
from emcm.kernel.errors import EmcmError, InputError, UnreachableError
from emcm.kernel.sqlite_files import OWNER_ONLY, make_private
from emcm.runtime.liveness import POLL_S, Watchdog
from emcm.runtime.socket_client import call, connected

_LOOKS_PER_POLL = 5
_LOOK_S = POLL_S / _LOOKS_PER_POLL


def detached(arguments: Sequence[str], state: Path, variables: Mapping[str, str]) -> dict[str, Any]:
    """Run fleetctl with `arguments` in a session of its own. Returns its status once it is ready.

    `variables` are added to its environment. Secrets go there, because anyone can see a process's arguments.
    """
    from emcm.fleet.state import claimed
    from emcm.runtime.socket_server import check_socket_name

    check_socket_name(state)
    with claimed(state):
        log = _open_log(state / LOG)
    with log:
        logged = os.fstat(log.fileno()).st_size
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
    said = (state / LOG).read_bytes()[logged:].decode(errors="replace").strip().removeprefix("error: ")
    raise (InputError if child.returncode == InputError.exit_status else EmcmError)(said or "the fleet died")


def _open_log(path: Path) -> BinaryIO:
    """Open the log to append to it, and make it private."""
    try:
        descriptor = os.open(path, os.O_WRONLY | os.O_APPEND | os.O_CREAT, OWNER_ONLY)
    except OSError as error:
        raise InputError(f"can't write to {path}: {error.strerror}", "give another --state") from None
    make_private(path)
    return open(descriptor, "ab")


def _wait_until_ready(child: "subprocess.Popen[bytes]", state: Path) -> dict[str, Any] | None:
    """The child's status, or None if it has ended. A boot may take any time, unless it is suspended."""
    watchdog = Watchdog(state)
    watchdog.pid = child.pid
    while True:
        for _ in range(_LOOKS_PER_POLL):
            if child.poll() is not None:
                return None
            with suppress(UnreachableError):
                status: dict[str, Any] = call(state, status={})
                if status["pid"] == child.pid:
                    return status
            time.sleep(_LOOK_S)
        watchdog.poll(alive=not watchdog.is_suspended())


def stop(state: Path) -> None:
    """Have the fleet stop, and wait until it has let go of its state."""
    watchdog = Watchdog(state)
    with connected(state, watchdog):
        call(state, down={})
    while True:
        for _ in range(_LOOKS_PER_POLL):
            if not is_locked(state) or watchdog.has_ended():
                return
            time.sleep(_LOOK_S)
        watchdog.poll(alive=watchdog.is_computing())
