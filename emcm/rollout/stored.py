"""Audits and rollouts as they are stored: their tables, and all the SQL on them.

An audit or a plan is kept in the same tables as a rollout, and has a series of numbers of its own. What was
read from a meter is a *snapshot*. It is stored once, under its digest, however many meters gave it.
"""

import json
from collections.abc import Collection, Iterable
from dataclasses import dataclass, field
from enum import StrEnum
from functools import cached_property

from emcm.kernel.errors import InputError
from emcm.kernel.split_database import SplitRule
from emcm.kernel.store import Journal, Row, Schema, Store, Table
from emcm.rollout.change import Verdict
from emcm.rollout.configuration import Configuration
from emcm.rollout.request import Kind, Request
from emcm.rollout.variants import Variant

SCHEMA = Schema(
    "rollout",
    [
        """
        CREATE TABLE rollouts (
            id INTEGER PRIMARY KEY, number INTEGER NOT NULL, kind TEXT NOT NULL, name TEXT NOT NULL,
            undoes INTEGER, stage TEXT NOT NULL, checking INTEGER NOT NULL, note TEXT NOT NULL,
            started_us INTEGER NOT NULL, ended_us INTEGER, wave INTEGER NOT NULL,
            wave_sent_us INTEGER NOT NULL, approved_wave INTEGER NOT NULL, reading_us INTEGER NOT NULL,
            reading_campaigns TEXT NOT NULL);
        CREATE TABLE rollout_requests (rollout INTEGER PRIMARY KEY, request TEXT NOT NULL);
        CREATE TABLE rollout_variants (
            rollout INTEGER, number INTEGER, snapshot BLOB NOT NULL, findings TEXT NOT NULL,
            program BLOB NOT NULL, PRIMARY KEY (rollout, number));
        CREATE TABLE rollout_meters (
            rollout INTEGER, endpoint INTEGER, group_name TEXT NOT NULL, step TEXT NOT NULL,
            verdict TEXT NOT NULL, reason TEXT NOT NULL, serial BLOB NOT NULL, before BLOB, after BLOB,
            read_us INTEGER, variant INTEGER NOT NULL, wave INTEGER NOT NULL, campaign INTEGER,
            outcome TEXT, failure TEXT NOT NULL, may_have_written INTEGER NOT NULL,
            PRIMARY KEY (rollout, endpoint)
        ) WITHOUT ROWID;
        CREATE TABLE rollout_snapshots (digest BLOB PRIMARY KEY, content TEXT NOT NULL)
        """
    ],
)
_ROLLOUTS = Table(
    "rollouts",
    "id",
    "number kind name undoes stage checking note started_us ended_us wave wave_sent_us approved_wave"
    " reading_us reading_campaigns",
)
_REQUESTS = Table("rollout_requests", "rollout", "request")
_VARIANTS = Table("rollout_variants", "rollout number", "snapshot findings program")
_METERS = Table(
    "rollout_meters",
    "rollout endpoint",
    "group_name step verdict reason serial before after read_us variant wave campaign outcome failure"
    " may_have_written",
)
_SNAPSHOTS = Table("rollout_snapshots", "digest", "content")
# In a split fleet, rollouts run on the coordinator, which is the first part.
_TABLE_NAMES = "rollouts rollout_requests rollout_variants rollout_meters rollout_snapshots"
SPLIT_RULES = tuple(SplitRule(table, stays_with_first=True) for table in _TABLE_NAMES.split())
_SNAPSHOTS_OF = (
    "SELECT snapshot FROM rollout_variants WHERE rollout {0}"
    " UNION SELECT before FROM rollout_meters WHERE before NOT NULL AND rollout {0}"
    " UNION SELECT after FROM rollout_meters WHERE after NOT NULL AND rollout {0}"
)


class Stage(StrEnum):
    """How far a rollout has got. The values are stored. `runner.py` has the moves."""

    AUDITING = "auditing"
    WRITING = "writing"
    HALTED = "halted"  # between two waves, until `resume`
    DONE = "done"
    BLOCKED = "blocked"  # a variant is blocked, so nothing was written
    ABORTED = "aborted"
    FAILED = "failed"  # emcm itself could not go on


class MeterStep(StrEnum):
    """How far one meter of a rollout has got. The values are stored. `runner.py` has the moves."""

    UNREAD = "unread"
    READ = "read"
    HELD = "held"  # for its wave
    SENT = "sent"
    ANSWERED = "answered"  # and yet to be read back
    ENDED = "ended"


