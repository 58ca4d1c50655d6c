"""Power quality events: the sags, swells and momentary outages that are new since the last poll.

Some meters only count sags and swells, and others keep a log of them. A cursor on the endpoint's disk says
how far either has been reported. It commits together with each report, so no event is reported twice.

A report counts every new event, but has records of only the oldest few. The other records are dropped, so
that fresh events never queue behind stale ones.
"""

from functools import partial

from emcm.client.errors import MeterError
from emcm.client.meter_time import MeterClock
from emcm.client.polled_tables import TableParts
from emcm.endpoint.feature import Feature
from emcm.endpoint.metering.meter_session import MeterSession
from emcm.endpoint.metering.quality_log import LogHead, advance_counters, log_head_size
from emcm.endpoint.metering.state import MOMENTARIES
from emcm.endpoint.services import BootInfo
from emcm.protocols.c1219.config import LayoutError
from emcm.protocols.metering import PROFILE
from emcm.protocols.pb import metering_pb2 as pb

# The cursor's name in the endpoint's memory.
_CURSOR = "quality"


class QualityEvents(Feature):
    """Polls the meter's event counters or its event log, whichever its dialect has."""

    __slots__ = ("_is_monitoring", "_last_seen")

    def start(self, boot: BootInfo) -> None:
        # The head of the log, or the counters, when they last held nothing more to report.
        self._last_seen = b""
        # Whether the meter was logging events when it was last asked.
        self._is_monitoring = False

    def next_due_s(self, after_s: int) -> int:
        return self.next_poll_s(self.metering.order.eventPeriod, after_s)

    def on_meter_swapped(self) -> None:
        self._last_seen = b""
        self._is_monitoring = False
        self.metering.save(_CURSOR, pb.LogCursor())

    async def add_to_boot_indication(self, indication: pb.BootInd, session: MeterSession | None) -> None:
        """Add nothing, but note where a new meter's counters stand, so that events count from now."""
        if session is None:
            return
        table = session.meter.dialect.counters
        if table and not self.metering.has(_CURSOR):
            cursor = pb.LogCursor()
            advance_counters(cursor, session.meter.decode(table, await session.tables.read(table)))
            session.after_end.append(partial(self.metering.save, _CURSOR, cursor))

    async def run_scheduled(self, session: MeterSession) -> None:
        """Report what is new, unless the last report has yet to arrive. The meter keeps it meanwhile."""
        if self.metering.reports.has_waiting(PROFILE, "powerQualityEvents"):
            return
        dialect = session.meter.dialect
        # A log that needs a snapshot is read by way of a procedure, which is a write.
        may_read_log = dialect.snapshot is None or self.metering.client_settings.allow_writes
        try:
            if dialect.counters is not None:
                await self._read_counters(session, dialect.counters)
            elif dialect.log is not None and may_read_log:
                await self._read_log(session, dialect.log)
        except (MeterError, LayoutError):
            # Momentary outages are the endpoint's own record, so they go out whatever the meter says.
            await self._send_momentaries(session)
            raise
        await self._send_momentaries(session)

    @property
    def reads_log(self) -> bool:
        """Whether the polls read a log, and mark its entries as read."""
        meter = self.metering.meter
        has_procedure = meter is not None and meter.dialect.log_read is not None
        return self._is_monitoring and has_procedure and self.metering.client_settings.allow_writes

    def take_directly(self, log: bytes, clock: MeterClock) -> int:
        """Without a session, report each new entry of the log. Returns how many are to be marked as read."""
        metering = self.metering
        assert metering.meter is not None
        head = LogHead(metering.meter, log)
        cursor = metering.load(_CURSOR, pb.LogCursor)
        entries = [log[offset : offset + size] for offset, size in head.unreported(cursor)]
        if entries:
            report = head.report(cursor, entries, len(entries), clock)
            report.time = clock.now_s
            metering.reports.send_until_delivered(PROFILE, pb.Report(powerQualityEvents=report))
            metering.save(_CURSOR, cursor)
        return head.unread

    def note_read_log(self, log: bytes) -> None:
        """Without a session, do what a poll does if the log has nothing unread: remember the log's head."""
        meter = self.metering.meter
        assert meter is not None
        head = log[: meter.derived(log_head_size)]
        if head != self._last_seen and not LogHead(meter, head).unread:
            self._last_seen = head

    async def _send_momentaries(self, session: MeterSession) -> None:
        metering = self.metering
        if metering.has(MOMENTARIES) and metering.load(MOMENTARIES, pb.Momentaries).count:
            await self._send(session, pb.PowerQualityEvents(), metering.load(_CURSOR, pb.LogCursor))

    async def _read_counters(self, session: MeterSession, table: int) -> None:
        data = await session.tables.read(table)
        if data == self._last_seen:
            return
        cursor = self.metering.load(_CURSOR, pb.LogCursor)
        counts = advance_counters(cursor, session.meter.decode(table, data))
        await self._send(session, pb.PowerQualityEvents(counts=counts), cursor)
        self._last_seen = data

    async def _check_monitoring(self, session: MeterSession) -> bool:
        """Ask the meter whether it is logging events, and remember the answer."""
        switch = session.meter.dialect.log_switch
        self._is_monitoring = switch is None or any(await session.tables.read(switch))
        return self._is_monitoring

    async def _read_log(self, session: MeterSession, table: int) -> None:
        """Read the head of the log, and report the entries if that has changed."""
        meter = session.meter
        # While monitoring was on and the log stays as it was, there is no need to ask again.
        if not (self._is_monitoring or await self._check_monitoring(session)):
            return
        snapshot = meter.dialect.snapshot
        if snapshot is not None and not await session.tables.call_repeatable(snapshot, meter.config.order):
            await session.call(snapshot)
        log = TableParts(session.tables, meter.config, table)
        raw_head = await log.read(0, meter.derived(log_head_size))
        if raw_head != self._last_seen and await self._check_monitoring(session):
            await self._report_entries(session, log, raw_head)

    async def _report_entries(self, session: MeterSession, log: TableParts, raw_head: bytes) -> None:
        """Report a count of the new entries and the oldest of them, and mark all as read in the meter."""
        meter = session.meter
        head = LogHead(meter, raw_head)
        cursor = self.metering.load(_CURSOR, pb.LogCursor)
        entries = [await log.read(offset, size) for offset, size in head.unreported(cursor)]
        most_records = self.metering.order.eventRecords
        needs_clock = meter.has_clock and entries and most_records
        clock = await session.meter_clock() if needs_clock else None
        await self._send(session, head.report(cursor, entries, most_records, clock), cursor)

        mark_read = meter.dialect.log_read
        if head.unread and mark_read is not None and self.metering.client_settings.allow_writes:
            await session.call(mark_read, head.unread.to_bytes(2, meter.config.order))
        else:
            self._last_seen = raw_head

    async def _send(self, session: MeterSession, report: pb.PowerQualityEvents, cursor: pb.LogCursor) -> None:
        """Add any momentary outages to a report, and send it unless it is empty. `cursor` commits with it."""
        metering = self.metering
        await session.settle()
        report.time = session.now_s
        momentaries = metering.load(MOMENTARIES, pb.Momentaries)
        if momentaries.count:
            report.momentaries.CopyFrom(momentaries)
            metering.save(MOMENTARIES, pb.Momentaries(total=momentaries.total))
        if report.counts or report.records or momentaries.count:
            metering.reports.send_until_delivered(PROFILE, pb.Report(powerQualityEvents=report))
        await session.commit(_CURSOR, cursor)
