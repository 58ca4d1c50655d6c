"""What several checkers read from a frame, from a request on the serial line, or from the fleet."""

from collections.abc import Sequence
from typing import NamedTuple

from emcm.endpoint import service_port
from emcm.fleet.fleet import RunningFleet
from emcm.meter.device import Meter
from emcm.protocols import ota
from emcm.protocols.c1218 import services
from emcm.protocols.c1219.config import CLOCK, PROCEDURE
from emcm.protocols.usp import frames


class RunningRequest(NamedTuple):
    """The request that an endpoint is running: its number on the downlink, and its bytes."""

    number: int
    message: bytes


def whole_payload(raw: bytes, streams: Sequence[int]) -> bytes:
    """Return the payload of a message on one of these streams, if this one frame holds all of it."""
    frame = frames.decode(raw) if raw[1] in streams else None
    if frame is None or frame.kind != frames.FrameKind.DATA or frame.total != 1:
        return b""
    return frame.body[ota.HEADER_SIZE :]


def is_procedure_call(request: bytes) -> bool:
    access = services.table_access(request)
    return access is not None and access.is_write and access.table == PROCEDURE


def running_request(fleet: RunningFleet, address: int) -> RunningRequest | None:
    """Return the request whose program an endpoint is running now, if there is one."""
    endpoint = fleet.radio.endpoints.get(address)
    if endpoint is None or service_port.phase(endpoint) != "running":
        return None
    assert endpoint.programs.request is not None
    return RunningRequest(endpoint.programs.request.tag, endpoint.programs.message)


def holds_plain_bytes(meter: Meter, table: int) -> bool:
    """Whether a table holds just what was written to it. The clock, for one, does not."""
    return table not in (PROCEDURE, CLOCK) and table not in meter.profile.live


def meter_of(fleet: RunningFleet, address: int) -> Meter:
    """Return the emulated meter that is in an ANSI endpoint's socket now. A scenario has no real ones."""
    meter = fleet.radio.meter(address)
    assert meter is not None
    return meter
