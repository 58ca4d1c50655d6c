"""Power quality: metrics, and the events that are new."""

from collections import Counter
from collections.abc import Sequence
from functools import partial
from typing import Any

from emcm.client.errors import MeterError
from emcm.endpoint.metering.context import MOMENTARIES
from emcm.endpoint.metering.duty import Duty
from emcm.endpoint.metering.meter_session import MeterSession
from emcm.kernel.errors import InputError
from emcm.protocols.c1219.config import LayoutError
from emcm.protocols.c1219.shapes import Array
from emcm.protocols.metering import PROFILE
from emcm.protocols.pb import metering_pb2 as pb
from emcm.protocols.quantities import METRICS, SAG, SWELL, pick

_CURSOR = "quality"
_COUNTERS = {SAG: "SAG_COUNT", SWELL: "SWELL_COUNT"}
_COUNTER_WRAP, _SEQUENCE_WRAP = 1 << 16, 1 << 32
# More events than this between two polls are less likely than a counter that was cleared.
_MOST_ACROSS_A_WRAP = 4096


class QualityMetrics(Duty):
    __slots__ = ()

    takes = ("powerQuality",)

    def next_s(self, after_s: int) -> int:
        return self.kit.next_poll_s(self.kit.order.powerQualityPeriod, after_s)

    async def work(self, visit: MeterSession) -> None:
        report = await _read_metrics(visit, visit.survey.dialect.metrics, self.kit.order.powerQualityFilter)
        if report.metrics:
            visit.later.append(partial(self.kit.post.send, PROFILE, pb.Report(powerQuality=report)))

    async def serve(self, request: pb.Request, visit: MeterSession) -> pb.Answer:
        # Before it sends an order, the controller does not know which meter's readings these are.
        self.kit.require_order()
        survey, dialect, asked = visit.survey, visit.survey.dialect, request.powerQuality
        if not dialect.metrics:
            raise InputError("this meter has no power quality metrics")
        for name, table in (("phasors", dialect.phasors), ("diagnostics", dialect.diagnostics)):
            if getattr(asked, name) and table is None:
                raise InputError(f"this meter has no {name}")
        tables = (*dialect.metrics, *([dialect.phasors] if asked.phasors and dialect.phasors else ()))
        fields = {name for table in tables for name in survey.layouts.shape(table).members}
        pick(asked.metrics, [metric.name for metric in METRICS if metric.field in fields], "metric")
        report = await _read_metrics(visit, tables, asked.metrics)
        if asked.diagnostics and dialect.diagnostics:
            report.diagnostics = int.from_bytes((await visit.tables.read(dialect.diagnostics))[:1])
        return pb.Answer(powerQuality=report)


async def _read_metrics(
    visit: MeterSession, tables: Sequence[int], names: Sequence[str]
) -> pb.PowerQualityReport:
    found: dict[str, Any] = {}
    for table in tables:
        found = visit.survey.decode(table, await visit.tables.read(table)) | found
    report = pb.PowerQualityReport(time=visit.now_s)
    for code, metric in enumerate(METRICS):
        if (value := found.get(metric.field)) is not None and (not names or metric.name in names):
            report.metrics.add(code=code, values=value if isinstance(value, list) else [value])
    return report


