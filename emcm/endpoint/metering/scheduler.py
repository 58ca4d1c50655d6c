"""Gives the metering features their requests, and their turns with the meter.

Each feature has a due time. One timer waits for the earliest of them, and then queues a job on the endpoint's
meter queue. That job opens one session, in which every feature that is due has its turn. Nothing is due
until the controller has authorised the meter's configuration (see `boot.py`).
"""

from functools import partial
from operator import attrgetter
from typing import Protocol, TypeVar, cast

from google.protobuf.message import DecodeError

from emcm.client.polled_tables import TooLateError
from emcm.client.settings import ClientSettings
from emcm.endpoint.feature import NEVER, Feature, FeatureContext, WithoutMeter
from emcm.endpoint.metering.boot import BootIndication
from emcm.endpoint.metering.features import METERING_FEATURES, find_handler
from emcm.endpoint.metering.flags import FlagReports
from emcm.endpoint.metering.meter_access import RECOVERABLE_ERRORS, MeterAccess
from emcm.endpoint.metering.meter_session import MeterSession
from emcm.endpoint.metering.report_queue import ReportQueue
from emcm.endpoint.metering.request_queue import RequestQueue
from emcm.endpoint.metering.state import MeteringState
from emcm.endpoint.services import BootInfo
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

F = TypeVar("F", bound=Feature)

_DUE_S = attrgetter("due_s")


class Shortcut(Protocol):
    """Spares an endpoint the sessions whose results it knows. Only `simulate --fast` has one."""

    def take_turns(self) -> bool:
        """Deal with all the features that are due, and move their due times on. False asks for a session."""

    def on_session(self, began_us: int, due: list[Feature]) -> None:
        """Note that the `due` features have had their turns in a session."""


