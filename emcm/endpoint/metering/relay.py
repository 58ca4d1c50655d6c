"""Relay commands. None waits on disk for its time, and none reaches the meter after its deadline."""

from emcm.client.meter_config import MeterConfig
from emcm.client.status import control_points
from emcm.endpoint.feature import Feature, RequestHandler, WithMeter
from emcm.endpoint.metering.meter_session import MeterSession
from emcm.kernel.clock import SECOND
from emcm.kernel.errors import InputError
from emcm.protocols.c1219.declarations import PARAMETERS
from emcm.protocols.pb import metering_pb2 as pb

# The standard procedure that sets a control point to a level, in per cent.
_LOAD_CONTROL = 21
_FULL_LEVEL = 100
# A switch may move some seconds after its meter has taken the command.
_MOVE_PATIENCE_S = 10


class RelayCommands(Feature):
    """Reads, connects, disconnects or arms one of the meter's control points."""

    __slots__ = ()

    def handlers(self) -> dict[str, RequestHandler]:
        return {"relay": WithMeter(self._serve, confirm=self._confirm)}

    async def _serve(self, request: pb.Request, session: MeterSession) -> pb.Answer:
        """Send the command. The answer is OK only if the meter then shows the relay as it was asked to be."""
        point = request.relay.relay
        action = request.relay.action
        points = _require_point(session.meter, point)
        if action == pb.RelayReq.STATE:
            return pb.Answer(flags=await session.read_flags(points))
        if not request.HasField("end"):
            raise InputError("a relay command needs a deadline")
        if action == pb.RelayReq.ARM:
            await self._arm(session, point)
        else:
            await self._switch(session, point, connect=action == pb.RelayReq.CONNECT)
        answer = await _read_outcome(session, request.relay, points)
        if answer.status == pb.FAILED:
            answer.reason = f"the meter took the command, but {answer.reason}"
        return answer

    async def _confirm(self, request: pb.Request, session: MeterSession) -> pb.Answer:
        """Read what came of a command that was cut short."""
        points = _require_point(session.meter, request.relay.relay)
        # Asked first, so that a procedure which ends meanwhile is not taken for one that failed.
        is_running = await session.is_procedure_running()
        answer = await _read_outcome(session, request.relay, points)
        if answer.status == pb.FAILED and is_running:
            answer.status = pb.UNKNOWN
            answer.reason = f"it may yet run: the meter is still working on it, and {answer.reason}"
        return answer

    async def _arm(self, session: MeterSession, point: int) -> None:
        """Let the customer close the relay with the meter's button."""
        dialect = session.meter.dialect
        is_relay = dialect.relays is None or point < dialect.relays
        if dialect.arm is None or not is_relay:
            raise InputError(f"this meter can't arm relay {point}")
        await session.call(dialect.arm, bytes((point,)))

    async def _switch(self, session: MeterSession, point: int, *, connect: bool) -> None:
        if _LOAD_CONTROL not in session.meter.config.procedures:
            raise InputError("this meter has no SP21 to move a relay with")
        closed = self.metering.setting("closed_level")
        level = closed if connect else _FULL_LEVEL - closed
        shape = session.meter.layouts.procedure(_LOAD_CONTROL, PARAMETERS)
        await session.call(_LOAD_CONTROL, shape.encode({"NEW_LEVEL": level, "CONTROL_POINTS": [point]}))


def _require_point(meter: MeterConfig, point: int) -> int:
    """Refuse a control point that no command may switch, and return how many there are that one may."""
    points = control_points(meter)
    if meter.dialect.switchable is not None:
        points = min(points, meter.dialect.switchable)
    if point >= points:
        raise InputError(f"this meter has no relay {point}" if points else "this meter has no relay")
    return points


async def _read_outcome(session: MeterSession, asked: pb.RelayReq, points: int) -> pb.Answer:
    """Answer OK if the relay is as it was asked to be, or soon gets there, and otherwise FAILED."""
    flags = await session.read_flags(points)
    for _ in range(_MOVE_PATIENCE_S):
        if _is_as_asked(flags.relays[asked.relay], asked.action):
            break
        await session.tables.session.pause(SECOND)
        flags = await session.read_flags(points)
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
