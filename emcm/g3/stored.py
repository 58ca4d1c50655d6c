"""What a G3 network keeps: the coordinator's nodes, the meters' outages, and the last report."""

import json
from dataclasses import dataclass, field
from hashlib import blake2b
from typing import Self

from emcm.kernel.store import Row, Schema, Store, Table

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
        """
    ],
)


@dataclass(slots=True)
class RegisteredNode:
    """A meter, as the coordinator knows it."""

    endpoint: int
    short: int
    joins: int = 0
    polls: int = 0
    successes: int = 0
    # The time that the successful polls took, and when the last of them began.
    total_us: int = 0
    polled_us: int = 0
    # The end of the newest period that was read.
    last_row_s: int = 0
    last_error: str = ""
    digest: bytes = b""
    object_us: dict[str, int] = field(default_factory=dict)

    def note(self, *event: str | int | bytes) -> None:
        """Add an event to the digest. Its text is that of plain literals, so no name of ours is in it."""
        self.digest = blake2b(self.digest + repr(event).encode(), digest_size=16).digest()

    def row(self) -> Row:
        counts = self.joins, self.polls, self.successes
        times = self.total_us, self.polled_us, self.last_row_s
        object_us = json.dumps(self.object_us)
        return self.endpoint, self.short, *counts, *times, self.last_error, self.digest, object_us

    @classmethod
    def from_row(cls, row: Row) -> Self:
        return cls(*(*row[:-1], json.loads(row[-1])))


TABLES = ("g3_nodes", "g3_meters", "g3_outages")  # those with an endpoint
NODES = Table(
    "g3_nodes",
    "endpoint",
    "short joins polls successes total_us polled_us last_row_s last_error digest object_us",
)
CYCLES = Table("g3_cycles", "id", "count total_us")
METERS = Table("g3_meters", "endpoint", "installed_s")
OUTAGES = Table("g3_outages", "endpoint start_s", "end_s lost_delivered lost_received")
REPORTS = Table("g3_reports", "name", "json")


async def read_report(store: Store, name: str) -> str | None:
    """Return the JSON text of the last `status` or `topology` report, or None if none is stored."""
    rows = await store.read(f"{REPORTS.select} WHERE name = ?", name)
    return rows[0][1] if rows else None
