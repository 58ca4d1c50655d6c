"""The state directory: its database, and which endpoints it was made for."""

import os
from collections.abc import AsyncIterator, Awaitable, Callable, Iterator
from contextlib import asynccontextmanager, contextmanager
from pathlib import Path
from typing import TypeVar

from structlog.typing import FilteringBoundLogger

from emcm.controller import stored as controller
from emcm.controller.inventory import stored as register
from emcm.endpoint import stored as endpoint
from emcm.fleet import inventory_overlay, ties
from emcm.fleet.config import FleetConfig
from emcm.fleet.job_folder import remove_leftovers
from emcm.fleet.lock import LOG, locked
from emcm.fleet.role import WHOLE, Role
from emcm.g3 import stored as g3
from emcm.kernel import event_loop
from emcm.kernel.errors import InputError, UnreachableError
from emcm.kernel.notation import list_endpoints
from emcm.kernel.read_only import ReadOnlyConnection
from emcm.kernel.sqlite_files import make_private
from emcm.kernel.store import Row, Schema, Store, Table
from emcm.links.usp import stream_store
from emcm.mdms import stored as mdms
from emcm.meter import storage as meter
from emcm.protocols.usp.frames import PROGRAM
from emcm.runtime.socket_client import call

T = TypeVar("T")

DATABASE = "fleet.db"

_SCHEMA = Schema(
    "fleet",
    [
        "CREATE TABLE roster (endpoint INTEGER PRIMARY KEY, name TEXT NOT NULL, meter TEXT NOT NULL)",
        "CREATE TABLE ties (name TEXT PRIMARY KEY, value TEXT NOT NULL)",
    ],
)
# Of a state on the backhaul: its role, its identity, and those of the states that it has worked with.
TIES = ties._TIES
ROSTER = Table("roster", "endpoint", "name meter")
SCHEMAS: tuple[Schema, ...] = (
    _SCHEMA,
    stream_store.SCHEMA,
    *controller.SCHEMAS,
    *endpoint.SCHEMAS,
    meter.SCHEMA,
    mdms.SCHEMA,
)
SCHEMAS += (register.SCHEMA, g3.SCHEMA)


def has_database(state: Path) -> bool:
    return os.path.isfile(state / DATABASE)


@contextmanager
def claimed(state: Path) -> Iterator[None]:
    """Take the state for writing: lock it, and clear up after a killed run.

    If its database is another program's, this raises InputError before it has made any file.
    """
    if has_database(state):
        ReadOnlyConnection(state / DATABASE).close()
    with locked(state):
        remove_leftovers(state)
        if has_database(state):
            make_private(state / LOG)
        yield


@asynccontextmanager
async def opened(
    state: Path, *, fsync: bool = False, log: FilteringBoundLogger | None = None
) -> AsyncIterator[Store]:
    """For writing. The caller has claimed the state."""
    store = await Store.open(state / DATABASE, SCHEMAS, fsync=fsync, log=log)
    try:
        yield store
    finally:
        await store.close()


@asynccontextmanager
async def opened_to_read(state: Path) -> AsyncIterator[Store]:
    """What is on the disk at this moment. Nothing is written, and no live fleet is asked."""
    store = await Store.open_to_read(state / DATABASE, SCHEMAS)
    try:
        yield store
    finally:
        await store.close()


@asynccontextmanager
async def snapshot(state: Path) -> AsyncIterator[Store]:
    """For reading, whether or not a fleet is running on the state."""
    try:
        call(state, status={})
    except UnreachableError:
        if not has_database(state):
            raise
    async with opened_to_read(state) as store:
        if (role := await _stored_role(store) or "").startswith("shard"):
            raise InputError(f"{state} is the state of {role}", "ask the controller, with its --state")
        yield store


def layout_on(state: Path, layout: FleetConfig) -> FleetConfig:
    """With the devices and groups that have been imported into `state`. Call it outside any event loop."""

    async def read() -> FleetConfig:
        async with opened_to_read(state) as store:
            return await inventory_overlay.amended(store, layout)

    return event_loop.run(read()) if has_database(state) else layout


def read_state(state: Path, read: Callable[[Store], Awaitable[T]]) -> T | None:
    """Run `read` on what is stored. Returns None if there is no state. Call it outside any event loop."""

    async def open_and_read() -> T:
        async with opened_to_read(state) as store:
            return await read(store)

    return event_loop.run(open_and_read()) if has_database(state) else None


