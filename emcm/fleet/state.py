"""Opening a state directory, and bringing its database in line with the fleet file.

A writer first claims the directory (`claimed`), and then opens its database (`opened`). A reader needs no
claim, and may read beside a running fleet (`opened_to_read`).
"""

import os
from collections.abc import AsyncIterator, Awaitable, Callable, Iterator, Sequence
from contextlib import asynccontextmanager, contextmanager
from datetime import UTC
from functools import partial
from pathlib import Path
from typing import TypeVar

from emcm.controller import queries
from emcm.controller import stored as controller
from emcm.controller.inventory import roster
from emcm.controller.inventory import stored as inventory
from emcm.controller.inventory.roster import RosterEntry
from emcm.endpoint import stored as endpoint
from emcm.fleet import ties
from emcm.fleet.config import FleetConfig
from emcm.fleet.faults import history
from emcm.fleet.inventory_overlay import with_stored_inventory
from emcm.fleet.job_folder import remove_leftovers
from emcm.fleet.lock import LOG, locked
from emcm.fleet.role import WHOLE, Role
from emcm.g3 import stored as g3
from emcm.kernel import event_loop
from emcm.kernel.errors import InputError
from emcm.kernel.log import Logger
from emcm.kernel.notation import list_endpoints
from emcm.kernel.read_only import ReadOnlyConnection
from emcm.kernel.sqlite_files import make_private
from emcm.kernel.store import Schema, Store
from emcm.links.usp import stream_store
from emcm.mdms import stored as mdms
from emcm.meter import storage as meter

T = TypeVar("T")

DATABASE = "fleet.db"

SCHEMAS: tuple[Schema, ...] = (
    Schema("fleet", [roster.CREATE_TABLE, ties.CREATE_TABLE]),
    stream_store.SCHEMA,
    *controller.SCHEMAS,
    *endpoint.SCHEMAS,
    meter.SCHEMA,
    mdms.SCHEMA,
    inventory.SCHEMA,
    g3.SCHEMA,
    history.SCHEMA,
)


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
async def opened(state: Path, *, fsync: bool = False, log: Logger | None = None) -> AsyncIterator[Store]:
    """Open the database for writing, and make or migrate it if need be. The caller has claimed the state."""
    store = await Store.open(state / DATABASE, SCHEMAS, fsync=fsync, log=log)
    try:
        yield store
    finally:
        await store.close()


@asynccontextmanager
async def claimed_and_opened(state: Path | None, *, fsync: bool, log: Logger) -> AsyncIterator[Store]:
    """Claim a state and open it for writing. With None, make one that is only in memory."""
    if state is not None:
        with claimed(state):
            async with opened(state, fsync=fsync, log=log) as store:
                yield store
        return
    store = await Store.open_in_memory(SCHEMAS)
    try:
        yield store
    finally:
        await store.close()


@asynccontextmanager
async def opened_to_read(state: Path) -> AsyncIterator[Store]:
    """Open what is on the disk at this moment. Nothing is written, and no live fleet is asked."""
    store = await Store.open_to_read(state / DATABASE, SCHEMAS)
    try:
        yield store
    finally:
        await store.close()


def read_state(state: Path, read: Callable[[Store], Awaitable[T]]) -> T | None:
    """Run `read` on what is stored. Returns None if there is no state. Call it outside any event loop."""

    async def open_and_read() -> T:
        async with opened_to_read(state) as store:
            return await read(store)

    return event_loop.run(open_and_read()) if has_database(state) else None


def with_inventory_of(state: Path, config: FleetConfig) -> FleetConfig:
    """Return the fleet with all that has been imported into `state`. Call it outside any event loop."""
    return read_state(state, partial(with_stored_inventory, config=config)) or config


def stored_time_us(state: Path) -> int | None:
    """Return the fleet time that a state has got to, if any. Call it outside any event loop."""

    async def read(store: Store) -> int | None:
        return store.stored_time_us

    return read_state(state, read)


def newest_campaign(state: Path) -> int | None:
    """Return the id of the last campaign that was stored. Call it outside any event loop."""
    return read_state(state, queries.newest_campaign)


async def check_role(store: Store, role: Role) -> None:
    """Refuse a state that was made for another part of a fleet."""
    stored = await _stored_role(store)
    if stored not in (None, str(role)):
        raise InputError(f"this is the state of {stored}, not of {role}", "give each its own --state")


