"""Meter flags and relay states: sent at boot, and when they change."""

from functools import partial

from emcm.client.status import read_status, to_flags
from emcm.endpoint.metering.duty import Duty
from emcm.endpoint.metering.meter_session import MeterSession, ProcedureRefusedError
from emcm.kernel.errors import InputError
from emcm.protocols.c1219.ids import procedure_name
from emcm.protocols.metering import BILLING
from emcm.protocols.pb import metering_pb2 as pb

_CLEAR_STANDARD, _CLEAR_MANUFACTURER = 7, 8
# How often the meter is read while a command's outcome is unknown, whatever the data order says.
_PERIOD_IN_DOUBT_S = 300


class FlagReports(Duty):
    __slots__ = ()

    takes = ("flagsRead", "flagsClear")

    def next_s(self, after_s: int) -> int:
        poll_s = self.kit.next_poll_s(self.kit.order.flagPeriod, after_s)
        if self.kit.status_in_doubt:
            return min(poll_s, self.kit.next_poll_s(_PERIOD_IN_DOUBT_S, after_s))
        return poll_s

    async def work(self, visit: MeterSession) -> None:
        status = await read_status(visit.tables, visit.survey)
        if b"".join(status.values()) != self.kit.status:
            flags = to_flags(visit.survey, status, self.kit.setting("closed_level"))
            flags.time = visit.now_s
            visit.later.append(partial(self._send, flags, b"".join(status.values())))

    async def describe(self, boot: pb.BootInd, visit: MeterSession | None) -> None:
        if visit is not None:
            boot.flags.CopyFrom(await visit.flags())

    async def serve(self, request: pb.Request, visit: MeterSession) -> pb.Answer:
        if request.WhichOneof("kind") == "flagsClear":
            return await _clear(visit)
        return pb.Answer(flags=await visit.flags())

    async def confirm(self, request: pb.Request, visit: MeterSession) -> pb.Answer:
        flags = await visit.flags()
        if flags.standard or flags.manufacturer or flags.extra:
            # A flag whose cause lasts is set again at once, so this does not show that none was cleared.
            return pb.Answer(status=pb.UNKNOWN, reason="it may have run, but flags are set", flags=flags)
        return pb.Answer(flags=flags)

    def _send(self, flags: pb.Flags, status: bytes) -> None:
        if self.kit.post.send(BILLING, pb.Report(flags=flags), self._on_sent):
            self.kit.status = status

    def _on_sent(self, delivered: bool) -> None:
        if delivered:
            self.kit.status_in_doubt = False
        else:
            self.kit.status = None


async def _clear(visit: MeterSession) -> pb.Answer:
    """Run each of the meter's procedures that clear flags."""
    survey = visit.survey
    known = (_CLEAR_STANDARD, _CLEAR_MANUFACTURER, survey.dialect.clear_flags)
    clearing = [each for each in known if each is not None and each in survey.config.procedures]
    if not clearing:
        raise InputError("this meter has no procedure that clears its flags")
    done: list[str] = []
    for procedure in clearing:
        try:
            await visit.call(procedure)
        except ProcedureRefusedError as error:
            reason = f"{' and '.join(done)} cleared some flags, but {error}" if done else str(error)
            return pb.Answer(status=pb.FAILED, reason=reason, flags=await visit.flags())
        done.append(procedure_name(procedure))
    return pb.Answer(flags=await visit.flags())