def stored_time_us(state: Path) -> int | None:
    """Return the fleet time that a state has got to, if any. Call it outside any event loop."""

    async def read(store: Store) -> int | None:
        return store.stored_time_us

    return read_state(state, read)


async def check_not_a_shard(store: Store, state: Path) -> None:
    """Refuse a query on a shard's state, which holds no campaigns or readings."""
    role = await _stored_role(store)
    if role is not None and role.startswith("shard"):
        raise InputError(f"{state} is the state of {role}", "ask the controller, with its --state")


def stored_rows(state: Path, sql: str, *parameters: object) -> list[Row]:
    """The rows of one query, and none if there is no state yet. Call it outside any event loop."""

    async def read() -> list[Row]:
        async with opened_to_read(state) as store:
            return await store.read(sql, *parameters)

    return event_loop.run(read()) if has_database(state) else []


def newest_campaign(state: Path) -> int | None:
    """The id of the last campaign that was stored. Call it outside any event loop."""
    rows = stored_rows(state, "SELECT max(id) FROM campaigns")
    return rows[0][0] if rows else None


async def check_role(store: Store, role: Role) -> None:
    if (stored := await _stored_role(store)) not in (None, str(role)):
        raise InputError(f"this is the state of {stored}, not of {role}", "give each its own --state")


async def _stored_role(store: Store) -> str | None:
    stored = await ties.read_ties(store)
    return stored.get("role", str(WHOLE) if await store.read("SELECT 1 FROM roster LIMIT 1") else None)


async def reconcile(store: Store, layout: FleetConfig, role: Role = WHOLE) -> FleetConfig:
    """Bring the stored roster in line with the fleet file. A changed meter counts as a new one.

    Returns the layout with what has been imported into the state.
    """
    layout = await inventory_overlay.amended(store, layout)
    old = {address: (group, name) for address, group, name in await store.read(ROSTER.select)}
    entries = {batch: (batch.group, batch.meter_name) for batch in layout.specs}
    new = {address: entries[batch] for address, batch in role.roster(layout).items()}
    new |= layout.g3.roster() if layout.g3 and role.runs_g3 else {}
    changed = {address for address, entry in old.items() if new.get(address) != entry}
    if changed and (held := sorted(changed & await _busy_in_role(store, role))):
        raise InputError(
            f"the fleet file drops or changes endpoints that are busy: {list_endpoints(held)}",
            "go back to the old file until their campaigns end or are aborted, or use another --state",
        )
    gone = [(address,) for address in sorted(changed) if address not in new]
    if gone and role.kind == "shard" and (moved := sorted(layout.by_address().keys() & changed - new.keys())):
        raise InputError(
            f"the fleet file moves endpoints away from their shard and state: {list_endpoints(moved)}",
            "add and remove endpoints at the highest ids only, or give every process a new --state",
        )
    swapped = [
        (address,) for address in sorted(changed) if address in new and new[address][1] != old[address][1]
    ]
    await store.prepare(
        [
            *(
                (f"DELETE FROM {table} WHERE endpoint = ?", gone)
                for table in (*stream_store.TABLES, *endpoint.TABLES)
            ),
            *((f"DELETE FROM {table} WHERE endpoint = ?", gone + swapped) for table in g3.TABLES),
            ("DELETE FROM meter_tables WHERE serial = ?", gone + swapped),
            (TIES.put, [("role", str(role))] if role.on_backhaul else []),
            inventory_overlay.facts(layout),
            (ROSTER.delete, gone),
            (ROSTER.put, [(address, *entry) for address, entry in new.items() if old.get(address) != entry]),
        ]
    )
    return layout


async def busy(store: Store) -> set[int]:
    rows = await store.read(
        "SELECT endpoint FROM members WHERE outcome IS NULL"
        " UNION SELECT endpoint FROM endpoint_requests WHERE phase != ?",
        endpoint.ENDED,
    )
    return {address for (address,) in rows}


async def _busy_in_role(store: Store, role: Role) -> set[int]:
    """A shard knows of no campaigns, so there an endpoint is also busy until its answer is delivered."""
    addresses = await busy(store)
    if role.kind == "shard":
        undelivered = await store.read(
            "SELECT endpoint FROM endpoint_answers LEFT JOIN endpoint_outboxes USING (endpoint)"
            " WHERE stream != ? OR serial > coalesce(delivered, 0)",
            PROGRAM,
        )
        addresses |= {address for (address,) in undelivered}
    return addresses