@dataclass(slots=True, eq=False)
class Rollout:
    """One audit, plan, rollout or rollback. Its fields are the columns of the table `rollouts`."""

    id: int
    number: int  # as users know it
    kind: Kind
    name: str
    undoes: int | None  # the number of the rollout that a rollback undoes
    stage: Stage = Stage.AUDITING
    # Whether meters are being read again, after it had stopped. Its stage stays meanwhile.
    checking: bool = False
    note: str = ""  # why it has halted or failed
    started_us: int = 0
    ended_us: int | None = None
    wave: int = 0  # the latest that was sent
    wave_sent_us: int = 0
    approved_wave: int = 0  # the latest after which the user has said to go on
    reading_us: int = 0  # how long the audit's answers took to arrive
    reading_campaigns: list[int] = field(default_factory=list)  # those that are under way

    @property
    def is_running(self) -> bool:
        return self.checking or self.stage in (Stage.AUDITING, Stage.WRITING)

    @property
    def state(self) -> str:
        """Its stage as users see it."""
        return "running" if self.is_running else str(self.stage)

    @property
    def title(self) -> str:
        return f"{'rollout' if self.kind.writes else 'audit'} {self.number}"

    def save(self, journal: Journal) -> None:
        what = self.id, self.number, str(self.kind), self.name, self.undoes
        state = str(self.stage), self.checking, self.note, self.started_us, self.ended_us
        waves = self.wave, self.wave_sent_us, self.approved_wave
        journal.put(_ROLLOUTS, (*what, *state, *waves, self.reading_us, json.dumps(self.reading_campaigns)))

    @classmethod
    def from_row(cls, row: Row) -> "Rollout":
        rollout = cls(*row)
        rollout.kind = Kind(rollout.kind)
        rollout.stage = Stage(rollout.stage)
        rollout.checking = bool(rollout.checking)
        rollout.reading_campaigns = json.loads(row[-1])
        return rollout


@dataclass(slots=True, eq=False)
class MeterRecord:
    """One meter's part in one rollout. Its fields are the columns of the table `rollout_meters`."""

    rollout: int
    address: int
    group: str
    step: str = MeterStep.UNREAD
    verdict: str = Verdict.UNKNOWN
    reason: str = ""
    serial: bytes = b""
    # The digests of two snapshots: what the audit read, and its variant with the bytes that were read back.
    before: bytes | None = None
    after: bytes | None = None
    read_us: int | None = None  # when the read was made that its verdict rests on
    variant: int = 0  # 0 until it has been read
    wave: int = 0  # 0 unless it is to be changed
    # The campaign that carries its program, the outcome there, and why that is no success.
    campaign: int | None = None
    outcome: str | None = None
    failure: str = ""
    may_have_written: bool = False

    def save(self, journal: Journal) -> None:
        state = str(self.step), str(self.verdict), self.reason
        reads = self.serial, self.before, self.after, self.read_us
        write = self.variant, self.wave, self.campaign, self.outcome, self.failure, self.may_have_written
        journal.put(_METERS, (self.rollout, self.address, self.group, *state, *reads, *write))


@dataclass(eq=False)
class RolloutRecord:
    """All that is stored of one rollout."""

    rollout: Rollout
    request_json: str
    meters: dict[int, MeterRecord]  # by address, in order
    variants: dict[int, Variant]  # by number, in order
    snapshots: dict[bytes, Configuration]  # by digest

    @cached_property
    def request(self) -> Request:
        return Request.from_json(self.request_json)

    def meters_at(self, *steps: MeterStep) -> list[MeterRecord]:
        return [meter for meter in self.meters.values() if meter.step in steps]

    def save_request(self, journal: Journal) -> None:
        journal.put(_REQUESTS, (self.rollout.id, self.request_json))

    def save_snapshot(self, journal: Journal, configuration: Configuration) -> bytes:
        """Store what was read, unless this rollout has stored the same already. Return its digest."""
        digest = configuration.digest
        if digest not in self.snapshots:
            self.snapshots[digest] = configuration
            journal.put(_SNAPSHOTS, (digest, configuration.to_json()))
        return digest

    def save_variant(self, journal: Journal, variant: Variant) -> None:
        self.variants[variant.number] = variant
        digest = self.save_snapshot(journal, variant.configuration)
        journal.put(
            _VARIANTS, (self.rollout.id, variant.number, digest, variant.findings_json(), variant.program)
        )


async def read_rollouts(store: Store) -> list[Rollout]:
    """Return every audit, plan, rollout and rollback, the oldest first. A state may have had none."""
    if not await store.has_tables_of(SCHEMA):
        return []
    return [Rollout.from_row(row) for row in await store.read(f"{_ROLLOUTS.select} ORDER BY id")]


async def find_rollout(store: Store, number: int, *, is_audit: bool = False) -> Rollout:
    """Return the rollout, or the audit or plan, that users know by a number. Raises InputError."""
    for rollout in await read_rollouts(store):
        if rollout.number == number and rollout.kind.writes != is_audit:
            return rollout
    if is_audit:
        raise InputError(f"there is no audit {number}", "only the latest few are kept")
    raise InputError(f"there is no rollout {number}", "see `fleetctl rollout list`")


