"""A live fleet behind its Unix socket."""

import asyncio
import json
import os
import signal
import socket
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path

from google.protobuf.message import DecodeError

from emcm.fleet.commands import Commands
from emcm.fleet.fleet import Fleet
from emcm.fleet.socket_client import SOCKET, framed, socket_path
from emcm.kernel.errors import EmcmError, InputError
from emcm.protocols.pb import control_pb2 as control

_LARGEST_CALL = 64 << 20


async def serve(fleet: Fleet, state: Path, on_ready: Callable[[], None]) -> None:
    """Run until `down`, SIGTERM or SIGINT. The caller holds the state's lock."""
    loop, stopping = asyncio.get_running_loop(), asyncio.Event()
    commands = Commands(fleet, stopping.set)
    talks: set[asyncio.Task[None]] = set()

    def accept(reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
        talk = loop.create_task(_talk(commands, reader, writer))
        talks.add(talk)
        talk.add_done_callback(talks.discard)

    async def listen() -> None:
        server = await asyncio.start_unix_server(accept, sock=_bind(state))
        try:
            on_ready()
            await stopping.wait()
        finally:
            server.close()

    for number in (signal.SIGTERM, signal.SIGINT):
        loop.add_signal_handler(number, stopping.set)
    try:
        await fleet.run(listen())
    finally:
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


async def _talk(commands: Commands, reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
    try:
        with suppress(asyncio.IncompleteReadError, ConnectionError):
            size = int.from_bytes(await reader.readexactly(4))
            encoded = await reader.readexactly(size) if size <= _LARGEST_CALL else b""
            writer.write(framed(await _answer(commands, encoded)))
            await writer.drain()
    finally:
        writer.close()


async def _answer(commands: Commands, encoded: bytes) -> control.Reply:
    try:
        call = control.Call.FromString(encoded)
    except DecodeError:
        call = control.Call()
    try:
        if (name := call.WhichOneof("command")) is None:
            raise InputError("the fleet does not know this command", "restart it with this version of emcm")
        value = await getattr(commands, name)(getattr(call, name))
    except EmcmError as error:
        return control.Reply(status=error.exit_status, error=str(error))
    return control.Reply(content=value) if isinstance(value, bytes) else control.Reply(json=json.dumps(value))
