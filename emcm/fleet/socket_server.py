"""A live fleet behind its Unix socket."""

import asyncio
import json
import os
import socket
from collections.abc import AsyncIterator, Callable
from contextlib import asynccontextmanager, suppress
from pathlib import Path

from google.protobuf.message import DecodeError

from emcm.fleet.commands import Commands
from emcm.fleet.fleet import Fleet
from emcm.fleet.role import Role
from emcm.fleet.socket_client import SOCKET, framed, socket_path
from emcm.kernel.errors import EmcmError, InputError
from emcm.protocols.pb import control_pb2 as control

_LARGEST_CALL = 64 << 20


@asynccontextmanager
async def listening(fleet: Fleet, state: Path, stop: Callable[[], None]) -> AsyncIterator[None]:
    """The caller holds the state's lock, and keeps fleet time running."""
    commands = Commands(fleet, stop)
    talks: set[asyncio.Task[None]] = set()

    def accept(reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
        talk = asyncio.create_task(_talk(commands, fleet.role, reader, writer))
        talks.add(talk)
        talk.add_done_callback(talks.discard)

    server = await asyncio.start_unix_server(accept, sock=_bind(state))
    try:
        yield
    finally:
        server.close()
        (state / SOCKET).unlink(missing_ok=True)
        for talk in talks:
            talk.cancel()
        await asyncio.gather(*talks, return_exceptions=True)


def _bind(state: Path) -> socket.socket:
    (state / SOCKET).unlink(missing_ok=True)
    listener = socket.socket(socket.AF_UNIX)
    try:
        with socket_path(state) as path:
            listener.bind(path)
        # Nobody can connect before it listens, so there is no moment at which it is open to all.
        os.chmod(state / SOCKET, 0o600)
    except OSError as error:
        listener.close()
        raise InputError(
            f"can't make a socket in {state}: {error.strerror}", "give another --state"
        ) from None
    return listener


async def _talk(
    commands: Commands, role: Role, reader: asyncio.StreamReader, writer: asyncio.StreamWriter
) -> None:
    try:
        with suppress(asyncio.IncompleteReadError, ConnectionError):
            size = int.from_bytes(await reader.readexactly(4))
            encoded = await reader.readexactly(size) if size <= _LARGEST_CALL else b""
            writer.write(framed(await _answer(commands, role, encoded)))
            await writer.drain()
    finally:
        writer.close()


async def _answer(commands: Commands, role: Role, encoded: bytes) -> control.Reply:
    try:
        call = control.Call.FromString(encoded)
    except DecodeError:
        call = control.Call()
    try:
        if (name := call.WhichOneof("command")) is None:
            raise InputError("the fleet does not know this command", "restart it with this version of emcm")
        role.check_command(name)
        value = await getattr(commands, name)(getattr(call, name))
    except EmcmError as error:
        return control.Reply(status=error.exit_status, error=str(error))
    return control.Reply(content=value) if isinstance(value, bytes) else control.Reply(json=json.dumps(value))
