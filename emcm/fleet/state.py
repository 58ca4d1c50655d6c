"""The state directory: its lock, its database, and which endpoints it was made for."""

import fcntl
import os
from collections.abc import AsyncIterator, Iterator
from contextlib import asynccontextmanager, contextmanager
from pathlib import Path

from emcm.controller import stored as controller
from emcm.endpoint import stored as endpoint
from emcm.fleet.layout import Batch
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
SCHEMAS = (_SCHEMA, ledger.SCHEMA, controller.SCHEMA, endpoint.SCHEMA, meter.SCHEMA)


@contextmanager
def locked(state: Path) -> Iterator[None]:
    """The kernel drops the lock with the process, so a `kill -9` leaves nothing to clear up."""
    try:
        state.mkdir(mode=0o700, parents=True, exist_ok=True)
        descriptor = os.open(state / "lock", os.O_RDWR | os.O_CREAT | os.O_CLOEXEC, 0o600)
    except OSError as error:
        raise InputError(f"can't keep state in {state}: {error.strerror}", "give another --state") from None
    try:
        try:
            fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            fix = "stop it with `fleetctl down`, or give another --state"
            raise InputError(f"a fleet is already running on {state}", fix) from None
        yield
    finally:
        os.close(descriptor)


@asynccontextmanager
async def opened(state: Path, *, fsync: bool = False) -> AsyncIterator[Store]:
    store = await Store.open(state / DATABASE, SCHEMAS, fsync=fsync)
    try:
        yield store
    finally:
        await store.close()


def require_database(state: Path) -> None:
    if not (state / DATABASE).is_file():
        raise UnreachableError(
            f"no fleet is running on {state}, and none has", "start one with `fleetctl up`"
        )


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
