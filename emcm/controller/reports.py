"""Reports on campaigns and on each member's result. They read only the store, so the fleet may be stopped."""

from collections import Counter
from collections.abc import AsyncIterator, Iterable
from dataclasses import dataclass
from hashlib import blake2b
from typing import NotRequired, TypedDict, cast

from emcm.controller import stored
from emcm.controller.field_names import read_fields
from emcm.controller.stored import CAMPAIGNS, SUCCESS, AbortState, Campaign, MemberState
from emcm.controller.waves import too_many_failed
from emcm.kernel.clock import SECOND
from emcm.kernel.errors import InputError
from emcm.kernel.notation import format_endpoint, format_time
from emcm.kernel.store import Row, Store
from emcm.program.failure import Failure, explain
from emcm.program.field_values import KnownFields
from emcm.program.plan import Plan, plan_message
from emcm.protocols import ota
from emcm.protocols.pb import program_pb2 as pb
from emcm.protocols.usp.frames import count_fragments

_EXAMPLES = 5
# A campaign may have a million members, so they are read this many at a time.
_MEMBERS_PER_PAGE = 20_000
_LARGEST_SQL_INTEGER = (1 << 63) - 1
# What each outcome means that comes with no response to explain it.
_MEANINGS = {
    stored.FLUSHED: "the request was withdrawn before it was delivered, and did not run",
    stored.SKIPPED: "the endpoint was busy with another campaign",
    stored.UNDELIVERED: "delivery was never confirmed; the program may have run",
    stored.NO_RESPONSE: "the endpoint fell silent; the program may have run",
    "C1219REQ_NVM_ACCESS_FAILURE": "the endpoint could not store the request, or it is too large",
    "C1219RSP_NVM_ACCESS_FAILURE": "the endpoint could not store its response; the program may have run",
    "C1219RSP_BUFFER_ALLOCATION_FAILURE": "the endpoint had no memory for a response",
    "DL_RESUMABLE_STREAM_MSG_INTEGRITY_FAILURE": "the message failed its CRC",
    "DL_RESUMABLE_STREAM_INVALID_MSG_ID": "the message has an unknown opcode",
    "UL_RESUMABLE_STREAM_START_FAILURE": "the endpoint could not send its response; the program may have run",
}

# The addresses of the members that failed, by their outcome and failure.
_FailureGroups = dict[tuple[str, Failure], list[int]]


class CampaignListing(TypedDict):
    """A line of `fleetctl campaign list`."""

    campaign: int
    program: str
    state: str
    started: str
    endpoints: int
    pending: int
    succeeded: int


class FragmentCounts(TypedDict):
    downlink_fragments: int
    uplink_fragments: int


class SendingProgress(TypedDict):
    """How many fragments the members that are still being sent to have confirmed, out of all they need."""

    fragments: int
    of: int


class FailureGroup(TypedDict):
    """A `FailureCause` as JSON."""

    outcome: str
    count: int
    operation_index: NotRequired[int]
    operation: NotRequired[str]
    expected: NotRequired[str]
    found: str
    field: NotRequired[str]
    first_difference: NotRequired[int]
    meter_may_have_changed: NotRequired[bool]
    examples: list[str]


class HaltReason(TypedDict):
    """Why a campaign has halted, with the counts as they stood then."""

    cause: str  # "failures" or "gate"
    wave: int
    sent: int
    failed: int
    silent: int
    halt_on: NotRequired[float]


class CampaignReport(TypedDict):
    """How a campaign stands, as `fleetctl campaign status` and `fleetctl run` print it."""

    campaign: int
    program: str
    state: str
    endpoints: int
    pending: int
    outcomes: dict[str, int]  # SUCCESS first, then the commonest
    fleet_seconds: float
    request_bytes: int
    radio: FragmentCounts
    digest: str  # of all that happened to each member, and when
    states: dict[str, int]  # of the members that have no outcome yet
    failures: list[FailureGroup]
    sending: NotRequired[SendingProgress]
    halt: NotRequired[HaltReason]


@dataclass(frozen=True, slots=True)
class MemberResult:
    """What has come of a campaign on one endpoint so far."""

    address: int
    state: str
    outcome: str | None
    seconds: float | None  # from the start of the campaign to the outcome
    answer: pb.C1219Rsp | pb.ErrorInd | None
    failure: Failure | None
    ended_us: int | None  # the time of the outcome
    fields: KnownFields  # the named fields that are known to lie in its meter where the program has them