async def load_record(store: Store, id_: int, *, with_snapshots: bool = True) -> RolloutRecord:
    """Load a rollout that exists. Without `with_snapshots`, it gets only the snapshots of its variants."""
    [row] = await store.read(f"{_ROLLOUTS.select} WHERE id = ?", id_)
    [(_, request_json)] = await store.read(f"{_REQUESTS.select} WHERE rollout = ?", id_)
    digests = _SNAPSHOTS_OF.format("= ?1")
    if not with_snapshots:
        digests = "SELECT snapshot FROM rollout_variants WHERE rollout = ?1"
    snapshot_rows = await store.read(f"{_SNAPSHOTS.select} WHERE digest IN ({digests})", id_)
    snapshots = {digest: Configuration.from_json(content) for digest, content in snapshot_rows}
    variant_rows = await store.read(f"{_VARIANTS.select} WHERE rollout = ? ORDER BY number", id_)
    variants = {
        number: Variant.from_stored(number, snapshots[digest], findings, program)
        for _, number, digest, findings, program in variant_rows
    }
    meter_rows = await store.read(f"{_METERS.select} WHERE rollout = ? ORDER BY endpoint", id_)
    meters = {row[1]: MeterRecord(*row) for row in meter_rows}
    return RolloutRecord(Rollout.from_row(row), request_json, meters, variants, snapshots)


async def count_verdicts(store: Store) -> dict[int, dict[str, int]]:
    """Return how many meters have each verdict, by the id of their rollout."""
    counts: dict[int, dict[str, int]] = {}
    sql = "SELECT rollout, verdict, count(*) FROM rollout_meters GROUP BY rollout, verdict"
    for id_, verdict, count in await store.read(sql):
        counts.setdefault(id_, {})[verdict] = count
    return counts


async def read_rollouts_of_meter(store: Store, address: int) -> list[tuple[Rollout, MeterRecord]]:
    """Return each rollout and rollback that an endpoint is in, with its part there, the oldest first."""
    found = []
    for rollout in await read_rollouts(store):
        if rollout.kind.writes:
            rows = await store.read(
                f"{_METERS.select} WHERE rollout = ? AND endpoint = ?", rollout.id, address
            )
            found += [(rollout, MeterRecord(*row)) for row in rows]
    return found


async def endpoints_with_verdicts(store: Store, verdicts: Collection[Verdict]) -> list[int]:
    """Return the endpoints that ended a rollout or a rollback with one of `verdicts`, the latest first."""
    writing = [str(rollout.id) for rollout in await read_rollouts(store) if rollout.kind.writes]
    if not writing:
        return []
    rows = await store.read(
        f"SELECT endpoint FROM rollout_meters WHERE rollout IN ({', '.join(writing)}) AND step = ?"
        f" AND verdict IN ({', '.join('?' * len(verdicts))})"
        " GROUP BY endpoint ORDER BY max(rollout) DESC, endpoint",
        str(MeterStep.ENDED),
        *map(str, verdicts),
    )
    return [address for (address,) in rows]


async def left_partial_by(store: Store, name: str) -> dict[tuple[int, bytes], int]:
    """Return the meters that a file left `partial`, and that no rollout has written since.

    Each is given by its endpoint and serial number, with the number of that rollout.
    """
    rows = await store.read(
        "SELECT endpoint, serial, number, name, verdict, max(id)"
        " FROM rollout_meters JOIN rollouts ON id = rollout WHERE may_have_written GROUP BY endpoint"
    )
    return {
        (address, serial): number
        for address, serial, number, latest_name, verdict, _ in rows
        if latest_name == name and verdict == Verdict.PARTIAL
    }


async def campaigns_of_rollouts(store: Store) -> set[int]:
    """Return the campaigns that carry a rollout's programs, or that are reading meters for one."""
    rollouts = await read_rollouts(store)
    if not rollouts:
        return set()
    rows = await store.read("SELECT DISTINCT campaign FROM rollout_meters WHERE campaign NOT NULL")
    return {id_ for (id_,) in rows}.union(*(rollout.reading_campaigns for rollout in rollouts))


async def has_programs_under_way(store: Store) -> bool:
    """Return whether any audit or rollout has sent a program whose outcome it has not taken yet."""
    rollouts = await read_rollouts(store)
    if not rollouts:
        return False
    if any(rollout.reading_campaigns for rollout in rollouts):
        return True
    return bool(await store.read("SELECT 1 FROM rollout_meters WHERE step = ? LIMIT 1", str(MeterStep.SENT)))


async def delete_rollouts(store: Store, ids: Collection[int]) -> None:
    """Delete some rollouts, and each snapshot that no other needs. None may be running meanwhile."""
    listed = f"IN ({', '.join(map(str, ids))})"
    still_needed = _SNAPSHOTS_OF.format(f"NOT {listed}")
    keys: dict[Table, Iterable[Row]] = {
        _ROLLOUTS: [(id_,) for id_ in ids],
        _REQUESTS: [(id_,) for id_ in ids],
        _VARIANTS: await store.read(f"SELECT rollout, number FROM rollout_variants WHERE rollout {listed}"),
        _METERS: await store.read(f"SELECT rollout, endpoint FROM rollout_meters WHERE rollout {listed}"),
        _SNAPSHOTS: await store.read(
            f"SELECT digest FROM rollout_snapshots WHERE digest NOT IN ({still_needed})"
        ),
    }
    journal = Journal(store)
    for table, table_keys in keys.items():
        for key in table_keys:
            journal.delete(table, key)
