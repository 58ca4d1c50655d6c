"""The database tables of a G3 network, and the queries on them.

They hold the coordinator's nodes and its count of cycles, each meter's time of installation and outages, and
the last `status` and `topology` reports.
"""

import json
from collections.abc import Sequence
from dataclasses import dataclass, field
from hashlib import blake2b
from typing import Any, NamedTuple, Self

from emcm.kernel.database import Change
from emcm.kernel.store import Journal, Row, Schema, Store, Table

SCHEMA = Schema(
    "g3",
    [
        """
        CREATE TABLE g3_nodes (
            endpoint INTEGER PRIMARY KEY, short INTEGER NOT NULL, joins INTEGER NOT NULL,
            polls INTEGER NOT NULL, successes INTEGER NOT NULL, total_us INTEGER NOT NULL,
            polled_us INTEGER NOT NULL, last_row_s INTEGER NOT NULL, last_error TEXT NOT NULL,
            digest BLOB NOT NULL, object_us TEXT NOT NULL);
        CREATE TABLE g3_cycles (id INTEGER PRIMARY KEY, count INTEGER NOT NULL, total_us INTEGER NOT NULL);
        CREATE TABLE g3_meters (endpoint INTEGER PRIMARY KEY, installed_s INTEGER NOT NULL);
        CREATE TABLE g3_outages (
            endpoint INTEGER, start_s INTEGER, end_s INTEGER NOT NULL, lost_delivered INTEGER NOT NULL,
            lost_received INTEGER NOT NULL, PRIMARY KEY (endpoint, start_s)) WITHOUT ROWID;
        CREATE TABLE g3_reports (name TEXT PRIMARY KEY, json TEXT NOT NULL)
        """,
        """
        ALTER TABLE g3_meters ADD COLUMN varied_load TEXT;
        ALTER TABLE g3_outages ADD COLUMN lost_inductive INTEGER NOT NULL DEFAULT 0
        """,
    ],
)


@dataclass(slots=True)
class RegisteredNode:
    """A meter, as the coordinator knows it."""

    endpoint: int
    short_address: int  # its short address
    joins: int = 0
    polls: int = 0
    successes: int = 0
    # The time that the successful polls took, and when the last of them began.
    total_us: int = 0
    polled_us: int = 0
    # The end of the newest period that was read.
    last_row_s: int = 0
    # Why the last poll failed, if it did.
    last_error: str = ""
    # A running hash of its joins, its polls and the values read, by which two runs are compared.
    digest: bytes = b""
    # By object: the time spent reading it, summed over the successful polls.
    object_us: dict[str, int] = field(default_factory=dict)

    def add_to_digest(self, *event: str | int | bytes) -> None:
        """Hash an event into the digest. Its text is that of plain literals, so no name of ours is in it."""
        self.digest = blake2b(self.digest + repr(event).encode(), digest_size=16).digest()

    def row(self) -> Row:
        counts = self.joins, self.polls, self.successes
        times = self.total_us, self.polled_us, self.last_row_s
        object_us = json.dumps(self.object_us)
        return self.endpoint, self.short_address, *counts, *times, self.last_error, self.digest, object_us

    @classmethod
    def from_row(cls, row: Row) -> Self:
        node = cls(*row[:-1])
        node.object_us = json.loads(row[-1])
        return node


class CoordinatorState(NamedTuple):
    """What a coordinator starts from."""

    nodes: list[RegisteredNode]
    # How many polling cycles have ended, and the time that they took in all.
    cycles: int
    cycles_us: int


class MeterOutage(NamedTuple):
    """A time when the mains were off at one meter, so that its customer used nothing."""

    start_s: int
    end_s: int
    # The energy that would have passed during all the outages before this one, in Wh.
    lost_delivered: int
    lost_received: int
    lost_inductive: int = 0


class Installation(NamedTuple):
    """When a meter was installed, in seconds since 1970, and at which customer."""

    time_s: int
    # Of a varied load, its zone's offset and then its traits. A plain load is drawn from the seed.
    varied_load: list[Any] | None = None


# The tables whose rows each belong to an endpoint.
TABLES = ("g3_nodes", "g3_meters", "g3_outages")
NODES = Table(
    "g3_nodes",
    "endpoint",
    "short joins polls successes total_us polled_us last_row_s last_error digest object_us",
)
CYCLES = Table("g3_cycles", "id", "count total_us")
METERS = Table("g3_meters", "endpoint", "installed_s varied_load")
OUTAGES = Table("g3_outages", "endpoint start_s", "end_s lost_delivered lost_received lost_inductive")
REPORTS = Table("g3_reports", "name", "json")


async def read_coordinator(store: Store) -> CoordinatorState:
    """Return what the last coordinator committed, with its nodes in the order of their short addresses."""
    nodes = [RegisteredNode.from_row(row) for row in await store.read(f"{NODES.select} ORDER BY short")]
    rows = await store.read(CYCLES.select)
    if not rows:
        return CoordinatorState(nodes, 0, 0)
    [(_, cycles, cycles_us)] = rows
    return CoordinatorState(nodes, cycles, cycles_us)


async def read_installations(store: Store) -> dict[int, Installation]:
    """Return the installation of each endpoint's meter."""
    return {
        endpoint: Installation(time_s, varied_load and json.loads(varied_load))
        for endpoint, time_s, varied_load in await store.read(METERS.select)
    }


def save_installation(journal: Journal, endpoint: int, installation: Installation) -> None:
    time_s, varied_load = installation
    journal.put(METERS, (endpoint, time_s, varied_load and json.dumps(varied_load)))


async def read_outages(store: Store) -> dict[int, list[MeterOutage]]:
    """Return the outages of each endpoint that has any, oldest first."""
    outages: dict[int, list[MeterOutage]] = {}
    for endpoint, *outage in await store.read(f"{OUTAGES.select} ORDER BY endpoint, start_s"):
        outages.setdefault(endpoint, []).append(MeterOutage(*outage))
    return outages


def save_outage(journal: Journal, endpoint: int, outage: MeterOutage) -> None:
    journal.put(OUTAGES, (endpoint, *outage))


def delete_outage(journal: Journal, endpoint: int, outage: MeterOutage) -> None:
    journal.delete(OUTAGES, (endpoint, outage.start_s))


async def read_report(store: Store, name: str) -> str | None:
    """Return the JSON text of the last `status` or `topology` report, or None if none is stored."""
    rows = await store.read(f"{REPORTS.select} WHERE name = ?", name)
    return rows[0][1] if rows else None


def save_report(journal: Journal, name: str, text: str) -> None:
    journal.put(REPORTS, (name, text))


async def save_report_now(store: Store, name: str, text: str) -> None:
    """Store a report with no journal, for a fleet whose clock has stopped."""
    await store.read(REPORTS.put, name, text)


def removal_of(endpoints: Sequence[int]) -> list[Change]:
    """Return the changes, for `Store.prepare`, that delete all that is stored of these endpoints."""
    keys = [(endpoint,) for endpoint in endpoints]
    return [(f"DELETE FROM {table} WHERE endpoint = ?", keys) for table in TABLES]
