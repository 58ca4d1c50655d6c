"""The G3 network's reads and writes of the tables that `emcm.g3.stored` defines."""

# OLD NAME: these functions belong in `emcm.g3.stored`.

from collections.abc import Sequence

from emcm.g3.metrology import MeterOutage
from emcm.g3.stored import CYCLES, METERS, NODES, OUTAGES, REPORTS, TABLES, RegisteredNode
from emcm.kernel.database import Change
from emcm.kernel.store import Journal, Store


async def read_coordinator(store: Store) -> tuple[list[RegisteredNode], int, int]:
    """Return what a coordinator boots from: its nodes, its count of cycles, and the time that those took."""
    nodes = [RegisteredNode.from_row(row) for row in await store.read(f"{NODES.select} ORDER BY short")]
    [(_, cycles, cycles_us)] = await store.read(CYCLES.select) or [(0, 0, 0)]
    return nodes, cycles, cycles_us


async def read_installations(store: Store) -> dict[int, int]:
    """Return the time at which each meter was installed, in seconds."""
    return dict(await store.read(METERS.select))


def save_installation(journal: Journal, address: int, installed_s: int) -> None:
    journal.put(METERS, (address, installed_s))


async def read_outages(store: Store) -> dict[int, list[MeterOutage]]:
    """Return each meter's outages, the oldest first. A meter that has had none is left out."""
    outages: dict[int, list[MeterOutage]] = {}
    for address, *outage in await store.read(f"{OUTAGES.select} ORDER BY endpoint, start_s"):
        outages.setdefault(address, []).append(MeterOutage(*outage))
    return outages


def save_outage(journal: Journal, address: int, outage: MeterOutage) -> None:
    journal.put(OUTAGES, (address, *outage))


def delete_outage(journal: Journal, address: int, outage: MeterOutage) -> None:
    journal.delete(OUTAGES, (address, outage.start_s))


def save_report(journal: Journal, name: str, text: str) -> None:
    journal.put(REPORTS, (name, text))


async def save_report_now(store: Store, name: str, text: str) -> None:
    """Store a report with no journal, for a fleet whose clock has stopped."""
    await store.read(REPORTS.put, name, text)


def removal_of(addresses: Sequence[int]) -> list[Change]:
    """Return the changes, for `Store.prepare`, that delete all that is stored of these endpoints."""
    keys = [(address,) for address in addresses]
    return [(f"DELETE FROM {table} WHERE endpoint = ?", keys) for table in TABLES]
