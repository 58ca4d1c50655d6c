"""What an endpoint keeps on disk, and all the SQL on its tables. A boot builds from this alone."""

from collections.abc import Collection, Sequence
from dataclasses import dataclass, field
from sys import intern
from typing import Any

from emcm.kernel.database import Change
from emcm.kernel.store import Journal, Row, Schema, Store, Table
from emcm.links.usp.stream_store import SavedStreams, StreamStore
from emcm.program.history import NO_HISTORY, AttemptHistory
from emcm.program.schedule import AttemptSchedule
from emcm.protocols.usp.frames import PROGRAM

_SCHEMA = Schema(
    "endpoint",
    [
        """
        CREATE TABLE endpoint_payloads (digest BLOB PRIMARY KEY, content BLOB NOT NULL);
        CREATE TABLE endpoint_requests (
            endpoint INTEGER PRIMARY KEY, tag INTEGER NOT NULL, digest BLOB NOT NULL, phase TEXT NOT NULL,
            attempts INTEGER NOT NULL, compatible INTEGER NOT NULL, started_us INTEGER,
            earliest_us INTEGER NOT NULL, results BLOB NOT NULL);
        CREATE TABLE endpoint_answers (
            endpoint INTEGER, serial INTEGER, stream INTEGER NOT NULL, tag INTEGER NOT NULL,
            corr_id INTEGER NOT NULL, message BLOB NOT NULL, PRIMARY KEY (endpoint, serial));
        CREATE TABLE endpoint_outboxes (
            endpoint INTEGER PRIMARY KEY, last_number INTEGER NOT NULL, sending INTEGER NOT NULL,
            delivered INTEGER NOT NULL)
        """,
        """
        ALTER TABLE endpoint_requests ADD COLUMN meter_identity BLOB;
        ALTER TABLE endpoint_requests ADD COLUMN may_have_written INTEGER NOT NULL DEFAULT 0
        """,
    ],
)
_METERING = Schema(
    "endpoint_metering",
    [
        """
        CREATE TABLE endpoint_memory (
            endpoint INTEGER, name TEXT, content BLOB NOT NULL, PRIMARY KEY (endpoint, name)) WITHOUT ROWID;
        CREATE TABLE endpoint_letters (
            endpoint INTEGER, serial INTEGER, stream INTEGER NOT NULL, payload BLOB NOT NULL,
            PRIMARY KEY (endpoint, serial)) WITHOUT ROWID
        """
    ],
)
SCHEMAS = (_SCHEMA, _METERING)
MEMORY = Table("endpoint_memory", "endpoint name", "content")
REPORTS = Table("endpoint_letters", "endpoint serial", "stream payload")
PAYLOADS = Table("endpoint_payloads", "digest", "content")
ANSWERS = Table("endpoint_answers", "endpoint serial", "stream tag corr_id message")
_OUTBOXES = Table("endpoint_outboxes", "endpoint", "last_number sending delivered")
_REQUESTS = Table(
    "endpoint_requests",
    "endpoint",
    "tag digest phase attempts started_us earliest_us results meter_identity compatible may_have_written",
)
# The rows that go when an endpoint leaves the fleet. The number of its last response stays, as numbers
# have to go on rising if it comes back: the controller may be another process, which never saw it leave.
TABLES = ("endpoint_requests", "endpoint_answers", "endpoint_memory", "endpoint_letters")

# The phases of a request. `programs.py` has the moves between them.
WAITING = "waiting"
RUNNING = "running"
ENDED = "ended"


@dataclass(slots=True)
class StoredRequest(AttemptSchedule):
    """An endpoint's latest program request, and how far it has got."""

    # The downlink stream's number for it, or 0 if it came through the service port.
    tag: int
    # The key of its bytes in the blob store.
    digest: bytes
    phase: str = WAITING
    # Those of the last attempt, while another is to come.
    results: bytes = b""
    history: AttemptHistory = NO_HISTORY

    @classmethod
    def from_row(cls, row: Sequence[Any]) -> "StoredRequest":
        tag, digest, phase, attempts, started_us, earliest_us, results, identity, compatible, written = row
        history = AttemptHistory(identity, bool(compatible), bool(written))
        return cls(
            tag,
            digest,
            phase,
            results,
            history,
            attempts=attempts,
            started_us=started_us,
            earliest_us=earliest_us,
        )

    def save(self, journal: Journal, address: int) -> None:
        progress = self.attempts, self.started_us, self.earliest_us, self.results
        history = self.history.meter_identity, self.history.compatible, self.history.may_have_written
        journal.put(_REQUESTS, (address, self.tag, self.digest, self.phase, *progress, *history))


@dataclass(slots=True, eq=False)
class StoredAnswer:
    """A response, or an error indication."""

    # Its place among this endpoint's answers.
    serial: int
    stream: int
    # The `tag` of the request that it answers.
    tag: int
    corr_id: int
    message: bytes

    def save(self, journal: Journal, address: int) -> None:
        journal.put(ANSWERS, (address, self.serial, self.stream, self.tag, self.corr_id, self.message))