class Scheduler:
    """Makes and runs the metering features of one endpoint. Making it sets `context.metering`."""

    __slots__ = (
        "_access",
        "_boot",
        "_context",
        "_has_unread_request",
        "_is_job_queued",
        "_metering",
        "_requests",
        "_timer",
        "features",
        "shortcut",
    )

    def __init__(
        self, context: FeatureContext, settings: ClientSettings, stored: StoredEndpoint, boot: BootInfo
    ) -> None:
        clock = context.services.clock
        reports = ReportQueue(clock, context.station, context.uplink, stored.reports or [])
        self._context = context
        self._metering = context.metering = MeteringState(
            clock, context.station, stored.memory or {}, reports, settings, boot.hardware, self
        )
        self._timer: Timer | None = None
        self._is_job_queued = False
        self._has_unread_request = False
        self.shortcut: Shortcut | None = None

        self.features = tuple([kind(context) for kind in METERING_FEATURES])
        self._boot = self.feature(BootIndication)
        self._access = MeterAccess(self._metering, self._boot, context.services.log)
        self._requests = RequestQueue(context, self._metering, self._boot, self._access, self.features)
        for feature in self.features:
            feature.start(boot)
        self.on_handshake_change()

    def feature(self, kind: type[F]) -> F:
        """Return this endpoint's feature of that class."""
        return cast("F", self.features[METERING_FEATURES.index(kind)])

    @property
    def has_errors(self) -> bool:
        """Whether an error with the meter has been reported, and has not ended."""
        return self._access.errors.any_lasts

    # What the endpoint calls

    def halt(self) -> None:
        self._context.services.clock.cancel(self._timer)

    def receive(self, raw: bytes) -> None:
        """Take a frame from the radio. A ping is answered at once, and a USP frame goes to the station."""
        station = self._context.station
        if raw[0] < FIRST_DATAGRAM:
            station.receive(raw)
        elif (datagram := decode_datagram(raw)) is not None:
            kind, ping_id = datagram
            if kind == MeteringDatagram.PING:
                pong = encode_datagram(MeteringDatagram.PONG, ping_id)
                station.radio.transmit((station.address,), (pong,), None)

    def on_message(self, stream: int, message: bytes) -> bool:
        """Take a request. Returns False to leave it unread, until the answers that wait have gone."""
        if stream == COMMANDS and self._metering.reports.has_waiting(ANSWERS):
            self._has_unread_request = True
            return False
        try:
            opcode, payload = ota.unseal(message)
            request = pb.Request.FromString(payload) if opcode == REQUEST else pb.Request()
        except (ota.IntegrityError, DecodeError) as error:
            self._metering.report_event("bad_message", f"stream {stream}: {error}")
            return True
        self.dispatch(request)
        return True

    def dispatch(self, request: pb.Request) -> None:
        """Give a request to its handler, or queue it if that needs the meter."""
        handler = find_handler(self.features, request)
        if handler is None:
            refusal = pb.Answer(status=pb.REFUSED, reason="the endpoint does not know this request")
            self._metering.answer(request, refusal)
        elif isinstance(handler, WithoutMeter):
            handler.take(request)
        else:
            self._requests.add(request)

    def on_uplink_room(self) -> None:
        """Send the reports that wait, and read a request that was left unread for their sake."""
        reports = self._metering.reports
        reports.send_waiting()
        if self._has_unread_request and not reports.has_waiting(ANSWERS):
            self._has_unread_request = False
            self._context.station.resume(COMMANDS)

    def on_sync(self) -> None:
        """Begin the boot handshake, and send the reports that wait, as the streams have started afresh."""
        self._has_unread_request = False
        if self._boot.begin():
            self._context.submit(self._send_boot_indication)
        self._metering.reports.send_waiting()

    def on_unlock(self) -> None:
        """Forget the error of the refused password, so that another refusal is reported again."""
        self._access.errors.clear(None)

    # What the features call (`SchedulerEvents`)

    def on_handshake_change(self) -> None:
        """Send a boot indication if one is wanted, work out every due time afresh, and let requests go on."""
        if self._boot.begin_if_wanted():
            self._context.submit(self._send_boot_indication)
        is_authorised = self._metering.authority.authorised
        now_s = self._metering.now_s
        for feature in self.features:
            feature.due_s = NEVER
            if self._metering.marriage_fault:
                feature.on_not_married()
            if is_authorised:
                feature.due_s = feature.next_due_s(now_s)
        self._set_timer()
        self._requests.resume()

    def on_meter_swapped(self) -> None:
        for feature in self.features:
            feature.on_meter_swapped()

    def reschedule(self) -> None:
        """Set the timer again, after a request has made some feature's next turn earlier."""
        if self._metering.is_status_in_doubt:
            flags = self.feature(FlagReports)
            flags.due_s = min(flags.due_s, flags.next_due_s(self._metering.now_s))
        self._set_timer()

    # Turns with the meter

    def _set_timer(self) -> None:
        clock = self._context.services.clock
        clock.cancel(self._timer)
        due_s = min(map(_DUE_S, self.features))
        if due_s < NEVER and self._metering.authority.authorised and not self._is_job_queued:
            self._timer = clock.call_at(max(due_s * SECOND, clock.now_us), self._queue_job)

    def _queue_job(self) -> None:
        if self.shortcut is not None and self.shortcut.take_turns():
            self._set_timer()
            return
        self._is_job_queued = True
        self._context.submit(self._run_due_features)

    async def _run_due_features(self, line: Line, settings: ClientSettings) -> None:
        began_us = self._context.services.clock.now_us
        now_s = began_us // SECOND
        due = [feature for feature in self.features if feature.due_s <= now_s]
        left = due
        while left and self._metering.authority.authorised:
            left = await self._run_in_one_session(line, settings, left)
        self._is_job_queued = False
        for feature in due:
            feature.due_s = feature.next_due_s(now_s)
        if self.shortcut is not None:
            self.shortcut.on_session(began_us, due)
        self._set_timer()

    async def _run_in_one_session(
        self, line: Line, settings: ClientSettings, due: list[Feature]
    ) -> list[Feature]:
        """Give each feature its turn. If one breaks the session, returns those that are left."""
        errors = self._access.errors
        begun: list[Feature] = []

        async def take_turns(session: MeterSession) -> None:
            # Opening the session may have shown another meter, or another configuration.
            if not self._metering.authority.authorised:
                return
            for feature in due:
                await session.give_way()
                begun.append(feature)
                if feature.due_s == NEVER:
                    continue  # a new data order has turned it off meanwhile
                try:
                    await feature.run_scheduled(session)
                    errors.clear(feature)
                except RECOVERABLE_ERRORS as error:
                    session.after_end.append(partial(errors.report, feature, error))
                session.tables.deadline_us = None

        failure = await self._access.run_session(line, settings, take_turns)
        if failure is None or not begun or self._metering.is_meter_off:
            return []
        if not isinstance(failure, TooLateError):
            errors.report(begun[-1], failure)
        return due[len(begun) :]

    async def _send_boot_indication(self, line: Line, settings: ClientSettings) -> None:
        """Read the meter afresh, let each feature add its part to a boot indication, and send that."""
        errors = self._access.errors
        indication = pb.BootInd()

        async def fill_in(session: MeterSession | None) -> None:
            indication.Clear()
            for feature in self.features:
                try:
                    await feature.add_to_boot_indication(indication, session)
                except RECOVERABLE_ERRORS as error:
                    errors.report(feature, error)

        failure = await self._access.run_session(line, settings, fill_in, afresh=True)
        if failure is not None:
            errors.report(None, failure)
            await fill_in(None)
        on_delivered = partial(self._on_boot_delivered, indication)
        self._boot.send(indication, on_delivered, is_meter_readable=failure is None)

    def _on_boot_delivered(self, indication: pb.BootInd) -> None:
        for feature in self.features:
            feature.on_boot_delivered(indication)