async def check_not_a_shard(store: Store, state: Path) -> None:
    """Refuse a query on a shard's state, which holds no campaigns or readings."""
    role = await _stored_role(store)
    if role is not None and role.startswith("shard"):
        raise InputError(f"{state} is the state of {role}", "ask the controller, with its --state")


async def check_not_a_controller(store: Store, state: Path) -> None:
    """Refuse a query about endpoints on the state of a controller, whose endpoints are in its shards."""
    role = await _stored_role(store)
    if role == str(Role("controller")):
        raise InputError(f"{state} is the state of {role}", "ask each shard, with its --state")


async def read_busy_endpoints(store: Store) -> set[int]:
    """Return the endpoints that the store has in a campaign, or with a program waiting or running."""
    in_campaigns = await queries.busy_endpoints(store)
    return in_campaigns | await endpoint.endpoints_with_unfinished_programs(store)


async def reconcile(store: Store, config: FleetConfig, role: Role = WHOLE) -> FleetConfig:
    """Bring the stored roster in line with the fleet file, and delete the state of what has left.

    A changed meter counts as a new one. Returns the configuration with the state's inventory laid over it.
    Raises InputError, and changes nothing, if the file drops or changes an endpoint that is busy.
    """
    config = await with_stored_inventory(store, config)
    old = await roster.read_roster(store)
    new = _roster_of(config, role)
    changed = [address for address, entry in old.items() if new.get(address) != entry]
    gone = [address for address in changed if address not in new]
    swapped = [address for address in changed if address in new and new[address].meter != old[address].meter]
    to_store = {address: entry for address, entry in new.items() if old.get(address) != entry}
    await _check_idle(store, role, changed)
    _check_not_moved(config, role, gone)

    changes = [
        *stream_store.removal_of(gone),
        *endpoint.removal_of(gone),
        *g3.removal_of(gone + swapped),
        meter.delete_meters(gone + swapped),
        inventory.update_facts(_facts_of(config)),
        *roster.update_roster(gone, to_store),
    ]
    if role.on_backhaul:
        changes.append(ties.set_tie("role", str(role)))
    await store.prepare(changes)
    return config


async def _stored_role(store: Store) -> str | None:
    """Return the role that a state was made for, as `str(role)` has it. None if the state is new."""
    role = (await ties.read_ties(store)).get("role")
    if role is None and not await roster.is_empty(store):
        return str(WHOLE)  # only the roles of the backhaul are stored
    return role


def _roster_of(config: FleetConfig, role: Role) -> dict[int, RosterEntry]:
    entry_of = {spec: spec.roster_entry() for spec in config.specs}
    entries = {address: entry_of[spec] for address, spec in role.roster(config).items()}
    if role.runs_g3:
        entries.update(config.g3_roster())
    return entries


def _facts_of(config: FleetConfig) -> inventory.FleetFacts:
    return {
        "timezone": str(config.zone or UTC),
        "metering": config.metering,
        "endpoints_per_access_point": config.endpoints_per_access_point,
        "uplink_bps": config.radio.uplink_bps,
        "downlink_bps": config.radio.downlink_bps,
        "real_meters": [spec.addresses.start for spec in config.file_specs if spec.has_real_meter],
    }


async def _check_idle(store: Store, role: Role, changed: Sequence[int]) -> None:
    """Refuse to drop or change endpoints that are busy."""
    if not changed:
        return
    busy = await read_busy_endpoints(store)
    if role.kind == "shard":
        # A shard knows of no campaigns, so there an endpoint is also busy until its answer is delivered.
        busy |= await endpoint.endpoints_with_undelivered_answers(store)
    if held := sorted(busy.intersection(changed)):
        raise InputError(
            f"the fleet file drops or changes endpoints that are busy: {list_endpoints(held)}",
            "go back to the old file until their campaigns end or are aborted, or use another --state",
        )


def _check_not_moved(config: FleetConfig, role: Role, gone: Sequence[int]) -> None:
    """Refuse a fleet file by which endpoints that have left this shard are now in another."""
    if role.kind != "shard" or not gone:
        return
    if moved := sorted(config.by_address().keys() & set(gone)):
        raise InputError(
            f"the fleet file moves endpoints away from their shard and state: {list_endpoints(moved)}",
            "add and remove endpoints at the highest ids only, or give every process a new --state",
        )
