"""The roster: every endpoint that a state was made for, with its own group and its meter.

The fleet writes it when it starts, and when devices are imported. So a query needs no fleet file.
"""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

from emcm.kernel.database import Change
from emcm.kernel.store import Journal, Store, Table

# Released states have this as the first migration of the schema "fleet", so `emcm.fleet.state` lists it.
CREATE_TABLE = "CREATE TABLE roster (endpoint INTEGER PRIMARY KEY, name TEXT NOT NULL, meter TEXT NOT NULL)"
_ROSTER = Table("roster", "endpoint", "name meter")

# What stands for the meter of a G3 endpoint.
G3_METER = "g3"


class RosterEntry(NamedTuple):
    group: str
    meter: str  # a profile's name, a real meter's port, or G3_METER


async def read_roster(store: Store) -> dict[int, RosterEntry]:
    """Return every endpoint's entry, in id order."""
    # A million endpoints have only a few different entries between them, so those are shared.
    entries: dict[tuple[str, str], RosterEntry] = {}
    roster = {}
    for address, group, meter in await store.read(f"{_ROSTER.select} ORDER BY endpoint"):
        if (group, meter) not in entries:
            entries[group, meter] = RosterEntry(group, meter)
        roster[address] = entries[group, meter]
    return roster


async def count_endpoints(store: Store) -> int:
    [(count,)] = await store.read("SELECT count(*) FROM roster")
    return int(count)


async def is_empty(store: Store) -> bool:
    return not await store.read("SELECT 1 FROM roster LIMIT 1")


def select_endpoints(database: str) -> str:
    """Return a subquery for the ids on the roster of the database that is attached under that name."""
    return f"SELECT endpoint FROM {database}.roster"


def save_entry(journal: Journal, address: int, entry: RosterEntry) -> None:
    journal.put(_ROSTER, (address, *entry))


def update_roster(removed: Sequence[int], changed: Mapping[int, RosterEntry]) -> list[Change]:
    """Return the statements, for `Store.prepare`, that take endpoints off the roster and put others on."""
    return [
        (_ROSTER.delete, [(address,) for address in removed]),
        (_ROSTER.put, [(address, *entry) for address, entry in changed.items()]),
    ]
