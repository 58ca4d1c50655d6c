"""Meter flags and relay states: sent at boot, and when they change."""

from functools import partial

from emcm.client.status import read_status, to_flags
from emcm.endpoint.feature import Feature, RequestHandler, WithMeter
from emcm.endpoint.metering.meter_session import MeterSession, ProcedureRefusedError
from emcm.kernel.errors import InputError
from emcm.protocols.c1219.ids import procedure_name
from emcm.protocols.metering import BILLING
from emcm.protocols.pb import metering_pb2 as pb

# The standard procedures that clear flags.
_CLEAR_STANDARD = 7
_CLEAR_MANUFACTURER = 8
# How often the meter is read while a command's outcome is unknown, whatever the data order says.
_PERIOD_IN_DOUBT_S = 300


class FlagReports(Feature):
    """Polls the flags and relays, and reads or clears the flags on request."""

    __slots__ = ()

    def handlers(self) -> dict[str, RequestHandler]:
        return {
            "flagsRead": WithMeter(_read_flags),
            "flagsClear": WithMeter(_clear_flags, confirm=_confirm_clear),
        }

    def next_due_s(self, after_s: int) -> int:
        poll_s = self.next_poll_s(self.metering.order.flagPeriod, after_s)
        if self.metering.is_status_in_doubt:
            return min(poll_s, self.next_poll_s(_PERIOD_IN_DOUBT_S, after_s))
        return poll_s

    async def run_scheduled(self, session: MeterSession) -> None:
        status = await read_status(session.tables, session.meter)
        raw = b"".join(status.values())
        if raw != self.metering.reported_status:
            flags = to_flags(session.meter, status, self.metering.setting("closed_level"))
            flags.time = session.now_s
            session.after_end.append(partial(self._send, flags, raw))

    async def add_to_boot_indication(self, indication: pb.BootInd, session: MeterSession | None) -> None:
        if session is not None:
            indication.flags.CopyFrom(await session.read_flags())

    def _send(self, flags: pb.Flags, status: bytes) -> None:
        if self.metering.reports.send_once(BILLING, pb.Report(flags=flags), self._on_sent):
            self.metering.reported_status = status

    def _on_sent(self, delivered: bool) -> None:
        if delivered:
            self.metering.is_status_in_doubt = False
        else:
            self.metering.reported_status = None


async def _read_flags(request: pb.Request, session: MeterSession) -> pb.Answer:
    return pb.Answer(flags=await session.read_flags())


async def _clear_flags(request: pb.Request, session: MeterSession) -> pb.Answer:
    """Run each of the meter's procedures that clear flags."""
    meter = session.meter
    known = (_CLEAR_STANDARD, _CLEAR_MANUFACTURER, meter.dialect.clear_flags)
    clearing = [each for each in known if each is not None and each in meter.config.procedures]
    if not clearing:
        raise InputError("this meter has no procedure that clears its flags")
    done: list[str] = []
    for procedure in clearing:
        try:
            await session.call(procedure)
        except ProcedureRefusedError as error:
            reason = f"{' and '.join(done)} cleared some flags, but {error}" if done else str(error)
            return pb.Answer(status=pb.FAILED, reason=reason, flags=await session.read_flags())
        done.append(procedure_name(procedure))
    return pb.Answer(flags=await session.read_flags())


async def _confirm_clear(request: pb.Request, session: MeterSession) -> pb.Answer:
    """Answer OK if no flag is set, and otherwise UNKNOWN."""
    flags = await session.read_flags()
    if flags.standard or flags.manufacturer or flags.extra:
        # A flag whose cause lasts is set again at once, so this does not show that none was cleared.
        return pb.Answer(status=pb.UNKNOWN, reason="it may have run, but flags are set", flags=flags)
    return pb.Answer(flags=flags)
