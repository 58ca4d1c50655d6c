"""Meter flags and relay states: sent at boot, and when they change."""

from functools import partial

from emcm.access.readout.status import read_status, to_flags
from emcm.endpoint.metering.duty import Duty
from emcm.endpoint.metering.visit import Visit
from emcm.kernel.errors import InputError
from emcm.protocols.metering import BILLING
from emcm.protocols.pb import metering_pb2 as pb

_CLEAR_STANDARD, _CLEAR_MANUFACTURER = 7, 8


class Flags(Duty):
    __slots__ = ()

    takes = ("flagsRead", "flagsClear")

    def next_s(self, after_s: int) -> int:
        return self.kit.next_poll_s(self.kit.order.flagPeriod, after_s)

    async def work(self, visit: Visit) -> None:
        status = await read_status(visit.tables, visit.survey)
        if b"".join(status.values()) != self.kit.status:
            flags = to_flags(visit.survey, status, self.kit.setting("closed_level"))
            flags.time = visit.now_s
            visit.later.append(partial(self._send, flags, b"".join(status.values())))

    async def describe(self, boot: pb.BootInd, visit: Visit | None) -> None:
        if visit is not None:
            boot.flags.CopyFrom(await visit.flags())

    async def serve(self, request: pb.Request, visit: Visit) -> pb.Answer:
        if request.WhichOneof("kind") == "flagsClear":
            survey = visit.survey
            known = (_CLEAR_STANDARD, _CLEAR_MANUFACTURER, survey.dialect.clear_flags)
            if not (
                clearing := [each for each in known if each is not None and each in survey.config.procedures]
            ):
                raise InputError("this meter has no procedure that clears its flags")
            for procedure in clearing:
                await visit.call(procedure)
        return pb.Answer(flags=await visit.flags())

    def _send(self, flags: pb.Flags, status: bytes) -> None:
        if self.kit.post.send(BILLING, pb.Report(flags=flags)):
            self.kit.status = status
