"""Power quality reports: metrics such as voltage, which become readings, and events such as sags."""

from collections import Counter
from collections.abc import Iterable
from decimal import Decimal

from emcm.controller.metering.meter_registry import MeterRegistry
from emcm.controller.metering.records import RawRows
from emcm.controller.metering.scaling import serial_at
from emcm.controller.metering.stored import DISTURBANCE, POWER_QUALITY
from emcm.protocols.pb import metering_pb2 as pb
from emcm.protocols.quantities import FROM_EVENT, METRICS, QUALITY_EVENTS

_METRIC_CODES = {metric.name: code for code, metric in enumerate(METRICS)}
# Power quality values have fixed units, so their rows name no data order.
_NO_ORDER = 0


def on_metrics(
    registry: MeterRegistry, address: int, record: pb.MeterRecord, report: pb.PowerQualityReport
) -> RawRows:
    """Store a report of metrics, unless it is empty, and return its row."""
    rows = [(report.time, POWER_QUALITY, report.SerializeToString())] if report.metrics else []
    registry.store_rows(address, record, _NO_ORDER, rows)
    return rows


def on_events(
    registry: MeterRegistry, address: int, record: pb.MeterRecord, report: pb.PowerQualityEvents
) -> None:
    """Log a report's events, its counts where no records stand for them, and its momentary outages."""
    for event in report.records:
        _store_event(registry, address, record, event, report.time)

    counts = {code: report.counts[code] for code in sorted(report.counts)}
    if not report.hasLog:
        for code, count in counts.items():
            registry.add_event(address, report.time, _event_name(code), count=count)
    elif Counter(counts) - Counter(event.code for event in report.records):
        # More were counted than recorded. The endpoint dropped their records, or the log has overflowed.
        named = {_event_name(code): count for code, count in counts.items()}
        registry.add_event(address, report.time, "quality_counts", counts=named)

    momentaries = report.momentaries
    if momentaries.count:
        registry.add_event(
            address,
            momentaries.firstTime,
            "momentary_outage",
            count=momentaries.count,
            total=momentaries.total,
            interruptions=momentaries.firstInterruptions,
        )


def _store_event(
    registry: MeterRegistry, address: int, record: pb.MeterRecord, event: pb.PowerQualityEvent, report_s: int
) -> None:
    """Log one event from the meter's log, and store its voltages and currents as readings too."""
    time_s = event.time or report_s
    registry.add_event(
        address,
        time_s,
        _event_name(event.code),
        cycles=event.cycles,
        volts=_format_tenths(event.decivolts),
        amperes=_format_tenths(event.deciamps),
        quality=FROM_EVENT,
    )
    if serial_at(record, time_s) != serial_at(record, report_s):
        return  # as readings, these would go under the serial number of the meter before
    measured = pb.PowerQualityReport()
    measured.metrics.add(code=_METRIC_CODES["voltage"], values=event.decivolts)
    measured.metrics.add(code=_METRIC_CODES["current"], values=event.deciamps)
    registry.store_rows(address, record, _NO_ORDER, [(time_s, DISTURBANCE, measured.SerializeToString())])


def _event_name(code: int) -> str:
    return QUALITY_EVENTS.get(code, f"quality_event_{code}")


def _format_tenths(values: Iterable[int]) -> list[str]:
    return [str(Decimal(value).scaleb(-1)) for value in values]
