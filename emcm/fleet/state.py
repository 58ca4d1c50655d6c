"""The state directory: its database, and which endpoints it was made for."""

from collections.abc import AsyncIterator
from contextlib import asynccontextmanager
from pathlib import Path

from emcm.controller import stored as controller
from emcm.endpoint import stored as endpoint
from emcm.fleet.layout import Batch
from emcm.fleet.socket_client import call
from emcm.kernel.errors import InputError, UnreachableError
from emcm.kernel.store import Schema, Store, Table
from emcm.kernel.values import list_endpoints
from emcm.links.usp import ledger
from emcm.meter import storage as meter

DATABASE = "fleet.db"

_SCHEMA = Schema(
    "fleet", ["CREATE TABLE roster (endpoint INTEGER PRIMARY KEY, name TEXT NOT NULL, meter TEXT NOT NULL)"]
)
_ROSTER = Table("roster", "endpoint", "name meter")
SCHEMAS = (_SCHEMA, ledger.SCHEMA, *controller.SCHEMAS, *endpoint.SCHEMAS, meter.SCHEMA)


@asynccontextmanager
async def opened(state: Path, *, fsync: bool = False) -> AsyncIterator[Store]:
    store = await Store.open(state / DATABASE, SCHEMAS, fsync=fsync)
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
        if not (state / DATABASE).is_file():
            raise
    async with opened(state) as store:
        await store.read("BEGIN")
        yield store


async def reconcile(store: Store, batches: dict[int, Batch]) -> None:
    """Bring the stored roster in line with the fleet file. A changed meter counts as a new one."""
    old = {address: (group, name) for address, group, name in await store.read(_ROSTER.select)}
    new = {address: (batch.group, batch.meter_name) for address, batch in batches.items()}
    changed = {address for address, entry in old.items() if new.get(address) != entry}
    if changed and (busy := sorted(changed & await _busy(store))):
        raise InputError(
            f"the fleet file drops or changes endpoints that are busy: {list_endpoints(busy)}",
            "go back to the old file until their campaigns end or are aborted, or use another --state",
        )
    gone = [(address,) for address in sorted(changed) if address not in new]
    swapped = [
        (address,) for address in sorted(changed) if address in new and new[address][1] != old[address][1]
    ]
    await store.prepare(
        [
            *(
                (f"DELETE FROM {table} WHERE endpoint = ?", gone)
                for table in (*ledger.TABLES, *endpoint.TABLES)
            ),
            ("DELETE FROM meter_tables WHERE serial = ?", gone + swapped),
            (_ROSTER.delete, gone),
            (_ROSTER.put, [(address, *entry) for address, entry in new.items() if old.get(address) != entry]),
        ]
    )


async def _busy(store: Store) -> set[int]:
    rows = await store.read(
        "SELECT endpoint FROM members WHERE outcome IS NULL"
        " UNION SELECT endpoint FROM endpoint_requests WHERE phase != ?",
        endpoint.ENDED,
    )
    return {address for (address,) in rows}
