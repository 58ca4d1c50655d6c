"""Gives the metering features their requests, and their turns with the meter."""

from collections.abc import Awaitable, Callable
from functools import partial

from google.protobuf.message import DecodeError

from emcm.access.errors import MeterError, PasswordError, TooLargeError
from emcm.access.readout.polling import PolledTables, TooLateError
from emcm.access.readout.survey import read_programming, take_survey
from emcm.access.session import Session
from emcm.access.settings import Settings
from emcm.endpoint.feature import Feature, Parts
from emcm.endpoint.metering.billing import Billing, FastBilling
from emcm.endpoint.metering.boot import Boot
from emcm.endpoint.metering.demand_reset import DemandReset
from emcm.endpoint.metering.duty import Duty
from emcm.endpoint.metering.firmware import Firmware
from emcm.endpoint.metering.flags import Flags
from emcm.endpoint.metering.housekeeping import Housekeeping
from emcm.endpoint.metering.kit import NEVER, Awakening, Kit
from emcm.endpoint.metering.load_profile import LoadProfile
from emcm.endpoint.metering.outage import Outage
from emcm.endpoint.metering.quality import Metrics, QualityEvents
from emcm.endpoint.metering.rates import PriceSignal, Season
from emcm.endpoint.metering.relay import Relay
from emcm.endpoint.metering.time_sync import TimeSync
from emcm.endpoint.metering.visit import Visit
from emcm.endpoint.stored import Stored
from emcm.kernel.clock import SECOND, Timer
from emcm.kernel.errors import EmcmError, InputError
from emcm.links.line import Line
from emcm.protocols import ota
from emcm.protocols.c1219.config import LayoutError
from emcm.protocols.metering import (
    ANSWERS,
    COMMANDS,
    EVENTS,
    FIRST_DATAGRAM,
    REQUEST,
    Datagram,
    decode_datagram,
    encode_datagram,
    writes,
)
from emcm.protocols.pb import metering_pb2 as pb

# In the order of their turns: reads come before what would change them.
DUTIES: tuple[type[Duty], ...] = (
    Billing,
    FastBilling,
    LoadProfile,
    Metrics,
    QualityEvents,
    DemandReset,
    Season,
    PriceSignal,
    Relay,
    Flags,
    TimeSync,
    Housekeeping,
    Firmware,
    Outage,
)
_TAKERS = {kind: index for index, duty in enumerate(DUTIES) for kind in duty.takes}
# Those that spoil one duty's turn, and not the session.
_SETBACKS = (MeterError, LayoutError, TooLargeError, InputError)
_MOST_WAITING = 16
_LONGEST_CAUSE = 200


