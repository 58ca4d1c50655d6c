"""Gives the metering features their requests, and their turns with the meter."""

from functools import partial

from google.protobuf.message import DecodeError

from emcm.client.polled_tables import TooLateError
from emcm.client.settings import ClientSettings
from emcm.endpoint.feature import Feature, Parts
from emcm.endpoint.metering.billing import Billing, FastBilling
from emcm.endpoint.metering.boot import BootIndication
from emcm.endpoint.metering.context import NEVER, BootInfo, FeatureContext
from emcm.endpoint.metering.demand_reset import DemandReset
from emcm.endpoint.metering.duty import Duty
from emcm.endpoint.metering.firmware import FirmwareUpdate
from emcm.endpoint.metering.flags import FlagReports
from emcm.endpoint.metering.load_profile import LoadProfile
from emcm.endpoint.metering.maintenance import Maintenance
from emcm.endpoint.metering.meter_access import SETBACKS, MeterAccess
from emcm.endpoint.metering.meter_session import MeterSession
from emcm.endpoint.metering.outage import OutageReports
from emcm.endpoint.metering.quality import QualityEvents, QualityMetrics
from emcm.endpoint.metering.rates import PriceSignal, SeasonChange
from emcm.endpoint.metering.relay import RelayCommands
from emcm.endpoint.metering.request_queue import RequestQueue
from emcm.endpoint.metering.time_sync import TimeSync
from emcm.endpoint.stored import StoredEndpoint
from emcm.kernel.clock import SECOND, Timer
from emcm.links.line import Line
from emcm.protocols import ota
from emcm.protocols.metering import (
    ANSWERS,
    COMMANDS,
    FIRST_DATAGRAM,
    REQUEST,
    MeteringDatagram,
    decode_datagram,
    encode_datagram,
)
from emcm.protocols.pb import metering_pb2 as pb

# In the order of their turns: reads come before what would change them.
DUTIES: tuple[type[Duty], ...] = (
    Billing,
    FastBilling,
    LoadProfile,
    QualityMetrics,
    QualityEvents,
    DemandReset,
    SeasonChange,
    PriceSignal,
    RelayCommands,
    FlagReports,
    TimeSync,
    Maintenance,
    FirmwareUpdate,
    OutageReports,
)
_TAKERS = {kind: index for index, duty in enumerate(DUTIES) for kind in duty.takes}


class Scheduler(Feature):
    __slots__ = ("_boot", "_duties", "_meter", "_queued", "_requests", "_timer", "_unread", "kit")

    def __init__(
        self, parts: Parts, settings: ClientSettings, stored: StoredEndpoint, awakening: BootInfo
    ) -> None:
        self.kit = kit = FeatureContext(parts, settings, stored, awakening.board, self._replan)
        self._duties = [duty(kit) for duty in DUTIES]
        self._boot = BootIndication(kit, awakening, self._on_settled, self._on_meter_swapped)
        self._meter = MeterAccess(kit, self._boot)
        self._requests = RequestQueue(kit, self._boot, self._meter, self._duty_for)
        self._timer: Timer | None = None
        self._queued = self._unread = False
        for duty in self._duties:
            duty.start(awakening)
        self._on_settled()

    @property
    def outage(self) -> OutageReports:
        duty = self._duties[-1]
        assert isinstance(duty, OutageReports)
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
            self.kit.submit(self._announce)
        self.kit.post.pump()

    def on_unlock(self) -> None:
        self._meter.errors.clear(None)
        self._boot.retry_if_unreadable()

    def receive(self, raw: bytes) -> None:
        """The radio node answers a ping by itself."""
        station = self.kit.parts.station
        if raw[0] < FIRST_DATAGRAM:
            station.receive(raw)
        elif (datagram := decode_datagram(raw)) and datagram[0] == MeteringDatagram.PING:
            station.air.transmit(
                (station.address,), (encode_datagram(MeteringDatagram.PONG, datagram[1]),), None
            )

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
        if kind in BootIndication.takes:
            self._boot.take(request)
        elif kind not in _TAKERS:
            kit.answer(
                request, pb.Answer(status=pb.REFUSED, reason="the endpoint does not know this request")
            )
        elif not self._duty_for(request).accept(request):
            self._requests.add(request)
        return True

    def _duty_for(self, request: pb.Request) -> Duty:
        return self._duties[_TAKERS[request.WhichOneof("kind") or ""]]

    def _on_meter_swapped(self) -> None:
        for duty in self._duties:
            duty.on_meter_swapped()

    def _on_settled(self) -> None:
        """The boot has ended, one way or the other, or the order has changed."""
        if self._boot.wants_to_announce():
            self.kit.submit(self._announce)
        authorised, now_s = self.kit.authority.authorised, self.kit.now_s
        for duty in self._duties:
            duty.due_s = NEVER
            if self.kit.marriage_fault:
                duty.on_not_married()
            if authorised:
                duty.due_s = duty.next_s(now_s)
        self._set_timer()
        self._requests.resume()

    def _replan(self) -> None:
        """Set the timer again, after a request has made some duty's next turn earlier."""
        if self.kit.status_in_doubt:
            flags = self._duties[_TAKERS["flagsRead"]]
            flags.due_s = min(flags.due_s, flags.next_s(self.kit.now_s))
        self._set_timer()

    def _set_timer(self) -> None:
        clock, due_s = self.kit.parts.site.clock, min([duty.due_s for duty in self._duties])
        clock.cancel(self._timer)
        if due_s < NEVER and self.kit.authority.authorised and not self._queued:
            self._timer = clock.call_at(max(due_s * SECOND, clock.now_us), self._fall_due)

    def _fall_due(self) -> None:
        self._queued = True
        self.kit.submit(self._take_turns)

    async def _take_turns(self, line: Line, settings: ClientSettings) -> None:
        now_s = self.kit.now_s
        due = [duty for duty in self._duties if duty.due_s <= now_s]
        left = list(due)
        while left and self.kit.authority.authorised:
            left = await self._work_in_one_session(line, settings, left)
        self._queued = False
        for duty in due:
            duty.due_s = duty.next_s(now_s)
        self._set_timer()

    async def _work_in_one_session(self, line: Line, settings: ClientSettings, due: list[Duty]) -> list[Duty]:
        """Give each duty its turn. If one breaks the session, returns those after it, for a new session."""
        errors, begun = self._meter.errors, list[Duty]()

        async def take_turns(visit: MeterSession) -> None:
            if not self.kit.authority.authorised:
                return
            for duty in due:
                begun.append(duty)
                try:
                    await duty.work(visit)
                    errors.clear(duty)
                except SETBACKS as error:
                    visit.later.append(partial(errors.report, duty, error))
                visit.tables.deadline_us = None

        failure = await self._meter.visit(line, settings, take_turns)
        if failure is None or not begun or self.kit.dark:
            return []
        if not isinstance(failure, TooLateError):
            errors.report(begun[-1], failure)
        return due[len(begun) :]

    async def _announce(self, line: Line, settings: ClientSettings) -> None:
        boot, errors = pb.BootInd(), self._meter.errors

        async def describe(visit: MeterSession | None) -> None:
            boot.Clear()
            for duty in self._duties:
                try:
                    await duty.describe(boot, visit)
                except SETBACKS as error:
                    errors.report(duty, error)

        failure = await self._meter.visit(line, settings, describe, afresh=True)
        if failure is not None:
            errors.report(None, failure)
            await describe(None)
        self._boot.announce(boot, failure is None, partial(self._on_booted, boot))

    def _on_booted(self, boot: pb.BootInd) -> None:
        for duty in self._duties:
            duty.on_booted(boot)
