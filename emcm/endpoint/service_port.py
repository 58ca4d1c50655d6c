"""What a technician sees through an endpoint's service port."""

from typing import Any

from emcm.endpoint.endpoint import Endpoint
from emcm.endpoint.stored import RUNNING, WAITING
from emcm.kernel.errors import EmcmError
from emcm.kernel.notation import format_time
from emcm.program.schedule import next_turn_us
from emcm.protocols.usp.frames import FRAGMENT_SIZE, PROGRAM


def phase(endpoint: Endpoint) -> str:
    request = endpoint.programs.request
    if request is not None and request.phase == RUNNING:
        return "running"
    if request is not None and request.phase == WAITING:
        return "retrying" if request.attempts else "waiting"
    if endpoint.station.partial(PROGRAM) is not None:
        return "receiving"
    return "responding" if endpoint.programs.outbox.unsent else "idle"


def password_lock(endpoint: Endpoint) -> dict[str, Any]:
    """The entry that says since when, and why, the meter is sent no more passwords. Empty if it is."""
    lock = endpoint.parts.meter.password_lock
    if lock is None:
        return {}
    return {"password_lock": {"since": format_time(lock.since_us), "cause": lock.cause}}


def inspect(endpoint: Endpoint) -> dict[str, Any]:
    programs, parts = endpoint.programs, endpoint.parts
    seen: dict[str, Any] = {"has_time": parts.site.clock.now_us >= parts.time_at_us}
    if (receiver := endpoint.station.partial(PROGRAM)) is not None:
        seen["receiving"] = {"fragments": len(receiver.parts), "of": receiver.total}
    if (request := programs.request) is not None:
        plan = programs.plan
        seen["request"] = {
            "bytes": len(programs.message),
            "corrId": plan.corr_id or 0,
            "attempts": request.attempts,
        }
        if request.phase == WAITING:
            turn_us = max(next_turn_us(plan, request.earliest_us), parts.time_at_us)
            seen["request"]["next_turn"] = format_time(turn_us)
    if (response := programs.outbox.last_response) is not None:
        is_waiting = any(answer.stream == PROGRAM for answer in programs.outbox.unsent)
        seen["response"] = {"bytes": len(response), "delivered": not is_waiting}
    return seen | password_lock(endpoint)


def request_buffer(endpoint: Endpoint, size: int | None) -> bytes:
    """With `size`, a request that is still arriving is read too; what is missing reads as zeros."""
    receiver = endpoint.station.partial(PROGRAM)
    if receiver is None:
        if not endpoint.programs.message:
            raise EmcmError("the endpoint holds no request")
        return endpoint.programs.message[:size]
    if size is None:
        cause = f"only {len(receiver.parts)} of the request's {receiver.total} fragments have arrived"
        raise EmcmError(cause, "give --size to read what is there")
    gap = bytes(FRAGMENT_SIZE)
    return b"".join(receiver.parts.get(index, gap) for index in range(receiver.total))[:size]


def response_buffer(endpoint: Endpoint, size: int | None) -> bytes:
    response = endpoint.programs.outbox.last_response
    if response is None:
        raise EmcmError("the endpoint holds no response")
    return response[:size]
