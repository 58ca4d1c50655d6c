"""Relay commands. None is stored, and none reaches the meter after its deadline."""

from emcm.access.readout.status import control_points
from emcm.endpoint.metering.duty import Duty
from emcm.endpoint.metering.visit import Visit
from emcm.kernel.errors import InputError
from emcm.protocols.c1219.declarations import PARAMETERS
from emcm.protocols.pb import metering_pb2 as pb

_LOAD_CONTROL = 21
_FULL = 100


class Relay(Duty):
    __slots__ = ()

    takes = ("relay",)

    async def serve(self, request: pb.Request, visit: Visit) -> pb.Answer:
        survey, point, action = visit.survey, request.relay.relay, request.relay.action
        dialect, points = survey.dialect, control_points(survey)
        points = points if dialect.switchable is None else min(points, dialect.switchable)
        if point >= points:
            raise InputError(f"this meter has no relay {point}" if points else "this meter has no relay")
        if action != pb.RelayReq.STATE and not request.HasField("end"):
            raise InputError("a relay command needs a deadline")
        if action == pb.RelayReq.ARM:
            if dialect.arm is None or point >= (dialect.relays or points):
                raise InputError(f"this meter can't arm relay {point}")
            await visit.call(dialect.arm, bytes((point,)))
        elif action != pb.RelayReq.STATE:
            if _LOAD_CONTROL not in survey.config.procedures:
                raise InputError("this meter has no SP21 to move a relay with")
            closed = self.kit.setting("closed_level")
            level = closed if action == pb.RelayReq.CONNECT else _FULL - closed
            shape = survey.layouts.procedure(_LOAD_CONTROL, PARAMETERS)
            await visit.call(_LOAD_CONTROL, shape.encode({"NEW_LEVEL": level, "CONTROL_POINTS": [point]}))
        answer = pb.Answer(flags=await visit.flags(points))
        if action != pb.RelayReq.STATE:
            relay = answer.flags.relays[point]
            answer.values.update(relay=point, open=int(relay.open), armed=int(relay.armed))
            if action != pb.RelayReq.ARM and relay.open != (action == pb.RelayReq.DISCONNECT):
                answer.status, answer.reason = (
                    pb.FAILED,
                    "the meter took the command, but the relay has not moved",
                )
        return answer
