"""Relay commands. None waits on disk for its time, and none reaches the meter after its deadline."""

from emcm.client.meter_config import MeterConfig
from emcm.client.status import control_points
from emcm.endpoint.metering.duty import Duty
from emcm.endpoint.metering.meter_session import MeterSession
from emcm.kernel.clock import SECOND
from emcm.kernel.errors import InputError
from emcm.protocols.c1219.declarations import PARAMETERS
from emcm.protocols.pb import metering_pb2 as pb

_LOAD_CONTROL = 21
_FULL = 100
# A switch may move some seconds after its meter has taken the command.
_MOVE_PATIENCE_S = 10


class RelayCommands(Duty):
    __slots__ = ()

    takes = ("relay",)

    async def serve(self, request: pb.Request, visit: MeterSession) -> pb.Answer:
        point, action = request.relay.relay, request.relay.action
        points = _require_point(visit.survey, point)
        if action == pb.RelayReq.STATE:
            return pb.Answer(flags=await visit.flags(points))
        if not request.HasField("end"):
            raise InputError("a relay command needs a deadline")
        if action == pb.RelayReq.ARM:
            await self._arm(visit, point)
        else:
            await self._switch(visit, point, connect=action == pb.RelayReq.CONNECT)
        answer = await _read_outcome(visit, request.relay, points)
        if answer.status == pb.FAILED:
            answer.reason = f"the meter took the command, but {answer.reason}"
        return answer

    async def confirm(self, request: pb.Request, visit: MeterSession) -> pb.Answer:
        points = _require_point(visit.survey, request.relay.relay)
        # Asked first, so that a procedure which ends meanwhile is not taken for one that failed.
        is_running = await visit.is_procedure_running()
        answer = await _read_outcome(visit, request.relay, points)
        if answer.status == pb.FAILED and is_running:
            answer.status = pb.UNKNOWN
            answer.reason = f"it may yet run: the meter is still working on it, and {answer.reason}"
        return answer

    async def _arm(self, visit: MeterSession, point: int) -> None:
        dialect = visit.survey.dialect
        is_relay = dialect.relays is None or point < dialect.relays
        if dialect.arm is None or not is_relay:
            raise InputError(f"this meter can't arm relay {point}")
        await visit.call(dialect.arm, bytes((point,)))

    async def _switch(self, visit: MeterSession, point: int, *, connect: bool) -> None:
        if _LOAD_CONTROL not in visit.survey.config.procedures:
            raise InputError("this meter has no SP21 to move a relay with")
        closed = self.kit.setting("closed_level")
        level = closed if connect else _FULL - closed
        shape = visit.survey.layouts.procedure(_LOAD_CONTROL, PARAMETERS)
        await visit.call(_LOAD_CONTROL, shape.encode({"NEW_LEVEL": level, "CONTROL_POINTS": [point]}))


def _require_point(survey: MeterConfig, point: int) -> int:
    """Refuse a control point that no command may switch, and return how many there are that one may."""
    points = control_points(survey)
    if survey.dialect.switchable is not None:
        points = min(points, survey.dialect.switchable)
    if point >= points:
        raise InputError(f"this meter has no relay {point}" if points else "this meter has no relay")
    return points


async def _read_outcome(visit: MeterSession, asked: pb.RelayReq, points: int) -> pb.Answer:
    """OK if the relay is as it was asked to be, or soon gets there. Otherwise FAILED."""
    flags = await visit.flags(points)
    for _ in range(_MOVE_PATIENCE_S):
        if _is_as_asked(flags.relays[asked.relay], asked.action):
            break
        await visit.tables.session.pause(SECOND)
        flags = await visit.flags(points)
    relay = flags.relays[asked.relay]
    values = {"relay": asked.relay, "open": int(relay.open), "armed": int(relay.armed)}
    if _is_as_asked(relay, asked.action):
        return pb.Answer(flags=flags, values=values)
    reason = "the relay is not armed" if asked.action == pb.RelayReq.ARM else "the relay has not moved"
    return pb.Answer(status=pb.FAILED, reason=reason, flags=flags, values=values)


def _is_as_asked(relay: pb.Relay, action: "pb.RelayReq.Action") -> bool:
    if action == pb.RelayReq.ARM:
        # A closed relay has no need of the button.
        return relay.armed or not relay.open
    return relay.open == (action == pb.RelayReq.DISCONNECT)