class QualityEvents(Duty):
    __slots__ = ("_monitoring", "_quiet")

    def start(self, _: object) -> None:
        # The head of the log, or the counters, when they last held nothing new.
        self._quiet = b""
        self._monitoring = False

    def next_s(self, after_s: int) -> int:
        return self.kit.next_poll_s(self.kit.order.eventPeriod, after_s)

    def on_meter_swapped(self) -> None:
        self._quiet, self._monitoring = b"", False
        self.kit.save(_CURSOR, pb.LogCursor())

    async def describe(self, boot: pb.BootInd, visit: MeterSession | None) -> None:
        if visit is not None and (table := visit.survey.dialect.counters) and not self.kit.has(_CURSOR):
            cursor = pb.LogCursor()
            _count(cursor, visit.survey.decode(table, await visit.tables.read(table)))
            visit.later.append(partial(self.kit.save, _CURSOR, cursor))

    async def work(self, visit: MeterSession) -> None:
        kit, dialect = self.kit, visit.survey.dialect
        if kit.post.holds(PROFILE, "powerQualityEvents"):
            return  # the meter keeps the rest meanwhile
        try:
            if dialect.counters is not None:
                await self._read_counters(visit, dialect.counters)
            elif dialect.log is not None and (dialect.snapshot is None or kit.settings.allow_writes):
                await self._read_log(visit, dialect.log)
        except (MeterError, LayoutError):
            # Momentary outages are the endpoint's own record, so they go out whatever the meter says.
            await self._send_momentaries(visit)
            raise
        await self._send_momentaries(visit)

    async def _send_momentaries(self, visit: MeterSession) -> None:
        kit = self.kit
        if kit.has(MOMENTARIES) and kit.load(MOMENTARIES, pb.Momentaries).count:
            await self._send(visit, pb.PowerQualityEvents(), kit.load(_CURSOR, pb.LogCursor))

    async def _is_monitoring(self, visit: MeterSession) -> bool:
        switch = visit.survey.dialect.log_switch
        self._monitoring = switch is None or any(await visit.tables.read(switch))
        return self._monitoring

    async def _read_counters(self, visit: MeterSession, table: int) -> None:
        if (data := await visit.tables.read(table)) != self._quiet:
            cursor = self.kit.load(_CURSOR, pb.LogCursor)
            await self._send(
                visit, pb.PowerQualityEvents(counts=_count(cursor, visit.survey.decode(table, data))), cursor
            )
            self._quiet = data

    async def _read_log(self, visit: MeterSession, table: int) -> None:
        kit, survey, snapshot = self.kit, visit.survey, visit.survey.dialect.snapshot
        # While monitoring was on and the log stays as it was, there is no need to ask again.
        if not (self._monitoring or await self._is_monitoring(visit)):
            return
        if snapshot is not None and not await visit.tables.snap(snapshot, survey.config.order):
            await visit.call(snapshot)
        members = survey.layouts.shape(table).members
        _, _, start, entries = members["ENTRIES"]
        assert isinstance(entries, Array)
        if (data := await visit.tables.read_part(survey.config, table, 0, start)) == self._quiet:
            return
        if not await self._is_monitoring(visit):
            return
        head = {name: shape.decode(data, at) for name, _, at, shape in members.values() if at < start}
        cursor, newest = kit.load(_CURSOR, pb.LogCursor), head["LAST_ENTRY_SEQ_NBR"]
        unread = min(head["NBR_UNREAD_ENTRIES"], entries.count)
        # The meter's own count of unread records lags if the power went before it was told.
        new = min(unread, (newest - cursor.sequence) % _SEQUENCE_WRAP)
        report = pb.PowerQualityEvents(hasLog=True, counts=_count(cursor, head))
        for age in range(new - 1, -1, -1)[: kit.order.eventRecords]:
            at = start + (head["LAST_ENTRY_ELEMENT"] - age) % entries.count * entries.item.size
            entry = await visit.tables.read_part(survey.config, table, at, entries.item.size)
            report.records.append(await _to_record(visit, entries.item.decode(entry)))
        report.counts.update(Counter(each.code for each in report.records if each.code not in _COUNTERS))
        left = new - len(report.records)
        cursor.sequence = (newest - left) % _SEQUENCE_WRAP
        await self._send(visit, report, cursor)
        if unread > left and survey.dialect.log_read is not None and kit.settings.allow_writes:
            await visit.call(survey.dialect.log_read, (unread - left).to_bytes(2, survey.config.order))
        elif not left:
            self._quiet = data

    async def _send(self, visit: MeterSession, report: pb.PowerQualityEvents, cursor: pb.LogCursor) -> None:
        """The report and the cursor commit together."""
        kit = self.kit
        await visit.settle()
        report.time = visit.now_s
        if (blinks := kit.load(MOMENTARIES, pb.Momentaries)).count:
            report.momentaries.CopyFrom(blinks)
            kit.save(MOMENTARIES, pb.Momentaries(total=blinks.total))
        if report.counts or report.records or blinks.count:
            kit.post.keep(PROFILE, pb.Report(powerQualityEvents=report))
        await visit.commit(_CURSOR, cursor)


def _count(cursor: pb.LogCursor, values: dict[str, Any]) -> dict[int, int]:
    """How far each counter has risen since the cursor, which is moved on."""
    counts = {}
    for code, name in _COUNTERS.items():
        now = values[name]
        if rise := _rise(cursor.counters.get(code, now), now):
            counts[code] = rise
        cursor.counters[code] = now
    return counts


def _rise(before: int, now: int) -> int:
    """The events between two readings of a 16-bit counter. One that has fallen wrapped, or was cleared."""
    rise = (now - before) % _COUNTER_WRAP
    was_cleared = now < before and rise > _MOST_ACROSS_A_WRAP
    return now if was_cleared else rise


async def _to_record(visit: MeterSession, entry: dict[str, Any]) -> pb.PowerQualityEvent:
    volts, amperes = entry["LINE_TO_NEUTRAL_DECIVOLTS"], entry["DECIAMPS"]
    phases = 3 if any(volts[1:]) else 1
    return pb.PowerQualityEvent(
        code=entry["EVENT_CODE"],
        time=(await visit.clock()).network_time(entry.get("EVENT_TIME")) if visit.survey.has_clock else 0,
        cycles=entry["CYCLES"],
        decivolts=volts[:phases],
        deciamps=amperes[:phases],
    )
