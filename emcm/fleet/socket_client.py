"""Calling a live fleet. This imports little, so that commands start quickly."""

import json
import os
import socket
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from emcm.kernel.errors import EmcmError, InputError, UnreachableError
from emcm.protocols.pb import control_pb2 as control

SOCKET = "control.sock"
_LONGEST_PATH = 100
_ERRORS: dict[int, type[EmcmError]] = {2: InputError, 3: UnreachableError}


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
    try:
        call = framed(control.Call(**command))
    except ValueError as error:
        raise InputError(f"an argument can't be sent: {error}") from None
    with socket.socket(socket.AF_UNIX) as connection:
        try:
            with socket_path(state) as path:
                connection.connect(path)
        except PermissionError:
            raise UnreachableError(f"the fleet on {state} belongs to another user") from None
        except OSError:
            raise UnreachableError(
                f"no fleet is running on {state}", "start one with `fleetctl up`"
            ) from None
        try:
            connection.sendall(call)
            with connection.makefile("rb") as stream:
                received = stream.read()
        except ConnectionError:
            received = b""
    if len(received) != 4 + int.from_bytes(received[:4]):
        raise UnreachableError(f"the fleet on {state} stopped before it answered")
    reply = control.Reply.FromString(received[4:])
    if reply.status:
        raise _ERRORS.get(reply.status, EmcmError)(reply.error)
    return reply


def call(state: Path, **command: Any) -> Any:
    return json.loads(exchange(state, **command).json)
