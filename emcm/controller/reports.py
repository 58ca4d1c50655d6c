"""What campaigns came to. It reads the store alone, so it serves a stopped fleet too."""

from collections import Counter
from dataclasses import dataclass
from hashlib import blake2b
from typing import Any

from emcm.controller import stored
from emcm.controller.stored import CAMPAIGNS, SUCCESS, AbortState, Campaign, MemberState
from emcm.kernel.clock import SECOND
from emcm.kernel.errors import InputError
from emcm.kernel.notation import format_endpoint, format_time
from emcm.kernel.store import Store
from emcm.program.failure import Failure, explain
from emcm.program.plan import Plan, plan_request
from emcm.protocols import ota
from emcm.protocols.pb import program_pb2 as pb
from emcm.protocols.usp.frames import count_fragments

_EXAMPLES = 5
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


@dataclass(frozen=True, slots=True)
class MemberResult:
    address: int
    state: str
    outcome: str | None
    seconds: float | None
    answer: pb.C1219Rsp | pb.ErrorInd | None
    failure: Failure | None


async def list_campaigns(store: Store) -> list[dict[str, Any]]:
    rows = await store.read(
        "SELECT id, name, c.state, started_us, count(*), sum(outcome IS NULL), sum(outcome IS ?)"
        " FROM campaigns c JOIN members ON campaign = id GROUP BY id",
        SUCCESS,
    )
    keys = "campaign", "program", "state", "started", "endpoints", "pending", "succeeded"
    return [dict(zip(keys, (*row[:3], format_time(row[3]), *row[4:]), strict=True)) for row in rows]


async def program_of(store: Store, id_: int) -> tuple[Campaign, bytes]:
    rows = await store.read(f"{CAMPAIGNS.select} WHERE id = ?", id_) if 0 < id_ < 1 << 63 else []
    if not rows:
        raise InputError(f"there is no campaign {id_}", "see `fleetctl campaign list`")
    [(message,)] = await store.read("SELECT message FROM programs WHERE campaign = ?", id_)
    return Campaign(*rows[0]), message


async def report(store: Store, id_: int, now_us: int) -> dict[str, Any]:
    campaign, message = await program_of(store, id_)
    members = await store.read(
        "SELECT state, abort, outcome, held, digest FROM members WHERE campaign = ? ORDER BY endpoint", id_
    )
    outcomes = Counter(row[2] for row in members if row[2] is not None)
    states = Counter(_state_name(row[0], row[1]) for row in members if row[2] is None)
    sending = [row[3] for row in members if row[0] == MemberState.SENDING]
    found: dict[str, Any] = {
        "campaign": id_,
        "program": campaign.name,
        "state": campaign.state,
        "endpoints": len(members),
        "pending": states.total(),
        "outcomes": dict(sorted(outcomes.items(), key=lambda item: (item[0] != SUCCESS, -item[1], item[0]))),
        "fleet_seconds": round(((campaign.ended_us or now_us) - campaign.started_us) / SECOND, 3),
        "request_bytes": len(message),
        "radio": {
            "downlink_fragments": campaign.downlink_fragments,
            "uplink_fragments": campaign.uplink_fragments,
        },
        "digest": blake2b(b"".join(row[4] for row in members), digest_size=16).hexdigest(),
        "states": dict(sorted(states.items())),
        "failures": _group(await results(store, id_, failures_only=True)),
    }
    if sending:
        found["sending"] = {"fragments": sum(sending), "of": len(sending) * count_fragments(len(message))}
    return found


async def results(store: Store, id_: int, *, failures_only: bool = False) -> list[MemberResult]:
    campaign, request = await program_of(store, id_)
    plan = plan_request(request[ota.HEADER_SIZE :])
    rows = await store.read(
        "SELECT endpoint, state, abort, outcome, ended_us, message FROM members"
        " LEFT JOIN responses USING (campaign, endpoint) WHERE campaign = ?"
        + (f" AND outcome != '{SUCCESS}'" if failures_only else "")
        + " ORDER BY endpoint",
        id_,
    )
    found = []
    for address, state, abort, outcome, ended_us, message in rows:
        answer = _decode(message) if message else None
        seconds = None if ended_us is None else (ended_us - campaign.started_us) / SECOND
        failure = _explain(plan, outcome, answer)
        found.append(MemberResult(address, _state_name(state, abort), outcome, seconds, answer, failure))
    return found


def _state_name(state: str, abort: int) -> str:
    return "aborting" if abort != AbortState.NONE and state == MemberState.PENDING else state


def _decode(message: bytes) -> pb.C1219Rsp | pb.ErrorInd:
    opcode, payload = ota.unseal(message)
    return (pb.C1219Rsp if opcode == ota.Opcode.RESPONSE else pb.ErrorInd).FromString(payload)


def _explain(plan: Plan, outcome: str | None, answer: pb.C1219Rsp | pb.ErrorInd | None) -> Failure | None:
    if outcome in (None, SUCCESS):
        return None
    if isinstance(answer, pb.C1219Rsp):
        return explain(plan, answer)
    if outcome == "C1219RSP_BUFFER_ALLOCATION_FAILURE" and plan.attempts > 1:
        # It is found before each attempt, and the indication does not say which.
        return Failure(f"{_MEANINGS[outcome]}; an earlier attempt may have run")
    return Failure(_MEANINGS[outcome])


def _group(failed: list[MemberResult]) -> list[dict[str, Any]]:
    groups: dict[tuple[str | None, Failure], list[int]] = {}
    for result in failed:
        if result.failure is not None:
            groups.setdefault((result.outcome, result.failure), []).append(result.address)
    causes = []
    for (outcome, failure), addresses in sorted(groups.items(), key=lambda item: -len(item[1])):
        cause = {
            "outcome": outcome,
            "count": len(addresses),
            "operation_index": failure.index,
            "operation": failure.operation or None,
            "expected": failure.expected or None,
            "found": failure.found,
            "meter_may_have_changed": failure.meter_may_have_changed or None,
            "examples": [format_endpoint(address) for address in addresses[:_EXAMPLES]],
        }
        causes.append({key: value for key, value in cause.items() if value is not None})
    return causes
