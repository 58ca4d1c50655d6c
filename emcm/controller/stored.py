"""Campaigns and their members: their tables, their states and their outcomes."""

from dataclasses import dataclass, field
from enum import IntEnum, StrEnum
from hashlib import blake2b

from emcm.controller.metering import export_progress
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
        """,
        """
        ALTER TABLE campaigns ADD COLUMN wave_timeout_us INTEGER;
        ALTER TABLE campaigns ADD COLUMN gate INTEGER NOT NULL DEFAULT 0;
        ALTER TABLE campaigns ADD COLUMN wave_deadline_us INTEGER;
        ALTER TABLE campaigns ADD COLUMN sent_at_halt INTEGER NOT NULL DEFAULT 0;
        ALTER TABLE campaigns ADD COLUMN failed_at_halt INTEGER NOT NULL DEFAULT 0;
        ALTER TABLE campaigns ADD COLUMN silent_at_halt INTEGER NOT NULL DEFAULT 0;
        UPDATE campaigns SET (sent_at_halt, failed_at_halt) = (
            SELECT count(*), count(nullif(outcome, 'SUCCESS')) FROM members WHERE campaign = id AND number
        ) WHERE state = 'halted'
        """,
        """
        CREATE TABLE program_names (campaign INTEGER PRIMARY KEY, json TEXT NOT NULL);
        CREATE TABLE campaign_layouts (
            campaign INTEGER, digest BLOB, json TEXT NOT NULL, PRIMARY KEY (campaign, digest));
        CREATE TABLE member_layouts (
            campaign INTEGER, endpoint INTEGER, digest BLOB, PRIMARY KEY (campaign, endpoint)) WITHOUT ROWID
        """,
    ],
)
SCHEMAS = (_SCHEMA, metering.SCHEMA, export_progress.SCHEMA)
COUNTERS = Table("counters", "name", "value")
PROGRAMS = Table("programs", "campaign", "message")
CAMPAIGNS = Table(
    "campaigns",
    "id",
    "name state started_us ended_us wave halt_on downlink_fragments uplink_fragments"
    " wave_timeout_us gate wave_deadline_us sent_at_halt failed_at_halt silent_at_halt",
)
MEMBERS = Table(
    "members", "campaign endpoint", "wave number state abort held silent_at_us outcome ended_us digest"
)
RESPONSES = Table("responses", "campaign endpoint", "message")
# `field_names.py` explains these three.
PROGRAM_NAMES = Table("program_names", "campaign", "json")
LAYOUTS = Table("campaign_layouts", "campaign digest", "json")
MEMBER_LAYOUTS = Table("member_layouts", "campaign endpoint", "digest")

# How the parts of a split fleet are merged. Each part counts the fragments of its own access points. The
# first part has every campaign, and one that it has deleted is left out of the others too.
_IS_KEPT = "IN (SELECT id FROM main.campaigns)"
_TABLES_BY_CAMPAIGN = "programs members responses program_names campaign_layouts member_layouts"
SPLIT_RULES = (
    SplitRule("counters", greatest=("value",)),
    SplitRule("campaigns", summed=("downlink_fragments", "uplink_fragments"), merged_if=f"id {_IS_KEPT}"),
    *(SplitRule(table, merged_if=f"campaign {_IS_KEPT}") for table in _TABLES_BY_CAMPAIGN.split()),
)

# A campaign's states.
RUNNING = "running"
HALTED = "halted"  # at a gate, or as too many have failed; the later waves wait for `resume`
DONE = "done"

# An outcome is the name of the code in the endpoint's answer, of which this is the good one.
SUCCESS = "SUCCESS"
# If no answer came, it is one of these. `reports.py` says what each means.
FLUSHED = "FLUSHED"
SKIPPED = "SKIPPED"
UNDELIVERED = "UNDELIVERED"
NO_RESPONSE = "NO_RESPONSE"
# The program may have run, and a late response replaces these.
DOUBTFUL = (UNDELIVERED, NO_RESPONSE)


class MemberState(StrEnum):
    """Where a member's request is. The values are stored and shown. `delivery.py` has the moves."""

    HELD = "held"  # for a later wave
    SENDING = "sending"
    PENDING = "response pending"
    FLUSHING = "maybe delivered"
    ENDED = "none pending"


