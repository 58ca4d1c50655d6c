"""The operate calls of the control socket."""

from collections.abc import Awaitable, Callable
from typing import Any

from google.protobuf.message import DecodeError

from emcm.controller.inventory import configs, groups
from emcm.fleet import imported_devices
from emcm.fleet.fleet import Fleet
from emcm.kernel.errors import InputError
from emcm.protocols.pb import operate_pb2 as pb


async def _pulse(fleet: Fleet, _: bool) -> dict[str, Any]:
    radio = [
        {
            direction: sum(size for _, size in channel.counts.values())
            for direction, channel in (("down", cell.access_point.down), ("up", cell.access_point.up))
        }
        for cell in fleet.radio.cells
    ]
    return {**fleet.status(), "now_us": fleet.clock.now_us, "radio_bytes": radio}


_ANSWERS: dict[str, Callable[[Fleet, Any], Awaitable[Any]]] = {
    "marriages": imported_devices.import_marriages,
    "group": groups.import_group,
    "remove_group": groups.remove_group,
    "config": configs.import_config,
    "remove_config": configs.remove_config,
    "assign": configs.assign_config,
    "pulse": _pulse,
}


async def answer(fleet: Fleet, encoded: bytes) -> Any:
    try:
        call = pb.Call.FromString(encoded)
    except DecodeError:
        call = pb.Call()
    if (kind := call.WhichOneof("kind")) is None:
        raise InputError("the fleet does not know this command", "restart it with this version of emcm")
    return await _ANSWERS[kind](fleet, getattr(call, kind))
