"""Campaigns and their members, as the controller keeps them on disk."""

from dataclasses import dataclass, field
from enum import IntEnum, StrEnum
from hashlib import blake2b

from emcm.controller.metering import stored as metering
from emcm.kernel.clock import Timer
from emcm.kernel.split_database import SplitRule
from emcm.kernel.store import Journal, Schema, Table

_SCHEMA = Schema(
    "controller",
    [
        """
        CREATE TABLE counters (name TEXT PRIMARY KEY, value INTEGER NOT NULL);
        CREATE TABLE programs (campaign INTEGER PRIMARY KEY, message BLOB NOT NULL);
        CREATE TABLE campaigns (
            id INTEGER PRIMARY KEY, name TEXT NOT NULL, state TEXT NOT NULL, started_us INTEGER NOT NULL,
            ended_us INTEGER, wave INTEGER NOT NULL, halt_on REAL, downlink_fragments INTEGER NOT NULL,
            uplink_fragments INTEGER NOT NULL);
        CREATE TABLE members (
            campaign INTEGER, endpoint INTEGER, wave INTEGER NOT NULL, number INTEGER NOT NULL,
            state TEXT NOT NULL, abort INTEGER NOT NULL, held INTEGER NOT NULL, silent_at_us INTEGER,
            outcome TEXT, ended_us INTEGER, digest BLOB NOT NULL, PRIMARY KEY (campaign, endpoint)
        ) WITHOUT ROWID;
        CREATE TABLE responses (
            campaign INTEGER, endpoint INTEGER, message BLOB NOT NULL, PRIMARY KEY (campaign, endpoint))
        """
    ],
)
SCHEMAS = (_SCHEMA, metering.SCHEMA)
COUNTERS = Table("counters", "name", "value")
PROGRAMS = Table("programs", "campaign", "message")
CAMPAIGNS = Table(
    "campaigns", "id", "name state started_us ended_us wave halt_on downlink_fragments uplink_fragments"
)
MEMBERS = Table(
    "members", "campaign endpoint", "wave number state abort held silent_at_us outcome ended_us digest"
)
RESPONSES = Table("responses", "campaign endpoint", "message")

# How `--jobs` merges these tables. Each job counts the fragments of its own access points.
SPLIT_RULES = (
    SplitRule("counters", greatest=("value",)),
    SplitRule("campaigns", summed=("downlink_fragments", "uplink_fragments")),
)

RUNNING, HALTED, DONE = "running", "halted", "done"
SUCCESS, FLUSHED, SKIPPED = "SUCCESS", "FLUSHED", "SKIPPED"
UNDELIVERED, NO_RESPONSE = "UNDELIVERED", "NO_RESPONSE"
# The program may have run, and a late response replaces these.
DOUBTFUL = (UNDELIVERED, NO_RESPONSE)


class MemberState(StrEnum):
    HELD = "held"  # for a later wave
    SENDING = "sending"
    PENDING = "response pending"
    FLUSHING = "maybe delivered"
    ENDED = "none pending"


class AbortState(IntEnum):
    NONE = 0
    WANTED = 1
    DELIVERED = 2


@dataclass(slots=True, eq=False)
class CampaignMember:
    campaign: "Campaign"
    address: int
    wave: int = 0
    number: int = 0  # of its request, on the downlink stream
    state: str = MemberState.HELD
    abort: int = AbortState.NONE
    held: int = 0  # fragments that it has confirmed
    silent_at_us: int | None = None  # when it ends as NO_RESPONSE
    outcome: str | None = None
    ended_us: int | None = None
    digest: bytes = b""
    timer: Timer | None = None

    def note(self, now_us: int, event: str, content: bytes = b"") -> None:
        """Add an event to the digest."""
        self.digest = blake2b(
            b"%b%d%b%b" % (self.digest, now_us, event.encode(), content), digest_size=16
        ).digest()

    def save(self, journal: Journal) -> None:
        progress = self.wave, self.number, str(self.state), int(self.abort), self.held, self.silent_at_us
        ending = self.outcome, self.ended_us, self.digest
        journal.put(MEMBERS, (self.campaign.id, self.address, *progress, *ending))


@dataclass(slots=True, eq=False)
class Campaign:
    id: int
    name: str
    state: str
    started_us: int
    ended_us: int | None = None
    wave: int = 0  # the latest that was sent
    halt_on: float | None = None
    downlink_fragments: int = 0
    uplink_fragments: int = 0
    message: bytes = b""
    # Of a finished campaign, only the doubtful members stay in memory.
    members: dict[int, CampaignMember] = field(default_factory=dict)
    unanswered: int = 0  # members that were sent to and have no outcome
    # The message number of the latest abort, by the number of the request that it is for.
    abort_numbers: dict[int, int] = field(default_factory=dict)

    def save(self, journal: Journal) -> None:
        times = self.started_us, self.ended_us
        counts = self.downlink_fragments, self.uplink_fragments
        journal.put(CAMPAIGNS, (self.id, self.name, self.state, *times, self.wave, self.halt_on, *counts))