@dataclass(frozen=True, slots=True)
class FailureCause:
    """The members that failed in the same way."""

    outcome: str
    failure: Failure
    addresses: list[int]


async def list_campaigns(store: Store) -> list[CampaignListing]:
    """Return each stored campaign with its counts, in id order."""
    rows = await store.read(
        "SELECT id, name, c.state, started_us, count(*), sum(outcome IS NULL), sum(outcome IS ?)"
        " FROM campaigns c JOIN members ON campaign = id GROUP BY id",
        SUCCESS,
    )
    return [
        CampaignListing(
            campaign=id_,
            program=name,
            state=state,
            started=format_time(started_us),
            endpoints=endpoints,
            pending=pending,
            succeeded=succeeded,
        )
        for id_, name, state, started_us, endpoints, pending, succeeded in rows
    ]


async def load_campaign(store: Store, id_: int) -> tuple[Campaign, bytes]:
    """Return a campaign, without its members, and the sealed request that it sends.

    Raises InputError if there is no such campaign.
    """
    rows = []
    if 0 < id_ <= _LARGEST_SQL_INTEGER:
        rows = await store.read(f"{CAMPAIGNS.select} WHERE id = ?", id_)
    if not rows:
        raise InputError(f"there is no campaign {id_}", "see `fleetctl campaign list`")
    [(message,)] = await store.read("SELECT message FROM programs WHERE campaign = ?", id_)
    return Campaign(*rows[0]), message


async def campaign_report(store: Store, id_: int, now_us: int) -> CampaignReport:
    """Sum up a campaign. If it is still running, its duration counts up to `now_us`."""
    campaign, message = await load_campaign(store, id_)
    outcomes: Counter[str] = Counter()
    states: Counter[str] = Counter()
    digest = blake2b(digest_size=16)
    confirmed = []  # for each member that is being sent to, how many fragments it has
    async for rows in _member_pages(store, id_, "state, abort, outcome, held, digest FROM members"):
        for _, state, abort, outcome, held, member_digest in rows:
            if outcome is None:
                states[_state_name(state, abort)] += 1
            else:
                outcomes[outcome] += 1
            if state == MemberState.SENDING:
                confirmed.append(held)
            digest.update(member_digest)
    failures: _FailureGroups = {}
    async for members in result_pages(store, id_, failures_only=True):
        _add_failures(failures, members)
    found: CampaignReport = {
        "campaign": id_,
        "program": campaign.name,
        "state": campaign.state,
        "endpoints": states.total() + outcomes.total(),
        "pending": states.total(),
        "outcomes": dict(sorted(outcomes.items(), key=lambda item: (item[0] != SUCCESS, -item[1], item[0]))),
        "fleet_seconds": round(((campaign.ended_us or now_us) - campaign.started_us) / SECOND, 3),
        "request_bytes": len(message),
        "radio": {
            "downlink_fragments": campaign.downlink_fragments,
            "uplink_fragments": campaign.uplink_fragments,
        },
        "digest": digest.hexdigest(),
        "states": dict(sorted(states.items())),
        "failures": [_to_failure_group(cause) for cause in _to_causes(failures)],
    }
    if confirmed:
        found["sending"] = {"fragments": sum(confirmed), "of": len(confirmed) * count_fragments(len(message))}
    if campaign.state == stored.HALTED:
        found["halt"] = halt_reason(campaign)
    return found


def halt_reason(campaign: Campaign) -> HaltReason:
    """Say why a halted campaign has halted. Too many failures count before a gate."""
    not_succeeded = campaign.failed_at_halt + campaign.silent_at_halt
    has_failed = too_many_failed(not_succeeded, campaign.sent_at_halt, campaign.halt_on)
    reason = HaltReason(
        cause="gate" if campaign.gate and not has_failed else "failures",
        wave=campaign.wave,
        sent=campaign.sent_at_halt,
        failed=campaign.failed_at_halt,
        silent=campaign.silent_at_halt,
    )
    if campaign.halt_on is not None:
        reason["halt_on"] = campaign.halt_on
    return reason


async def results(
    store: Store, id_: int, *, failures_only: bool = False, of_address: int | None = None
) -> list[MemberResult]:
    """Return each member's result in id order, or only that of one address.

    With `failures_only`, just the outcomes other than SUCCESS.
    """
    pages = result_pages(store, id_, failures_only=failures_only, of_address=of_address)
    return [result async for page in pages for result in page]