@dataclass(slots=True)
class ResponseProgress:
    """How far the responses have got. It points at them, so that none is written twice."""

    # The latest message number on the uplink stream.
    last_number: int = 0
    # The serial of the response that is being sent under that number, or 0.
    sending: int = 0
    # The highest serial that has arrived.
    delivered: int = 0

    def save(self, journal: Journal, address: int) -> None:
        journal.put(_OUTBOXES, (address, self.last_number, self.sending, self.delivered))


@dataclass(slots=True)
class StoredEndpoint:
    """All that one endpoint has stored. With no arguments, it is that of an endpoint which is new."""

    link: SavedStreams = field(default_factory=SavedStreams)
    request: StoredRequest | None = None
    answers: list[StoredAnswer] = field(default_factory=list)
    progress: ResponseProgress = field(default_factory=ResponseProgress)
    # For metering: each feature's state by name, and the reports that have yet to arrive.
    memory: dict[str, bytes] | None = None
    reports: list[Row] | None = None


async def load_endpoints(
    store: Store, stream_store: StreamStore, *, with_metering: bool
) -> dict[int, StoredEndpoint]:
    """Read what every endpoint has stored, as the fleet starts. One that has stored nothing is left out."""
    stored = await read_stored(store, await stream_store.load())
    if with_metering:
        await add_metering(store, stored)
    return stored


async def read_endpoints(
    store: Store, stream_store: StreamStore, addresses: Collection[int], *, with_metering: bool
) -> dict[int, StoredEndpoint]:
    """Read what some endpoints have stored, to boot them in a running fleet. Each has an entry."""
    where = f"WHERE endpoint IN ({', '.join(map(str, addresses))})"
    stored = await read_stored(store, await stream_store.read_endpoints(addresses), where)
    if with_metering:
        await add_metering(store, stored, where)
    return {address: stored.get(address) or StoredEndpoint() for address in addresses}


async def has_metering_state(store: Store) -> bool:
    """Return whether any endpoint has stored something for metering, even if metering is off now."""
    return bool(await store.read("SELECT 1 FROM endpoint_memory LIMIT 1"))


async def endpoints_with_unfinished_programs(store: Store) -> set[int]:
    """Return the addresses of the endpoints whose program is waiting or running."""
    rows = await store.read("SELECT endpoint FROM endpoint_requests WHERE phase != ?", ENDED)
    return {address for (address,) in rows}


async def endpoints_with_undelivered_answers(store: Store) -> set[int]:
    """Return the addresses of the endpoints that hold a response or an error for the controller."""
    rows = await store.read(
        "SELECT endpoint FROM endpoint_answers LEFT JOIN endpoint_outboxes USING (endpoint)"
        " WHERE stream != ? OR serial > coalesce(delivered, 0)",
        PROGRAM,
    )
    return {address for (address,) in rows}


async def count_payloads(store: Store) -> int:
    """Return how many different programs and firmware images the endpoints hold between them."""
    [(count,)] = await store.read("SELECT count(*) FROM endpoint_payloads")
    return int(count)


def removal_of(addresses: Collection[int]) -> list[Change]:
    """Return the changes, for `Store.prepare`, that delete the rows of endpoints which leave the fleet."""
    keys = [(address,) for address in addresses]
    return [(f"DELETE FROM {table} WHERE endpoint = ?", keys) for table in TABLES]


async def read_stored(
    store: Store, links: dict[int, SavedStreams], where: str = ""
) -> dict[int, StoredEndpoint]:
    stored = {address: StoredEndpoint(link) for address, link in links.items()}
    for address, *row in await store.read(f"{_REQUESTS.select} {where}"):
        stored.setdefault(address, StoredEndpoint()).request = StoredRequest.from_row(row)
    for address, *row in await store.read(f"{ANSWERS.select} {where} ORDER BY serial"):
        stored.setdefault(address, StoredEndpoint()).answers.append(StoredAnswer(*row))
    for address, *row in await store.read(f"{_OUTBOXES.select} {where}"):
        stored.setdefault(address, StoredEndpoint()).progress = ResponseProgress(*row)
    return stored


async def add_metering(store: Store, stored: dict[int, StoredEndpoint], where: str = "") -> None:
    for address, name, content in await store.read(f"{MEMORY.select} {where}"):
        own = stored.get(address) or stored.setdefault(address, StoredEndpoint())
        own.memory = own.memory or {}
        own.memory[intern(name)] = content
    for address, *row in await store.read(f"{REPORTS.select} {where} ORDER BY endpoint, serial"):
        own = stored.setdefault(address, StoredEndpoint())
        own.reports = [*(own.reports or ()), tuple(row)]
