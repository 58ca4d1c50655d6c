"""Reading a fleet's stored state from outside, whether the fleet is running or stopped.

Commands that only report read the database themselves, so they cost a live fleet almost nothing.
"""

from collections.abc import AsyncIterator, Awaitable, Callable
from contextlib import asynccontextmanager
from pathlib import Path
from typing import TYPE_CHECKING, TypeVar

from emcm.kernel import event_loop
from emcm.kernel.errors import UnreachableError
from emcm.runtime import socket_client

if TYPE_CHECKING:
    from emcm.kernel.store import Store

T = TypeVar("T")


def query(state: Path, read: Callable[["Store"], Awaitable[T]]) -> T:
    """Run `read` on a `snapshot` of the state, and return its result. It blocks, also in an event loop."""

    async def open_and_read() -> T:
        async with snapshot(state) as store:
            return await read(store)

    if not event_loop.is_inside_event_loop():
        return event_loop.run(open_and_read())
    from emcm.kernel.loop_thread import LoopThread

    with LoopThread() as thread:
        return thread.run(open_and_read())


@asynccontextmanager
async def fault_snapshot(state: Path) -> AsyncIterator["Store"]:
    """Open the state to read its history of faults. That is with the endpoints, so a shard has one."""
    from emcm.fleet.state import check_not_a_controller, opened_to_read

    _call_if_running(state, commit_strikes={})
    async with opened_to_read(state) as store:
        await check_not_a_controller(store, state)
        yield store


@asynccontextmanager
async def snapshot(state: Path) -> AsyncIterator["Store"]:
    """Open the state for reading. A fleet that is running on it first commits what it has done so far.

    Raises UnreachableError if there is neither a fleet nor a database, and InputError for a shard's state.
    """
    from emcm.fleet.state import check_not_a_shard, opened_to_read

    _call_if_running(state, status={})
    async with opened_to_read(state) as store:
        await check_not_a_shard(store, state)
        yield store


def _call_if_running(state: Path, **command: object) -> None:
    """Make a call on the state's fleet. Raises UnreachableError if it has neither a fleet nor a database."""
    from emcm.fleet.state import has_database

    try:
        socket_client.call(state, **command)
    except UnreachableError:
        if not has_database(state):
            raise
