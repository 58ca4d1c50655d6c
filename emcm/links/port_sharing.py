"""Keeping other programs off a serial port, and naming those that are on it.

Two programs that read one port each get some of the bytes. A lock keeps out only those that ask for it, so a
port is also put in exclusive mode, in which the system refuses to open it again for anyone but root.
"""

import fcntl
import os
import termios
from collections import defaultdict
from contextlib import suppress
from pathlib import Path

from emcm.kernel.clock import monotonic_us

# Linux's request for whether a terminal is in exclusive mode. `termios` lacks it.
_TIOCGEXCL = 0x80045440
_PTYS = "/dev/pts/"
_MOST_NAMED = 3
# Searching /proc blocks the event loop, so many failing ports share a search, for this many times its length.
_SEARCH_LIFETIMES = 10


def set_exclusive(descriptor: int, exclusive: bool) -> None:
    """Turn a terminal's exclusive mode on or off, where the system allows it."""
    with suppress(OSError):
        fcntl.ioctl(descriptor, termios.TIOCEXCL if exclusive else termios.TIOCNXCL)


def is_exclusive(descriptor: int) -> bool:
    """Return whether a terminal is in exclusive mode. A system that does not say counts as no."""
    try:
        return any(fcntl.ioctl(descriptor, _TIOCGEXCL, bytes(4)))
    except OSError:
        return False


def release_if_abandoned(descriptor: int) -> None:
    """End the exclusive mode of a pty whose client was killed, which the system leaves in force.

    A client that is alive holds the lock, so nothing changes then.
    """
    with suppress(OSError):
        fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
        set_exclusive(descriptor, False)
        fcntl.flock(descriptor, fcntl.LOCK_UN)


def name_other_users(device: str) -> str:
    """Name the other processes that have `device` open, like "screen (pid 12)". Empty if none is visible."""
    pids = _OPEN_DEVICES.holders_of(os.path.realpath(device))
    names = []
    for pid in sorted(pids)[:_MOST_NAMED]:
        # Only the program's name is shown, as its arguments may hold a password.
        with suppress(OSError):
            program = Path(f"/proc/{pid}/comm").read_text(errors="replace").strip()
            names.append(f"{program} (pid {pid})")
    return ", ".join(names)


class _OpenDevices:
    """Which other processes have each device open, as far as /proc shows."""

    def __init__(self) -> None:
        self._holders: dict[str, set[int]] = {}
        self._fresh_until_us = 0

    def holders_of(self, device: str) -> set[int]:
        """Return the ids of the processes that have `device` open, from a recent search."""
        began_us = monotonic_us()
        if began_us >= self._fresh_until_us:
            self._holders = defaultdict(set)
            for pid in _other_pids():
                for opened in _devices_of(pid):
                    self._holders[opened].add(pid)
            self._fresh_until_us = began_us + _SEARCH_LIFETIMES * (monotonic_us() - began_us)
        return self._holders.get(device, set())


_OPEN_DEVICES = _OpenDevices()


def _other_pids() -> set[int]:
    try:
        return {int(name) for name in os.listdir("/proc") if name.isdigit()} - {os.getpid()}
    except OSError:
        return set()


def _devices_of(pid: int) -> set[str]:
    """Return the devices that a process has open, less the ptys of which it is the far end."""
    opened = set()
    served = set()
    try:
        descriptors = os.listdir(f"/proc/{pid}/fd")
    except OSError:
        return set()
    for descriptor in descriptors:
        with suppress(OSError):
            target = os.readlink(f"/proc/{pid}/fd/{descriptor}")
            if target.endswith("/ptmx"):
                details = Path(f"/proc/{pid}/fdinfo/{descriptor}").read_text()
                served.add(_PTYS + details.partition("tty-index:")[2].strip())
            elif target.startswith("/dev/"):
                opened.add(target)
    if _PTYS in served:
        # This system does not say which pty it is.
        return {device for device in opened if not device.startswith(_PTYS)}
    return opened - served