class Metering(Feature):
    __slots__ = ("_boot", "_duties", "_locked_out", "_queued", "_timer", "_unread", "_waiting", "kit")

    def __init__(self, parts: Parts, settings: Settings, stored: Stored, awakening: Awakening) -> None:
        self.kit = kit = Kit(parts, settings, stored, awakening.board, self._set_timer)
        self._duties = [duty(kit) for duty in DUTIES]
        self._boot = Boot(kit, awakening, self._on_settled)
        self._timer: Timer | None = None
        self._waiting: list[pb.Request] = []
        self._queued = self._unread = False
        self._locked_out = ""
        for duty in self._duties:
            duty.start(awakening)
        self._on_settled()

    @property
    def outage(self) -> Outage:
        duty = self._duties[-1]
        assert isinstance(duty, Outage)
        return duty

    def halt(self) -> None:
        self.kit.parts.site.clock.cancel(self._timer)
        self._boot.halt()
        for duty in self._duties:
            duty.halt()

    def on_room(self) -> None:
        self.kit.post.pump()
        if self._unread and not self.kit.post.holds(ANSWERS):
            self._unread = False
            self.kit.parts.station.resume(COMMANDS)

    def on_sync(self) -> None:
        self._unread = False
        if self._boot.begin():
            self._submit(self._announce)
        self.kit.post.pump()

    def receive(self, raw: bytes) -> None:
        """The radio node answers a ping by itself."""
        station = self.kit.parts.station
        if raw[0] < FIRST_DATAGRAM:
            station.receive(raw)
        elif (datagram := decode_datagram(raw)) and datagram[0] == Datagram.PING:
            station.air.transmit((station.address,), (encode_datagram(Datagram.PONG, datagram[1]),), None)

    def on_message(self, stream: int, message: bytes) -> bool:
        kit = self.kit
        if stream == COMMANDS and kit.post.holds(ANSWERS):
            self._unread = True
            return False
        try:
            opcode, payload = ota.unseal(message)
            request = pb.Request.FromString(payload) if opcode == REQUEST else pb.Request()
        except (ota.IntegrityError, DecodeError) as error:
            kit.tell("bad_message", f"stream {stream}: {error}")
            return True
        kind = request.WhichOneof("kind")
        if kind in Boot.takes:
            self._boot.take(request)
        elif kind not in _TAKERS:
            kit.answer(
                request, pb.Answer(status=pb.REFUSED, reason="the endpoint does not know this request")
            )
        elif not self._duties[_TAKERS[kind]].accept(request):
            self._queue(request)
        return True

    def _queue(self, request: pb.Request) -> None:
        if len(self._waiting) >= _MOST_WAITING:
            self.kit.answer(request, pb.Answer(status=pb.FAILED, reason="too many requests are waiting"))
            return
        self._waiting.append(request)
        if self._boot.settled:
            self._submit(self._serve)

    def _on_settled(self) -> None:
        """The boot has ended, one way or the other, or the order has changed."""
        if self._boot.wants_to_announce():
            self._submit(self._announce)
        authorised, now_s = self.kit.authority.authorised, self.kit.now_s
        for duty in self._duties:
            duty.due_s = NEVER
            if authorised:
                duty.due_s = duty.next_s(now_s)
        self._set_timer()
        for _ in self._waiting if self._boot.settled else ():
            self._submit(self._serve)

    def _set_timer(self) -> None:
        clock, due_s = self.kit.parts.site.clock, min([duty.due_s for duty in self._duties])
        clock.cancel(self._timer)
        if due_s < NEVER and self.kit.authority.authorised and not self._queued:
            self._timer = clock.call_at(max(due_s * SECOND, clock.now_us), self._fall_due)

    def _fall_due(self) -> None:
        self._queued = True
        self._submit(self._take_turns)

    def _submit(self, job: Callable[[Line, Settings], Awaitable[None]]) -> None:
        parts = self.kit.parts
        if parts.site.clock.now_us >= parts.time_at_us:
            parts.meter.submit(job)
        else:
            parts.site.clock.call_at(parts.time_at_us, parts.meter.submit, job)

    async def _take_turns(self, line: Line, settings: Settings) -> None:
        kit = self.kit
        now_s = kit.now_s
        due = [duty for duty in self._duties if duty.due_s <= now_s]

        async def take_turns(visit: Visit) -> None:
            for duty in due if kit.authority.authorised else ():
                try:
                    await duty.work(visit)
                except _SETBACKS as error:
                    visit.later.append(partial(self._complain, error))
                visit.tables.deadline_us = None

        if due and kit.authority.authorised:
            await self._visit(line, settings, take_turns)
        self._queued = False
        for duty in due:
            duty.due_s = duty.next_s(now_s)
        self._set_timer()

    async def _serve(self, line: Line, settings: Settings) -> None:
        if not self._waiting:
            return
        kit, request, answer = self.kit, self._waiting.pop(0), None

        async def serve(visit: Visit) -> None:
            nonlocal answer
            if writes(request):
                kit.require_writes()
                visit.tables.deadline_us = request.end * SECOND if request.HasField("end") else None
            answer = await self._duties[_TAKERS[request.WhichOneof("kind") or ""]].serve(request, visit)

        if request.HasField("end") and kit.now_s >= request.end:
            answer = pb.Answer(status=pb.EXPIRED, reason="its deadline passed")
        elif (error := await self._visit(line, settings, serve, asked=True)) is not None:
            late = isinstance(error, TooLateError) and not error.begun
            status = pb.REFUSED if isinstance(error, InputError) else pb.EXPIRED if late else pb.FAILED
            answer = pb.Answer(status=status, reason=str(error)[:_LONGEST_CAUSE])
        assert answer is not None
        kit.answer(request, answer)

    async def _announce(self, line: Line, settings: Settings) -> None:
        boot = pb.BootInd()

        async def describe(visit: Visit | None) -> None:
            boot.Clear()
            for duty in self._duties:
                try:
                    await duty.describe(boot, visit)
                except _SETBACKS as error:
                    self._complain(error)

        is_readable = await self._visit(line, settings, describe, afresh=True) is None
        if not is_readable:
            await describe(None)
        self._boot.announce(boot, is_readable, partial(self._on_booted, boot))

    def _on_booted(self, boot: pb.BootInd) -> None:
        for duty in self._duties:
            duty.on_booted(boot)

    async def _visit(
        self,
        line: Line,
        settings: Settings,
        errand: Callable[[Visit], Awaitable[None]],
        *,
        afresh: bool = False,
        asked: bool = False,
    ) -> EmcmError | None:
        kit, visit, failure = self.kit, None, None
        if self._locked_out:
            return PasswordError(self._locked_out)
        try:
            async with Session(line, settings) as session:
                tables = PolledTables(session)
                if afresh or kit.survey is None or not await tables.is_unchanged(kit.survey):
                    programming = await read_programming(tables)
                    if afresh or kit.survey is None or programming != kit.survey.programming:
                        survey, identity = await take_survey(tables, programming)
                        await line.settle()
                        self._boot.on_survey(survey, identity)
                assert kit.survey is not None
                await errand(visit := Visit(kit, tables, kit.survey))
        except EmcmError as error:
            failure = error
        for deed in visit.later if visit is not None else ():
            deed()
        if isinstance(failure, PasswordError):
            # Asking again every quarter of an hour would lock the meter.
            self._locked_out = f"{failure.cause}; it is not asked again until the endpoint boots"
        if failure is not None and not (asked and visit and isinstance(failure, (*_SETBACKS, TooLateError))):
            self._complain(failure)
        return failure

    def _complain(self, error: EmcmError) -> None:
        kit = self.kit
        if not kit.dark:
            kit.parts.site.log.info("meter error", endpoint=kit.parts.address, cause=str(error))
            indication = pb.MeterCommErrInd(time=kit.now_s, cause=str(error)[:_LONGEST_CAUSE])
            kit.post.send(EVENTS, pb.Report(meterCommErr=indication))
