"""Calling a live fleet. This imports little, so that commands start quickly."""

import json
import os
import socket
import struct
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

from emcm.fleet.lock import is_locked
from emcm.kernel.errors import EmcmError, InputError, UnreachableError
from emcm.protocols.pb import control_pb2 as control
from emcm.runtime.liveness import POLL_S, NoAnswerError, Watchdog

SOCKET = "control.sock"
_LONGEST_PATH = 100
_ERRORS: dict[int, type[EmcmError]] = {2: InputError, 3: UnreachableError}
_CALLS_THAT_ONLY_LOOK = {"status", "wait", "endpoints", "show", "download", "trace", "g3"}
_CHUNK_BYTES = 1 << 20
_CREDENTIALS = struct.Struct("3i")  # process, user and group


@contextmanager
def socket_path(state: Path) -> Iterator[str]:
    """A socket's address is short, so a deep directory is reached through its descriptor."""
    path = str(state / SOCKET)
    if len(os.fsencode(path)) <= _LONGEST_PATH:
        yield path
        return
    descriptor = os.open(state, os.O_RDONLY | os.O_DIRECTORY)
    try:
        yield f"/proc/self/fd/{descriptor}/{SOCKET}"
    finally:
        os.close(descriptor)


def framed(message: control.Call | control.Reply) -> bytes:
    encoded = message.SerializeToString()
    return len(encoded).to_bytes(4) + encoded


def exchange(state: Path, **command: Any) -> control.Reply:
    """Send one call, and wait for its reply for as long as the fleet shows signs of life."""
    try:
        request = framed(control.Call(**command))
    except ValueError as error:
        raise InputError(f"an argument can't be sent: {error}") from None
    doubt = "" if command.keys() <= _CALLS_THAT_ONLY_LOOK else "the command may have been carried out"
    watchdog = Watchdog(state)
    with connected(state, watchdog) as connection:
        try:
            received = _send_and_receive(state, connection, request, watchdog)
        except ConnectionError:
            received = b""
        except NoAnswerError as error:
            raise NoAnswerError(str(error), doubt) from None
    if len(received) != 4 + int.from_bytes(received[:4]):
        raise UnreachableError(f"the fleet on {state} stopped before it answered", doubt)
    reply = control.Reply.FromString(received[4:])
    if reply.status:
        raise _ERRORS.get(reply.status, EmcmError)(reply.error)
    return reply


def call(state: Path, **command: Any) -> Any:
    return json.loads(exchange(state, **command).json)


@contextmanager
def connected(state: Path, watchdog: Watchdog) -> Iterator[socket.socket]:
    """Connect to the fleet, and tell `watchdog` its process where the system says which that is."""
    with socket.socket(socket.AF_UNIX) as connection:
        connection.settimeout(POLL_S)
        while not _try_to_connect(state, connection):
            time.sleep(POLL_S)
            watchdog.poll(alive=False)
        if hasattr(socket, "SO_PEERCRED"):
            credentials = connection.getsockopt(socket.SOL_SOCKET, socket.SO_PEERCRED, _CREDENTIALS.size)
            pid = _CREDENTIALS.unpack(credentials)[0]
            # Some sandboxes give the caller's own.
            watchdog.pid = None if pid == os.getpid() else pid
        yield connection


def _try_to_connect(state: Path, connection: socket.socket) -> bool:
    """False if the fleet's queue of connections is full."""
    try:
        with socket_path(state) as path:
            connection.connect(path)
    except (BlockingIOError, TimeoutError):
        return False
    except PermissionError:
        raise UnreachableError(f"the fleet on {state} belongs to another user") from None
    except OSError:
        if is_locked(state):
            cause = f"no fleet is ready on {state}: one is starting or stopping, or runs in virtual time"
            raise UnreachableError(cause, "try again later") from None
        raise UnreachableError(f"no fleet is running on {state}", "start one with `fleetctl up`") from None
    return True


def _send_and_receive(state: Path, connection: socket.socket, request: bytes, watchdog: Watchdog) -> bytes:
    unsent, received = memoryview(request), bytearray()
    with _Probe(state) as probe:
        while True:
            try:
                if unsent:
                    unsent = unsent[connection.send(unsent) :]
                elif chunk := connection.recv(_CHUNK_BYTES):
                    received += chunk
                else:
                    return bytes(received)
            except TimeoutError:
                watchdog.poll(alive=watchdog.is_computing() or probe.is_answered())


class _Probe:
    """Empty calls on a second connection. A fleet that waits for something refuses each at once."""

    def __init__(self, state: Path) -> None:
        self._state = state
        self._connection: socket.socket | None = None

    def __enter__(self) -> "_Probe":
        return self

    def __exit__(self, *_: object) -> None:
        self._close()

    def is_answered(self) -> bool:
        """Whether the last probe has had its reply. If none is under way, this sends the next."""
        if self._connection is None:
            self._connection = socket.socket(socket.AF_UNIX)
            self._connection.setblocking(False)
            with suppress(OSError), socket_path(self._state) as path:
                self._connection.connect(path)
                self._connection.send(framed(control.Call()))
            return False
        try:
            reply = self._connection.recv(_CHUNK_BYTES)
        except BlockingIOError:
            return False
        except OSError:
            reply = b""
        self._close()
        return bool(reply)

    def _close(self) -> None:
        if self._connection is not None:
            self._connection.close()
        self._connection = None
