"""The calls on audits and rollouts. A live fleet takes them over its socket, and `-f` makes them directly."""

import asyncio
from contextlib import suppress
from typing import TYPE_CHECKING, TypedDict

from emcm.kernel.clock import MILLISECOND, SECOND
from emcm.kernel.errors import InputError
from emcm.protocols.pb import rollout_pb2 as pb

if TYPE_CHECKING:
    from emcm.rollout.run_context import Progress
    from emcm.rollout.service import Rollouts


class Accepted(TypedDict):
    """The audit or the rollout that a call was about."""

    id: int  # for the call `wait`
    number: int  # as users know it
    kind: str
    state: str


async def steer(rollouts: "Rollouts", call: pb.Call) -> Accepted:
    """Carry out any call but `wait`."""
    from emcm.rollout.request import Request

    match call.WhichOneof("kind"):
        case "start":
            rollout = await rollouts.start(Request.from_json(call.start))
        case "resume":
            rollout = await rollouts.resume(call.resume)
        case "abort":
            rollout = await rollouts.abort(call.abort)
        case "check":
            rollout = await rollouts.check(call.check.rollout, every_meter=call.check.every_meter)
        case "find":
            rollout = await rollouts.find(call.find.number, is_audit=call.find.is_audit)
        case _:
            raise InputError("the fleet does not know this command", "restart it with this version of emcm")
    return {"id": rollout.id, "number": rollout.number, "kind": str(rollout.kind), "state": rollout.state}


async def wait(rollouts: "Rollouts", call: pb.Call) -> "Progress | None":
    """Wait until it stops or the call's timeout passes. Return what it is doing, if anything."""
    timeout_s = max(call.wait.timeout_us, MILLISECOND) / SECOND
    with suppress(TimeoutError):
        await asyncio.wait_for(rollouts.wait(call.wait.id), timeout_s)
    return rollouts.progress(call.wait.id)
