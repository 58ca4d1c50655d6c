"""The table of every call that the control socket takes.

A call is one field of `Call` in control.proto. The fields `metering`, `operate` and `rollout` hold the bytes
of a second `Call` from the proto file of that name, so their rows name the inner field too: "operate.group".

To add a call, give it a field, write its handler, and add its row to `ROUTES`. If it changes nothing, also
name it in `socket_client.READ_ONLY_CALLS`. `socket_client.call` can then make it.
"""

from collections.abc import Awaitable, Callable
from dataclasses import dataclass
from enum import Enum, auto
from typing import Any, NoReturn, TypeVar

from google.protobuf.message import DecodeError, Message

from emcm.controller.inventory import configs, groups
from emcm.fleet import imported_devices
from emcm.fleet.fleet import RunningFleet
from emcm.fleet.role import Role
from emcm.kernel.errors import InputError
from emcm.protocols.pb import control_pb2, metering_pb2, operate_pb2, rollout_pb2
from emcm.rollout.service import Rollouts
from emcm.runtime import commands, mdms_commands, metering_commands, peeking, rollout_commands
from emcm.runtime.commands import CallContext

M = TypeVar("M", bound=Message)

# Takes the call's message. It returns a value that goes back as JSON, or bytes that go back as they are.
Handler = Callable[[CallContext, Any], Awaitable[object]]


class Needs(Enum):
    """What a process must hold to take a call. A fleet in one process holds everything."""

    NOTHING = auto()
    CONTROLLER = auto()  # so a shard refuses it
    ENDPOINTS = auto()  # so the controller of shards refuses it


@dataclass(frozen=True, slots=True)
class CallRoute:
    """How one kind of call is answered."""

    handler: Handler
    needs: Needs
    # Whether it is cancelled when its client leaves. Any other runs to its end, so it is never half done.
    ends_with_client: bool = False

    def check_role(self, role: Role) -> None:
        """Raise InputError if a process in this role can't answer the call."""
        if self.needs is Needs.CONTROLLER and role.kind == "shard":
            raise InputError(f"this is {role}", "ask the controller, with its --state")
        if self.needs is Needs.ENDPOINTS and role.kind == "controller":
            fix = "ask the shard that `fleetctl endpoint list` names, with its --state"
            raise InputError("this is the controller, which has no endpoints of its own", fix)


def unknown_call_error() -> InputError:
    return InputError("the fleet does not know this command", "restart it with this version of emcm")


async def _refuse_unknown(_context: CallContext, _message: object) -> NoReturn:
    raise unknown_call_error()


def _on_fleet(handler: Callable[[RunningFleet, Any], Awaitable[object]]) -> Handler:
    """Adapt a handler that takes the fleet in place of the context."""
    return lambda context, message: handler(context.fleet, message)


def _on_rollouts(handler: Callable[[Rollouts, Any], Awaitable[object]]) -> Handler:
    """Adapt a handler that takes the fleet's rollouts in place of the context."""
    return lambda context, message: handler(context.rollouts, message)


