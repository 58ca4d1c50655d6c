"""Meter flags and relay states: sent at boot, and when they change."""

from collections.abc import Sequence
from functools import partial

from emcm.client.flags import FlagFamily, flag_families, flag_names, named_flags
from emcm.client.status import read_status, to_flags
from emcm.endpoint.feature import Feature, RequestHandler, WithMeter
from emcm.endpoint.metering.meter_session import MeterSession, ProcedureRefusedError
from emcm.kernel.errors import InputError
from emcm.protocols.c1219.ids import procedure_name
from emcm.protocols.metering import BILLING
from emcm.protocols.pb import metering_pb2 as pb
from emcm.protocols.quantities import pick

# How often the meter is read while a command's outcome is unknown, whatever the data order says.
_PERIOD_IN_DOUBT_S = 300


class FlagReports(Feature):
    """Polls the flags and relays, and reads or clears the flags on request."""

    __slots__ = ()

    def handlers(self) -> dict[str, RequestHandler]:
        return {
            "flagsRead": WithMeter(_read_flags),
            "flagsClear": WithMeter(self._clear, confirm=self._confirm_clear),
        }

    def next_due_s(self, after_s: int) -> int:
        poll_s = self.next_poll_s(self.metering.order.flagPeriod, after_s)
        if self.metering.is_status_in_doubt:
            return min(poll_s, self.next_poll_s(_PERIOD_IN_DOUBT_S, after_s))
        return poll_s

    async def run_scheduled(self, session: MeterSession) -> None:
        status = await read_status(session.tables, session.meter, self.metering.reported_status or ())
        raw = tuple(status.values())
        if raw != self.metering.reported_status:
            flags = to_flags(session.meter, status, self.metering.setting("closed_level"))
            flags.time = session.now_s
            session.after_end.append(partial(self._send, flags, raw))

    async def add_to_boot_indication(self, indication: pb.BootInd, session: MeterSession | None) -> None:
        if session is not None:
            indication.flags.CopyFrom(await session.read_flags())

    async def _clear(self, request: pb.Request, session: MeterSession) -> pb.Answer:
        """Run the procedures that cover the named flags, or with no names, each that clears any flags."""
        meter = session.meter
        names = request.flagsClear.names
        before = await session.read_flags() if names else pb.Flags()
        families = flag_families(meter, before)
        chosen = _choose_families(families, names)
        done, reason = await _run_procedures(session, chosen)
        after = await self._read_and_report(session)

        answer = pb.Answer(status=pb.FAILED if reason else pb.OK, reason=reason, flags=after)
        if names:
            others = {name for family in done for name in family.bits}.difference(names)
            gone = set(flag_names(before)).difference(flag_names(after))
            answer.alsoCovered.CopyFrom(named_flags(meter, families, others))
            answer.alsoCleared.CopyFrom(named_flags(meter, families, others & gone))
        if not reason and (lasting := [name for name in flag_names(after) if name in names]):
            answer.reason = f"still set, so the cause may last: {' '.join(lasting)}"
        return answer

    async def _confirm_clear(self, request: pb.Request, session: MeterSession) -> pb.Answer:
        """Answer OK if none of the flags that were to be cleared is set, and otherwise UNKNOWN."""
        flags = await self._read_and_report(session)
        names = request.flagsClear.names
        if any(name in names or not names for name in flag_names(flags)):
            # A flag whose cause lasts is set again at once, so this does not show that none was cleared.
            return pb.Answer(status=pb.UNKNOWN, reason="it may have run, but flags are set", flags=flags)
        reason = "the session was cut short, so it is not known which other flags went" if names else ""
        return pb.Answer(reason=reason, flags=flags)

    async def _read_and_report(self, session: MeterSession) -> pb.Flags:
        """Read the flags for an answer, and send a fresh indication of them too, changed or not."""
        flags = await session.read_flags()
        session.after_end.append(partial(self._send, flags, None))
        return flags

    def _send(self, flags: pb.Flags, status: tuple[bytes, ...] | None) -> None:
        if self.metering.reports.send_once(BILLING, pb.Report(flags=flags), self._on_sent):
            self.metering.reported_status = status

    def _on_sent(self, delivered: bool) -> None:
        if delivered:
            self.metering.is_status_in_doubt = False
        else:
            self.metering.reported_status = None


async def _read_flags(request: pb.Request, session: MeterSession) -> pb.Answer:
    return pb.Answer(flags=await session.read_flags())


def _choose_families(families: list[FlagFamily], names: Sequence[str]) -> list[FlagFamily]:
    """Return the families that have any of `names`, or with none, all that can be cleared.

    Raises InputError for a flag that the meter does not have, or can't clear.
    """
    clearable = [family for family in families if family.procedure is not None]
    if not clearable:
        raise InputError("this meter has no procedure that clears its flags")
    if not names:
        return clearable
    # This refuses a name that the meter does not have.
    pick(names, [name for family in families for name in family.bits], "flag")
    for name in names:
        if not any(name in family.bits for family in clearable):
            raise InputError(f"this meter has no procedure that clears {name}")
    return [family for family in clearable if family.mask(names)]


async def _run_procedures(session: MeterSession, families: list[FlagFamily]) -> tuple[list[FlagFamily], str]:
    """Clear each family until the meter refuses one. Return those that were cleared, and any refusal."""
    procedures = [family.procedure for family in families if family.procedure is not None]
    for count, procedure in enumerate(procedures):
        try:
            await session.call(procedure)
        except ProcedureRefusedError as error:
            done = " and ".join(map(procedure_name, procedures[:count]))
            return families[:count], f"{done} cleared some flags, but {error}" if done else str(error)
    return families, ""
