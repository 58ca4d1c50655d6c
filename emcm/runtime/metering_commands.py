"""Requests to endpoints, and the metering calls of the control socket."""

from collections.abc import Sequence
from datetime import UTC
from typing import Any

from google.protobuf.message import DecodeError

from emcm.controller.metering.order_form import to_keys
from emcm.controller.metering.requests import RequestReply
from emcm.controller.metering.service import MeteringService
from emcm.fleet.fleet import Fleet
from emcm.kernel.clock import SECOND
from emcm.kernel.errors import InputError
from emcm.kernel.notation import format_endpoint, format_time, list_endpoints
from emcm.protocols.metering import LARGEST_IMAGE, TIMED, check_setting, writes
from emcm.protocols.pb import metering_pb2 as pb

_LARGEST_WRITE = 1 << 16
_CONTROL_PLANE = (None, "meterConfigReport", "endDeviceInfo", "setDataOrder", "handleError")


async def ask(
    fleet: Fleet, addresses: Sequence[int], request: pb.Request, timeout_us: int | None = None
) -> dict[int, RequestReply]:
    """Send a request or a command, and return each endpoint's reply. `timeout_us` is fleet time."""
    check_request(fleet, addresses, request)
    replies = await fleet.run(hub_of(fleet).requests.ask(addresses, request, timeout_us))
    await fleet.store.flush()
    return replies


def hub_of(fleet: Fleet) -> MeteringService:
    if (hub := fleet.controller.metering) is None:
        raise InputError("metering is off in this fleet", "put `metering: true` in the fleet file")
    return hub


def check_request(fleet: Fleet, addresses: Sequence[int], request: pb.Request) -> None:
    """Refuse what no endpoint should be sent."""
    hub_of(fleet)
    kind, now_s = request.WhichOneof("kind"), fleet.clock.now_us // SECOND
    if kind in _CONTROL_PLANE:
        raise InputError("the fleet does not know this request", "restart it with this version of emcm")
    _check_endpoints(fleet, addresses, writing=writes(request))
    if request.HasField("start") and kind not in TIMED:
        raise InputError("only a demand reset, a season change or a price signal has a start")
    if request.HasField("end") and request.end <= max(now_s, request.start):
        passed = "has passed" if request.end <= now_s else "is not after the start"
        raise InputError(f"the end {passed}", f"fleet time is {format_time(now_s * SECOND)}")
    if request.season.season > 3:
        raise InputError(f"there is no season {request.season.season}", "use 0 to 3")
    if kind == "loadProfile" and request.loadProfile.until <= request.loadProfile.after:
        raise InputError("the range is empty", "make it end after it starts")
    if kind == "tableWrite" and not 0 < len(request.tableWrite.data) <= _LARGEST_WRITE:
        raise InputError(f"a table write takes 1 to {_LARGEST_WRITE:,} bytes")
    if request.setting.name or request.setting.HasField("value"):
        check_setting(
            request.setting.name, request.setting.value if request.setting.HasField("value") else None
        )
    if kind == "firmware" and not 0 < len(request.firmware.image) <= LARGEST_IMAGE:
        raise InputError(f"an image has 1 to {LARGEST_IMAGE:,} bytes")
    if kind == "firmware" and not 0 < len(request.firmware.version) <= 32:
        raise InputError("a firmware version has 1 to 32 characters")


async def apply_order(fleet: Fleet, addresses: Sequence[int], order: pb.DataOrder | None) -> None:
    """None goes back to the fleet file's. An endpoint that is off the air gets it with its next boot."""
    _check_endpoints(fleet, addresses, writing=order is not None and order.demandReset != pb.NEVER)
    hub_of(fleet).boot.choose(addresses, order)
    await fleet.committed()


async def answer(fleet: Fleet, encoded: bytes) -> Any:
    try:
        call = pb.Call.FromString(encoded)
    except DecodeError:
        call = pb.Call()
    hub, addresses, kind = hub_of(fleet), fleet.resolve(call.to), call.WhichOneof("kind")
    if kind == "order":
        await apply_order(fleet, addresses, call.order if call.order.ByteSize() else None)
    elif kind == "pressButton":
        if absent := [address for address in addresses if fleet.radio.meter(address) is None]:
            raise InputError(f"this process emulates no meter for {list_endpoints(absent)}", "give --to")
        for address in addresses:
            fleet.radio.press_button(address)
        await fleet.committed()
    elif kind == "marry":
        _check_endpoints(fleet, addresses, writing=False)
        if call.marry.HasField("serial") and not call.marry.serial.strip():
            raise InputError(
                "the serial number is empty", "give one, or leave it out for the meter that is there"
            )
        for address in addresses:
            hub.boot.marry(address, call.marry.serial if call.marry.HasField("serial") else None)
        await fleet.committed()
    elif kind == "showOrder":
        return [_order_of(hub, address) for address in addresses]
    else:
        replies = await ask(fleet, addresses, call.request, call.timeoutUs or None)
        return [reply.plain(fleet.config.zone or UTC) for reply in replies.values()]
    return {"endpoints": len(addresses)}


def _check_endpoints(fleet: Fleet, addresses: Sequence[int], *, writing: bool) -> None:
    batches = fleet.specs
    if strangers := [address for address in addresses if address not in batches]:
        raise InputError(f"only ANSI endpoints take this, not {list_endpoints(strangers)}", "give --to")
    refused = [address for address in addresses if not batches[address].settings.allow_writes]
    if writing and refused:
        raise InputError(
            f"this would change the meter of {list_endpoints(refused)}",
            "set `allow_writes: true` for it in the fleet file, or leave it out with --to",
        )


def _order_of(hub: MeteringService, address: int) -> dict[str, Any]:
    record = hub.registry.record(address)
    found: dict[str, Any] = {"endpoint": format_endpoint(address), "authorised": record.HasField("orderId")}
    if record.HasField("orderId"):
        config, order = hub.registry.orders[record.orderId]
        found |= {"meter_serial": record.device.serial, "meter_type": config.report.meterType}
        found |= {"mode": config.report.mode} if config.report.mode else {}
        found |= {"order_id": record.orderId, "order": to_keys(order)}
        found["quantities"] = [scale.name for scale in config.registers]
    return found
