"""What a technician sees through an endpoint's service port."""

from typing import NotRequired, TypedDict

from emcm.endpoint.endpoint import Endpoint
from emcm.endpoint.stored import RUNNING, WAITING, StoredRequest
from emcm.kernel.errors import EmcmError
from emcm.kernel.notation import format_time
from emcm.protocols.usp.frames import FRAGMENT_SIZE, PROGRAM


class ReceivingDetails(TypedDict):
    fragments: int
    of: int


class RequestDetails(TypedDict):
    bytes: int
    corrId: int
    attempts: int
    next_turn: NotRequired[str]


class ResponseDetails(TypedDict):
    bytes: int
    delivered: bool


class PasswordLockDetails(TypedDict):
    since: str
    cause: str


class PasswordLockEntry(TypedDict):
    password_lock: NotRequired[PasswordLockDetails]


class EndpointDetails(PasswordLockEntry):
    """What `inspect` finds, as JSON. A key is there only if the endpoint has such a thing."""

    has_time: bool
    receiving: NotRequired[ReceivingDetails]
    request: NotRequired[RequestDetails]
    response: NotRequired[ResponseDetails]


def phase(endpoint: Endpoint) -> str:
    """Return one word for what the endpoint is doing about programs."""
    request = endpoint.programs.request
    if request is not None and request.phase == RUNNING:
        return "running"
    if request is not None and request.phase == WAITING:
        return "retrying" if request.attempts else "waiting"
    if endpoint.station.partial(PROGRAM) is not None:
        return "receiving"
    return "responding" if endpoint.programs.outbox.undelivered else "idle"


def password_lock(endpoint: Endpoint) -> PasswordLockEntry:
    """Return since when, and why, the meter is sent no more passwords. It is empty if they are still sent."""
    lock = endpoint.meter_queue.password_lock
    if lock is None:
        return {}
    return {"password_lock": {"since": format_time(lock.since_us), "cause": lock.cause}}


def inspect(endpoint: Endpoint) -> EndpointDetails:
    """Describe the request and the response that the endpoint holds, and what keeps it from working."""
    context = endpoint.context
    programs = endpoint.programs
    details: EndpointDetails = {"has_time": context.services.clock.now_us >= context.network_time_at_us}
    if (receiver := endpoint.station.partial(PROGRAM)) is not None:
        details["receiving"] = {"fragments": receiver.held.bit_count(), "of": receiver.total}
    if programs.request is not None:
        details["request"] = _describe_request(endpoint, programs.request)
    if (response := programs.outbox.last_response) is not None:
        is_waiting = any(answer.stream == PROGRAM for answer in programs.outbox.undelivered)
        details["response"] = {"bytes": len(response), "delivered": not is_waiting}
    return {**details, **password_lock(endpoint)}


def _describe_request(endpoint: Endpoint, request: StoredRequest) -> RequestDetails:
    plan = endpoint.programs.plan
    details: RequestDetails = {
        "bytes": len(endpoint.programs.message),
        "corrId": plan.corr_id or 0,
        "attempts": request.attempts,
    }
    if request.phase == WAITING:
        turn_us = max(request.next_turn_us(plan), endpoint.context.network_time_at_us)
        details["next_turn"] = format_time(turn_us)
    return details


def request_buffer(endpoint: Endpoint, size: int | None) -> bytes:
    """Return the request that the endpoint holds, or its first `size` bytes. Raises EmcmError if it has none.

    With `size`, a request that is still arriving is read too; what is missing reads as zeros.
    """
    receiver = endpoint.station.partial(PROGRAM)
    if receiver is None:
        if not endpoint.programs.message:
            raise EmcmError("the endpoint holds no request")
        return endpoint.programs.message[:size]
    if size is None:
        cause = f"only {receiver.held.bit_count()} of the request's {receiver.total} fragments have arrived"
        raise EmcmError(cause, "give --size to read what is there")
    gap = bytes(FRAGMENT_SIZE)
    return b"".join(receiver.parts.get(index, gap) for index in range(receiver.total))[:size]


def response_buffer(endpoint: Endpoint, size: int | None) -> bytes:
    """Return the endpoint's last response, or its first `size` bytes. Raises EmcmError if it has none."""
    response = endpoint.programs.outbox.last_response
    if response is None:
        raise EmcmError("the endpoint holds no response")
    return response[:size]
