"""The fleet's side of the control socket. Each connection carries one call and its reply.

This file looks after the socket and its clients. `dispatch.py` says what each call does.
"""

import asyncio
import json
import os
import select
import socket
import stat
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager, suppress
from functools import partial
from pathlib import Path

from google.protobuf.message import DecodeError

from emcm.formats.values import storable
from emcm.kernel.errors import EmcmError, InputError
from emcm.kernel.sqlite_files import OWNER_ONLY
from emcm.links.listening import AcceptedSocket, Listener, stream_protocol
from emcm.protocols.pb import control_pb2 as control
from emcm.runtime.commands import CallContext
from emcm.runtime.dispatch import CallRoute, find_route, unknown_call_error
from emcm.runtime.socket_client import LENGTH_BYTES, SOCKET, framed, socket_path

_LARGEST_CALL_BYTES = 64 << 20
# How long a client may take to send its call, and to read its reply.
_CLIENT_WAIT_S = 30
_LOOK_AT_CLIENT_EVERY_S = 0.05


@asynccontextmanager
async def listening(context: CallContext, state: Path) -> AsyncIterator[None]:
    """Answer calls on the state's socket within the block.

    The caller has to hold the state's lock, and to keep fleet time running.
    """
    conversations: set[asyncio.Task[None]] = set()

    def accept(
        connection: AcceptedSocket, reader: asyncio.StreamReader, writer: asyncio.StreamWriter
    ) -> None:
        conversation = asyncio.create_task(_converse(context, connection, reader, writer))
        conversations.add(conversation)
        conversation.add_done_callback(conversations.discard)

    bound = _bind(state)
    try:
        with Listener([bound], lambda each: stream_protocol(partial(accept, each)), _CLIENT_WAIT_S):
            yield
    finally:
        if (state / SOCKET).is_socket():
            (state / SOCKET).unlink(missing_ok=True)
        for conversation in conversations:
            conversation.cancel()
        await asyncio.gather(*conversations, return_exceptions=True)


def check_socket_name(state: Path) -> None:
    """Raise InputError if a file that we did not make has the socket's name."""
    with suppress(OSError):
        if not stat.S_ISSOCK((state / SOCKET).lstat().st_mode):
            raise InputError(f"{state / SOCKET} is not a fleet's socket", "move it, or give another --state")


def _remove_dead_socket(state: Path) -> None:
    """Remove a killed fleet's socket. As the lock is ours, one that listens is another program's."""
    check_socket_name(state)
    with socket.socket(socket.AF_UNIX) as connection, socket_path(state) as path:
        connection.setblocking(False)
        try:
            connection.connect(path)
        except (FileNotFoundError, ConnectionRefusedError):
            (state / SOCKET).unlink(missing_ok=True)
            return
        except OSError:
            pass
    raise InputError(f"another program uses {state / SOCKET}", "give another --state")


def _bind(state: Path) -> socket.socket:
    """Make the state's socket, which only its owner may use."""
    _remove_dead_socket(state)
    listener = socket.socket(socket.AF_UNIX)
    try:
        with socket_path(state) as path:
            listener.bind(path)
        # Nobody can connect before it listens, so there is no moment at which it is open to all.
        os.chmod(state / SOCKET, OWNER_ONLY)
    except OSError as error:
        listener.close()
        raise InputError(
            f"can't make a socket in {state}: {error.strerror}", "give another --state"
        ) from None
    return listener


async def _converse(
    context: CallContext,
    connection: AcceptedSocket,
    reader: asyncio.StreamReader,
    writer: asyncio.StreamWriter,
) -> None:
    """Read one call, and answer it."""
    try:
        with suppress(asyncio.IncompleteReadError, ConnectionError):
            try:
                call = await _read_call(reader)
            except InputError as error:
                reply: control.Reply | None = _refusal(error)
            else:
                with connection.busy(then_wait_s=_CLIENT_WAIT_S):
                    reply = await _answer_while_wanted(context, call, connection)
            if reply is not None:
                writer.write(framed(reply))
                await writer.drain()
    finally:
        writer.close()


async def _read_call(reader: asyncio.StreamReader) -> control.Call:
    """Read one call. Raises InputError if it is too large, or is none that we know."""
    size = int.from_bytes(await reader.readexactly(LENGTH_BYTES))
    if size > _LARGEST_CALL_BYTES:
        raise InputError(
            f"the call is larger than the limit of {_LARGEST_CALL_BYTES:,} bytes", "send less at once"
        )
    with suppress(DecodeError):
        call = control.Call.FromString(await reader.readexactly(size))
        if call.WhichOneof("command") is not None:
            return call
    raise unknown_call_error()


async def _answer_while_wanted(
    context: CallContext, call: control.Call, connection: AcceptedSocket
) -> control.Reply | None:
    """Return the reply to a call, or None if the client has left and the call was dropped."""
    # A client that gave up on a frozen fleet has reported a failure, so its call must not run now.
    if _has_left(connection):
        return None
    route, message = find_route(call)
    name = str(call.WhichOneof("command"))
    if not route.ends_with_client:
        return await _answer(context, name, route, message)
    answering = asyncio.ensure_future(_answer(context, name, route, message))
    try:
        while not (answering.done() or _has_left(connection)):
            await asyncio.wait([answering], timeout=_LOOK_AT_CLIENT_EVERY_S)
        return answering.result() if answering.done() else None
    finally:
        answering.cancel()


def _has_left(connection: AcceptedSocket) -> bool:
    """Whether the client has closed its end. One that has only finished sending still wants its reply."""
    if connection.fileno() < 0:
        return True
    poller = select.poll()
    poller.register(connection, select.POLLHUP)
    return bool(poller.poll(0))


async def _answer(context: CallContext, name: str, route: CallRoute, message: object) -> control.Reply:
    """Run a call's handler. Its errors go into the reply, so that they never stop the fleet."""
    try:
        route.check_role(context.fleet.role)
        result = await route.handler(context, message)
    except EmcmError as error:
        return _refusal(error)
    except Exception as error:
        # A call that fleetctl would never make. The error's text may quote it, so only its type is logged.
        context.fleet.log.error("a call on the control socket failed", call=name, error=type(error).__name__)
        return _refusal(EmcmError(f"the fleet failed in the call `{name}`", "part of it may have been done"))
    if isinstance(result, bytes):
        return control.Reply(content=result)
    return control.Reply(json=json.dumps(result))


def _refusal(error: EmcmError) -> control.Reply:
    return control.Reply(status=error.exit_status, error=storable(str(error)))
