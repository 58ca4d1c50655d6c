"""Power quality: metrics, and events."""

from collections import Counter
from decimal import Decimal

from emcm.controller.metering.meter_registry import MeterRegistry, Rows
from emcm.controller.metering.scaling import serial_at
from emcm.controller.metering.stored import DISTURBANCE, POWER_QUALITY
from emcm.protocols.pb import metering_pb2 as pb
from emcm.protocols.quantities import FROM_EVENT, METRICS, QUALITY_EVENTS

_VOLTAGE, _CURRENT = map([metric.name for metric in METRICS].index, ("voltage", "current"))


def on_metrics(
    office: MeterRegistry, address: int, record: pb.MeterRecord, report: pb.PowerQualityReport
) -> Rows:
    rows = [(report.time, POWER_QUALITY, report.SerializeToString())] if report.metrics else []
    office.store_rows(address, record, 0, rows)
    return rows


def on_events(
    office: MeterRegistry, address: int, record: pb.MeterRecord, report: pb.PowerQualityEvents
) -> None:
    for event in report.records:
        values = {"volts": _tenths(*event.decivolts), "amperes": _tenths(*event.deciamps)}
        time_s = event.time or report.time
        office.note(
            address, time_s, _name(event.code), None, cycles=event.cycles, **values, quality=FROM_EVENT
        )
        if serial_at(record, time_s) != serial_at(record, report.time):
            continue  # as readings, these would go under the serial number of the meter before
        measured = pb.PowerQualityReport()
        measured.metrics.add(code=_VOLTAGE, values=event.decivolts)
        measured.metrics.add(code=_CURRENT, values=event.deciamps)
        office.store_rows(address, record, 0, [(time_s, DISTURBANCE, measured.SerializeToString())])
    counts = {code: report.counts[code] for code in sorted(report.counts)}
    if not report.hasLog:
        for code, count in counts.items():
            office.note(address, report.time, _name(code), count=count)
    elif Counter(counts) - Counter(event.code for event in report.records):
        # Their records are yet to come, or the log has overflowed.
        named = {_name(code): count for code, count in counts.items()}
        office.note(address, report.time, "quality_counts", counts=named)
    if (blinks := report.momentaries).count:
        detail = {"count": blinks.count, "total": blinks.total, "interruptions": blinks.firstInterruptions}
        office.note(address, blinks.firstTime, "momentary_outage", None, **detail)


def _name(code: int) -> str:
    return QUALITY_EVENTS.get(code, f"quality_event_{code}")


def _tenths(*values: int) -> list[str]:
    return [str(Decimal(value).scaleb(-1)) for value in values]
