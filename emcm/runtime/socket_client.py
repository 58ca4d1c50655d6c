"""The client's side of the control socket. `call` makes any call, and `dispatch.py` lists them.

Every command imports this module, so it imports little, and protobuf only when it makes a call.
"""

import json
import os
import socket
import struct
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import TYPE_CHECKING, Any

from emcm.fleet.lock import is_locked
from emcm.kernel.errors import EmcmError, InputError, UnreachableError
from emcm.runtime.liveness import POLL_S, NoAnswerError, Watchdog

if TYPE_CHECKING:
    from emcm.protocols.pb import control_pb2 as control

SOCKET = "control.sock"
# Each message follows its length, which is big-endian.
LENGTH_BYTES = 4

_LONGEST_SOCKET_PATH = 100
_ERROR_BY_STATUS = {error.exit_status: error for error in (InputError, UnreachableError)}
# If any other call gets no reply, the user is warned that it may have been carried out.
READ_ONLY_CALLS = {
    "status",
    "wait",
    "endpoints",
    "show",
    "download",
    "trace",
    "g3",
    "peek",
    "faults_fired",
    "commit_strikes",
}
_CHUNK_BYTES = 1 << 20
_CREDENTIALS = struct.Struct("3i")  # process, user and group


class NoFleetError(UnreachableError):
    """No fleet is running on a state, and none is starting or stopping there."""


def call(state: Path, **command: object) -> Any:
    """Make one call to the fleet that runs on `state`, and wait for as long as it shows signs of life.

    The keyword is a field of `Call` in control.proto, and a dict gives the fields of a message:

        call(state, wait={"campaign": 3})
        call(state, operate={"remove_group": "north"})

    Returns what the call's handler returned, which is JSON or bytes, and raises the error that it raised.
    Raises UnreachableError if no fleet is running, and NoAnswerError if it is frozen.
    """
    from emcm.protocols.pb.control_pb2 import Reply

    request = _encode_call(command)
    doubt = "" if command.keys() <= READ_ONLY_CALLS else "the command may have been carried out"
    watchdog = Watchdog(state)
    with connected(state, watchdog) as connection:
        try:
            received = _send_and_receive(state, connection, request, watchdog)
        except ConnectionError:
            received = b""
        except NoAnswerError as error:
            raise NoAnswerError(str(error), doubt) from None
    if len(received) != LENGTH_BYTES + int.from_bytes(received[:LENGTH_BYTES]):
        raise UnreachableError(f"the fleet on {state} stopped before it answered", doubt)
    reply = Reply.FromString(received[LENGTH_BYTES:])
    if reply.status:
        raise _ERROR_BY_STATUS.get(reply.status, EmcmError)(reply.error)
    return json.loads(reply.json) if reply.json else reply.content


def _encode_call(command: dict[str, Any]) -> bytes:
    return framed(to_call(command))


def to_call(command: dict[str, Any]) -> "control.Call":
    """Return the message for a call. `metering`, `operate` and `rollout` each hold a `Call` of their own."""
    from emcm.protocols.pb import control_pb2

    fields = dict(command)
    try:
        if isinstance(command.get("metering"), dict):
            from emcm.protocols.pb import metering_pb2

            fields["metering"] = metering_pb2.Call(**command["metering"]).SerializeToString()
        if isinstance(command.get("operate"), dict):
            from emcm.protocols.pb import operate_pb2

            fields["operate"] = operate_pb2.Call(**command["operate"]).SerializeToString()
        if isinstance(command.get("rollout"), dict):
            from emcm.protocols.pb import rollout_pb2

            fields["rollout"] = rollout_pb2.Call(**command["rollout"]).SerializeToString()
        return control_pb2.Call(**fields)
    except ValueError as error:
        raise InputError(f"an argument can't be sent: {error}") from None


def framed(message: "control.Call | control.Reply") -> bytes:
    """Encode a message, with its length in front."""
    encoded = message.SerializeToString()
    return len(encoded).to_bytes(LENGTH_BYTES) + encoded


@contextmanager
def socket_path(state: Path) -> Iterator[str]:
    """Yield the socket's address. That has to be short, so a deep directory is named by its descriptor."""
    path = str(state / SOCKET)
    if len(os.fsencode(path)) <= _LONGEST_SOCKET_PATH:
        yield path
        return
    descriptor = os.open(state, os.O_RDONLY | os.O_DIRECTORY)
    try:
        yield f"/proc/self/fd/{descriptor}/{SOCKET}"
    finally:
        os.close(descriptor)


@contextmanager
def connected(state: Path, watchdog: Watchdog) -> Iterator[socket.socket]:
    """Connect to the fleet, and give `watchdog` the fleet's process id where the system reveals it."""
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
    """Connect, or return False if the fleet's queue of connections is full. May raise UnreachableError."""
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
        raise NoFleetError(f"no fleet is running on {state}", "start one with `fleetctl up`") from None
    return True


def _send_and_receive(state: Path, connection: socket.socket, request: bytes, watchdog: Watchdog) -> bytes:
    """Send `request`, and return all that the fleet sends before it closes the connection."""
    unsent = memoryview(request)
    received = bytearray()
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
    """Checks that a fleet is alive while a long call waits, by making empty calls on a second connection.

    A fleet that is only waiting for something refuses each of them at once. A frozen one does not reply.
    """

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
                self._connection.send(_encode_call({}))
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