async def result_pages(
    store: Store, id_: int, *, failures_only: bool = False, of_address: int | None = None
) -> AsyncIterator[list[MemberResult]]:
    """Yield the same as `results` returns, some at a time."""
    campaign, request = await load_campaign(store, id_)
    plan = plan_message(request)
    only = f"AND outcome != '{SUCCESS}'" if failures_only else ""
    if of_address is not None:
        only += f" AND endpoint = {of_address:d}"
    source = (
        "state, abort, outcome, ended_us, message FROM members LEFT JOIN responses USING (campaign, endpoint)"
    )
    campaign_fields = None
    async for rows in _member_pages(store, id_, source, only):
        campaign_fields = campaign_fields or await read_fields(store, id_, plan)
        page = []
        for address, state, abort, outcome, ended_us, message in rows:
            answer = _decode_answer(message) if message else None
            seconds = None if ended_us is None else (ended_us - campaign.started_us) / SECOND
            fields = campaign_fields.of(address)
            failure = explain_outcome(plan, outcome, answer, fields)
            shown_state = _state_name(state, abort)
            page.append(
                MemberResult(address, shown_state, outcome, seconds, answer, failure, ended_us, fields)
            )
        yield page


async def _member_pages(store: Store, id_: int, source: str, only: str = "") -> AsyncIterator[list[Row]]:
    """Yield a campaign's rows in id order, some at a time. The endpoint comes before `source`'s columns."""
    sql = f"SELECT endpoint, {source} WHERE campaign = ? AND endpoint > ? {only} ORDER BY endpoint LIMIT ?"
    last_address = -1
    while rows := await store.read(sql, id_, last_address, _MEMBERS_PER_PAGE):
        yield rows
        if len(rows) < _MEMBERS_PER_PAGE:
            return
        last_address = rows[-1][0]


def group_failures(members: Iterable[MemberResult]) -> list[FailureCause]:
    """Gather the members that failed in the same way, with the commonest cause first."""
    groups: _FailureGroups = {}
    _add_failures(groups, members)
    return _to_causes(groups)


def _add_failures(groups: _FailureGroups, members: Iterable[MemberResult]) -> None:
    for result in members:
        if result.outcome is not None and result.failure is not None:
            groups.setdefault((result.outcome, result.failure), []).append(result.address)


def _to_causes(groups: _FailureGroups) -> list[FailureCause]:
    causes = [FailureCause(outcome, failure, addresses) for (outcome, failure), addresses in groups.items()]
    return sorted(causes, key=lambda cause: -len(cause.addresses))


def _state_name(state: str, abort: int) -> str:
    """Return a member's state as users see it."""
    return "aborting" if abort != AbortState.NONE and state == MemberState.PENDING else state


def _decode_answer(message: bytes) -> pb.C1219Rsp | pb.ErrorInd:
    opcode, payload = ota.unseal(message)
    if opcode == ota.Opcode.RESPONSE:
        return pb.C1219Rsp.FromString(payload)
    return pb.ErrorInd.FromString(payload)


def explain_outcome(
    plan: Plan, outcome: str | None, answer: pb.C1219Rsp | pb.ErrorInd | None, fields: KnownFields
) -> Failure | None:
    """Say why a member failed, or return None if it has not."""
    if outcome in (None, SUCCESS):
        return None
    if isinstance(answer, pb.C1219Rsp):
        return explain(plan, answer, fields)
    if outcome == "C1219RSP_BUFFER_ALLOCATION_FAILURE" and plan.attempts > 1:
        # The endpoint checks its memory before each attempt, and the indication does not say which failed.
        return Failure(f"{_MEANINGS[outcome]}; an earlier attempt may have run")
    return Failure(_MEANINGS[outcome])


def _to_failure_group(cause: FailureCause) -> FailureGroup:
    failure = cause.failure
    group = {
        "outcome": cause.outcome,
        "count": len(cause.addresses),
        "operation_index": failure.index,
        "operation": failure.operation or None,
        "expected": failure.expected or None,
        "found": failure.found,
        "field": failure.field or None,
        "first_difference": failure.first_difference,
        "meter_may_have_changed": failure.meter_may_have_changed or None,
        "examples": [format_endpoint(address) for address in cause.addresses[:_EXAMPLES]],
    }
    return cast(FailureGroup, {key: value for key, value in group.items() if value is not None})
