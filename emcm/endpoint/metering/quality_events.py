"""Power quality events: the sags, swells and momentary outages that are new since the last poll.

Some meters only count sags and swells, and others keep a log of them. A cursor on the endpoint's disk says
how far either has been reported. It commits together with each report, so no event is reported twice.

A report counts every new event, but has records of only the oldest few. The other records are dropped, so
that fresh events never queue behind stale ones.
"""

from collections import Counter
from collections.abc import Callable
from functools import partial

from emcm.client.errors import MeterError
from emcm.client.meter_config import MeterConfig
from emcm.client.polled_tables import TableParts
from emcm.endpoint.feature import Feature
from emcm.endpoint.metering.meter_session import MeterSession
from emcm.endpoint.metering.state import MOMENTARIES
from emcm.endpoint.services import BootInfo
from emcm.protocols.c1219.config import LayoutError
from emcm.protocols.c1219.layouts import Values
from emcm.protocols.c1219.shapes import Array
from emcm.protocols.metering import PROFILE
from emcm.protocols.pb import metering_pb2 as pb
from emcm.protocols.quantities import SAG, SWELL

# The cursor's name in the endpoint's memory.
_CURSOR = "quality"
_COUNTERS = {SAG: "SAG_COUNT", SWELL: "SWELL_COUNT"}
_COUNTER_WRAP = 1 << 16
_SEQUENCE_WRAP = 1 << 32
# More events than this between two polls are less likely than a counter that was cleared.
_MOST_ACROSS_A_WRAP = 4096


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
            _advance_counters(cursor, session.meter.decode(table, await session.tables.read(table)))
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

    def note_read_log(self, stored_table: Callable[[int], bytes | None]) -> None:
        """Without a session, do what a poll does if the log has nothing unread: remember the log's head."""
        meter = self.metering.meter
        if meter is None or meter.dialect.log is None or not self._is_monitoring:
            return
        head = (stored_table(meter.dialect.log) or b"")[: meter.derived(_log_head_size)]
        _, _, offset, shape = meter.layouts.shape(meter.dialect.log).members["NBR_UNREAD_ENTRIES"]
        if head and not shape.decode(head, offset):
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
        counts = _advance_counters(cursor, session.meter.decode(table, data))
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
        raw_head = await log.read(0, meter.derived(_log_head_size))
        if raw_head != self._last_seen and await self._check_monitoring(session):
            await self._report_entries(session, table, log, raw_head)

    async def _report_entries(
        self, session: MeterSession, table: int, log: TableParts, raw_head: bytes
    ) -> None:
        """Report a count of the new entries and the oldest of them, and mark all as read in the meter."""
        meter = session.meter
        members = meter.layouts.shape(table).members
        # The log is a head of counts, followed by a circular array of entries.
        entries = members["ENTRIES"].shape
        assert isinstance(entries, Array)
        head_size = members["ENTRIES"].offset
        head = {
            member.name: member.shape.decode(raw_head, member.offset)
            for member in members.values()
            if member.offset < head_size
        }
        cursor = self.metering.load(_CURSOR, pb.LogCursor)
        newest = head["LAST_ENTRY_SEQ_NBR"]
        unread = min(head["NBR_UNREAD_ENTRIES"], entries.count)
        # The meter's own count of unread records lags if the power went before it was told.
        unreported = min(unread, (newest - cursor.sequence) % _SEQUENCE_WRAP)

        new_entries = []
        for age in reversed(range(unreported)):
            index = (head["LAST_ENTRY_ELEMENT"] - age) % entries.count
            offset = head_size + index * entries.item.size
            entry = await log.read(offset, entries.item.size)
            new_entries.append(entries.item.decode(entry))

        logged = Counter(entry["EVENT_CODE"] for entry in new_entries)
        # The meter's counters of sags and swells also know of those that the log has overwritten.
        counted = Counter(_advance_counters(cursor, head))
        report = pb.PowerQualityEvents(hasLog=True, counts=logged | counted)
        for each in new_entries[: self.metering.order.eventRecords]:
            report.records.append(await _to_record(session, each))
        cursor.sequence = newest
        await self._send(session, report, cursor)

        mark_read = meter.dialect.log_read
        if unread and mark_read is not None and self.metering.client_settings.allow_writes:
            await session.call(mark_read, unread.to_bytes(2, meter.config.order))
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


def _log_head_size(meter: MeterConfig) -> int:
    """Return how many bytes of the event log come before its entries."""
    assert meter.dialect.log is not None
    return meter.layouts.shape(meter.dialect.log).members["ENTRIES"].offset


def _advance_counters(cursor: pb.LogCursor, values: Values) -> dict[int, int]:
    """Move the cursor on to the counters in `values`, and return how far each has risen, by event code."""
    counts = {}
    for code, name in _COUNTERS.items():
        now: int = values[name]
        if rise := _rise(cursor.counters.get(code, now), now):
            counts[code] = rise
        cursor.counters[code] = now
    return counts


def _rise(before: int, now: int) -> int:
    """Count the events between two readings of a 16-bit counter. It falls if it wraps or is cleared."""
    rise = (now - before) % _COUNTER_WRAP
    was_cleared = now < before and rise > _MOST_ACROSS_A_WRAP
    return now if was_cleared else rise


async def _to_record(session: MeterSession, entry: Values) -> pb.PowerQualityEvent:
    """Turn an entry of the log into a record, with its stamp in network time."""
    volts = entry["LINE_TO_NEUTRAL_DECIVOLTS"]
    # A single-phase meter logs zeros for the other two phases.
    phases = 3 if any(volts[1:]) else 1
    time_s = 0
    if session.meter.has_clock:
        time_s = (await session.meter_clock()).network_time(entry.get("EVENT_TIME"))
    return pb.PowerQualityEvent(
        code=entry["EVENT_CODE"],
        time=time_s,
        cycles=entry["CYCLES"],
        decivolts=volts[:phases],
        deciamps=entry["DECIAMPS"][:phases],
    )