class AbortState(IntEnum):
    """How far the abort of a member's request has come."""

    NONE = 0
    WANTED = 1
    DELIVERED = 2


@dataclass(slots=True, eq=False)
class CampaignMember:
    """One endpoint's part in one campaign. Up to `digest`, the fields are the columns of `MEMBERS`."""

    campaign: "Campaign"
    address: int
    wave: int = 0  # from 1; 0 if it was skipped
    number: int = 0  # of its request on the downlink stream; 0 until its wave is sent
    state: str = MemberState.HELD
    abort: int = AbortState.NONE
    fragments_held: int = 0  # how many of the request's the endpoint has confirmed
    deadline_us: int | None = None  # when it ends as NO_RESPONSE
    outcome: str | None = None
    ended_us: int | None = None
    digest: bytes = b""  # of all that has happened to it, and when
    timer: Timer | None = None  # for the deadline

    def add_to_digest(self, now_us: int, event: str, content: bytes = b"") -> None:
        chained = b"%b%d%b%b" % (self.digest, now_us, event.encode(), content)
        self.digest = blake2b(chained, digest_size=16).digest()

    def save(self, journal: Journal) -> None:
        row = (
            self.campaign.id,
            self.address,
            self.wave,
            self.number,
            str(self.state),
            int(self.abort),
            self.fragments_held,
            self.deadline_us,
            self.outcome,
            self.ended_us,
            self.digest,
        )
        journal.put(MEMBERS, row)


@dataclass(slots=True, eq=False)
class Campaign:
    """One program, sent to a set of endpoints. The fields before `message` are the columns of `CAMPAIGNS`."""

    id: int
    name: str
    state: str
    started_us: int
    ended_us: int | None = None
    wave: int = 0  # the latest that was sent
    halt_on: float | None = None  # see `CampaignPolicy`
    downlink_fragments: int = 0
    uplink_fragments: int = 0
    wave_timeout_us: int | None = None  # see `CampaignPolicy`
    gate: bool = False  # likewise
    wave_deadline_us: int | None = None  # when the latest wave ends, though some members are silent
    # How the members stood when it last halted. Late answers don't change these.
    sent_at_halt: int = 0
    failed_at_halt: int = 0
    silent_at_halt: int = 0
    message: bytes = b""  # the sealed request
    # By address. Of a finished campaign, only the doubtful members stay in memory.
    members: dict[int, CampaignMember] = field(default_factory=dict)
    unanswered: int = 0  # members that were sent to and have no outcome
    unanswered_in_wave: int = 0  # those of them in the latest wave
    held: int = 0  # members that wait for a later wave
    heard_us: int = 0  # when a member last confirmed more of the request, or sent a part of its answer
    numbers: set[int] = field(default_factory=set)  # of the requests of the waves that were sent
    # The message number of the latest abort, by the number of the request that it is for.
    abort_numbers: dict[int, int] = field(default_factory=dict)

    def is_wave_over(self, now_us: int) -> bool:
        """Whether each member of the latest wave has an outcome, or the wave's deadline has come."""
        is_overdue = self.wave_deadline_us is not None and self.wave_deadline_us <= now_us
        return is_overdue or not self.unanswered_in_wave

    def save(self, journal: Journal) -> None:
        row = (
            self.id,
            self.name,
            self.state,
            self.started_us,
            self.ended_us,
            self.wave,
            self.halt_on,
            self.downlink_fragments,
            self.uplink_fragments,
            self.wave_timeout_us,
            int(self.gate),
            self.wave_deadline_us,
            self.sent_at_halt,
            self.failed_at_halt,
            self.silent_at_halt,
        )
        journal.put(CAMPAIGNS, row)
