"""Starting a fleet in the background, and stopping it."""

import fcntl
import subprocess
import sys
import time
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any

from emcm.fleet.lock import LOCK, locked
from emcm.fleet.socket_client import call
from emcm.kernel.errors import EmcmError, InputError, UnreachableError

LOG = "fleet.log"
_POLL_S = 0.05


def detached(arguments: Sequence[str], state: Path) -> dict[str, Any]:
    """Run fleetctl with `arguments` in a session of its own. Returns its status once it is ready."""
    with locked(state), (state / LOG).open("ab") as log:
        logged = log.tell()
    with (state / LOG).open("ab") as log:
        # -P keeps a folder named like one of our imports, in the user's directory, from shadowing it.
        command = [sys.executable, "-P", "-m", "emcm", *arguments]
        child = subprocess.Popen(
            command, stdin=subprocess.DEVNULL, stdout=log, stderr=log, start_new_session=True
        )
    while child.poll() is None:
        with suppress(UnreachableError):
            status: dict[str, Any] = call(state, status={})
            if status["pid"] == child.pid:
                return status
        time.sleep(_POLL_S)
    said = (state / LOG).read_bytes()[logged:].decode(errors="replace").strip().removeprefix("error: ")
    raise (InputError if child.returncode == InputError.exit_status else EmcmError)(said or "the fleet died")


def stop(state: Path) -> None:
    call(state, down={})
    with (state / LOCK).open() as lock:
        fcntl.flock(lock, fcntl.LOCK_SH)