ROUTES = {
    # The process
    "status": CallRoute(commands.report_status, Needs.NOTHING),
    "down": CallRoute(commands.stop_fleet, Needs.NOTHING),
    "advance": CallRoute(commands.advance_clock, Needs.NOTHING, ends_with_client=True),
    "g3": CallRoute(commands.report_g3, Needs.CONTROLLER),
    "operate.pulse": CallRoute(commands.report_pulse, Needs.CONTROLLER),
    # Campaigns
    "start": CallRoute(commands.start_campaign, Needs.CONTROLLER),
    "wait": CallRoute(commands.wait_for_campaign, Needs.CONTROLLER, ends_with_client=True),
    "cancel": CallRoute(commands.cancel_campaign, Needs.CONTROLLER),
    "resume": CallRoute(commands.resume_campaign, Needs.CONTROLLER),
    "retry": CallRoute(commands.retry_campaign, Needs.CONTROLLER),
    # Audits and rollouts
    "rollout.start": CallRoute(_on_rollouts(rollout_commands.steer), Needs.CONTROLLER),
    "rollout.resume": CallRoute(_on_rollouts(rollout_commands.steer), Needs.CONTROLLER),
    "rollout.abort": CallRoute(_on_rollouts(rollout_commands.steer), Needs.CONTROLLER),
    "rollout.check": CallRoute(_on_rollouts(rollout_commands.steer), Needs.CONTROLLER),
    "rollout.find": CallRoute(_on_rollouts(rollout_commands.steer), Needs.CONTROLLER),
    "rollout.wait": CallRoute(_on_rollouts(rollout_commands.wait), Needs.CONTROLLER, ends_with_client=True),
    # Endpoints
    "endpoints": CallRoute(commands.list_endpoints, Needs.NOTHING),
    "show": CallRoute(commands.show_endpoint, Needs.ENDPOINTS),
    "unlock": CallRoute(commands.unlock_endpoints, Needs.ENDPOINTS),
    "upload": CallRoute(commands.upload_request, Needs.ENDPOINTS),
    "download": CallRoute(commands.download_buffer, Needs.ENDPOINTS),
    "trace": CallRoute(commands.read_trace, Needs.ENDPOINTS),
    "peek": CallRoute(_on_fleet(peeking.peek), Needs.ENDPOINTS),
    # Faults
    "fault": CallRoute(commands.inject_fault, Needs.ENDPOINTS),
    "faults_fired": CallRoute(commands.count_faults, Needs.ENDPOINTS),
    "commit_strikes": CallRoute(commands.commit_strikes, Needs.NOTHING),
    # Metering
    "metering.request": CallRoute(_on_fleet(metering_commands.send_request), Needs.CONTROLLER),
    "metering.order": CallRoute(_on_fleet(metering_commands.set_order), Needs.CONTROLLER),
    "metering.showOrder": CallRoute(_on_fleet(metering_commands.show_order), Needs.CONTROLLER),
    "metering.pressButton": CallRoute(_on_fleet(metering_commands.press_button), Needs.CONTROLLER),
    "metering.marry": CallRoute(_on_fleet(metering_commands.marry), Needs.CONTROLLER),
    # The outbox for an MDMS
    "mdms_drop": CallRoute(mdms_commands.drop_messages, Needs.CONTROLLER),
    "mdms_replay": CallRoute(mdms_commands.replay_to_mdms, Needs.CONTROLLER),
    # The inventory
    "operate.marriages": CallRoute(_on_fleet(imported_devices.import_marriages), Needs.CONTROLLER),
    "operate.group": CallRoute(_on_fleet(groups.import_group), Needs.CONTROLLER),
    "operate.remove_group": CallRoute(_on_fleet(groups.remove_group), Needs.CONTROLLER),
    "operate.config": CallRoute(_on_fleet(configs.import_config), Needs.CONTROLLER),
    "operate.remove_config": CallRoute(_on_fleet(configs.remove_config), Needs.CONTROLLER),
    "operate.assign": CallRoute(_on_fleet(configs.assign_config), Needs.CONTROLLER),
}


def find_route(call: control_pb2.Call) -> tuple[CallRoute, object]:
    """Return the row for a call that has one of its fields set, and the message to give its handler."""
    field = str(call.WhichOneof("command"))
    if field == "metering":
        metering = _decode_inner(metering_pb2.Call, call.metering)
        # A kind that we don't know is taken for an empty request, which its handler refuses.
        kind = metering.WhichOneof("kind") or "request"
        # The handler gets the whole message, as the targets and the timeout are outside the kind.
        return ROUTES[f"metering.{kind}"], metering
    if field == "operate":
        operate = _decode_inner(operate_pb2.Call, call.operate)
        operation = operate.WhichOneof("kind")
        if operation is None:
            return CallRoute(_refuse_unknown, Needs.CONTROLLER), operate
        return ROUTES[f"operate.{operation}"], getattr(operate, operation)
    if field == "rollout":
        rollout = _decode_inner(rollout_pb2.Call, call.rollout)
        unknown = CallRoute(_refuse_unknown, Needs.CONTROLLER)
        return ROUTES.get(f"rollout.{rollout.WhichOneof('kind')}", unknown), rollout
    return ROUTES[field], getattr(call, field)


def _decode_inner(message_type: type[M], encoded: bytes) -> M:
    """Decode an inner call. Bytes that are no message give an empty one, which is refused as unknown."""
    try:
        return message_type.FromString(encoded)
    except DecodeError:
        return message_type()
