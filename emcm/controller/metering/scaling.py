"""Scales a stored row of a meter's raw numbers to readings, by the configuration that the meter reported."""

from collections.abc import Iterator
from dataclasses import dataclass
from datetime import UTC, tzinfo
from decimal import Decimal
from functools import lru_cache
from typing import NamedTuple, NotRequired, TypedDict, cast

from emcm.controller.metering.stored import DERIVED, DISTURBANCE, POWER_QUALITY, REGISTERS
from emcm.kernel.clock import SECOND
from emcm.kernel.notation import format_endpoint, to_datetime
from emcm.protocols.metering import unpack
from emcm.protocols.pb import metering_pb2 as pb
from emcm.protocols.quantities import (
    FROM_EVENT,
    GOOD,
    METRICS,
    PEAKS,
    SKIPPED,
    Role,
    Scale,
    quality_codes,
    scales,
)

# The kinds of reading: a value at one moment, or one for a span of time.
REGISTER = "register"
INTERVAL = "interval"
# By the kind of billing report.
_SOURCES = {
    pb.BillingReport.SCHEDULED: "billing",
    pb.BillingReport.FAST: "fast_billing",
    pb.BillingReport.ON_DEMAND: "on_demand",
    pb.BillingReport.BEFORE_RESET: "demand_reset",
}

# The fields that all the readings of one row share: endpoint, meter_serial and time_us.
_Head = tuple[int, str, int]


class ReadingJson(TypedDict):
    """A `Reading` as JSON. Its numbers are text, which keeps them exact."""

    endpoint: str
    meter_serial: str
    time: str
    kind: str
    quantity: str
    tier: NotRequired[int]
    value: str
    unit: str
    quality: str
    seconds: NotRequired[int]
    source: NotRequired[str]
    raw: NotRequired[str]
    peak_time: NotRequired[str]


class Reading(NamedTuple):
    """One value that a meter measured, scaled to its unit."""

    endpoint: int
    meter_serial: str
    time_us: int  # of an interval, its end
    kind: str  # REGISTER or INTERVAL
    quantity: str
    tier: int | None  # None is the total
    value: Decimal
    unit: str
    quality: tuple[str, ...] = (GOOD,)
    duration_s: int | None = None
    # One of `_SOURCES`, load_profile_1 to 4, derived, power_quality, or another source's own name.
    source: str = ""
    raw: int | Decimal | None = None
    peak_us: int | None = None  # when a maximum or minimum was reached

    def to_json(self, zone: tzinfo = UTC) -> ReadingJson:
        """Return the reading as JSON has it, with times in `zone`."""
        found: dict[str, object] = {
            "endpoint": format_endpoint(self.endpoint),
            "meter_serial": self.meter_serial,
            "time": local_time(self.time_us, zone),
            "kind": self.kind,
            "quantity": self.quantity,
            "tier": self.tier,
            "value": f"{self.value:f}",
            "unit": self.unit,
            "quality": " ".join(self.quality),
            "seconds": self.duration_s,
            "source": self.source or None,
            "raw": None if self.raw is None else f"{Decimal(self.raw):f}",
            "peak_time": None if self.peak_us is None else local_time(self.peak_us, zone),
        }
        return cast(ReadingJson, {key: value for key, value in found.items() if value is not None})


@lru_cache(maxsize=4096)
def local_time(time_us: int, zone: tzinfo) -> str:
    """Return a fleet time as ISO 8601 in `zone`, to the second."""
    return to_datetime(time_us).astimezone(zone).isoformat(timespec="seconds")


@dataclass(frozen=True, slots=True, eq=False)
class ReportedConfig:
    """A meter's configuration as its endpoint reported it, with a `Scale` for each register and channel."""

    report: pb.MeterConfigReportRsp
    registers: tuple[Scale, ...]
    # These two are by load profile set, from 0.
    channels: dict[int, tuple[Scale, ...]]
    interval_s: dict[int, int]

    @classmethod
    def of(cls, report: pb.MeterConfigReportRsp) -> "ReportedConfig":
        channels = {each.set: scales(each.channels) for each in report.sets}
        interval_s = {each.set: each.interval for each in report.sets}
        return cls(report, scales(report.registers), channels, interval_s)

    @property
    def summations(self) -> tuple[Scale, ...]:
        return tuple(scale for scale in self.registers if scale.role == Role.SUMMATION)


def readings_of(
    endpoint: int, serial: str, time_s: int, series: int, config: ReportedConfig | None, content: bytes
) -> Iterator[Reading]:
    """Yield the readings in one raw row. `config` may be None for power quality, whose units are fixed."""
    head = endpoint, serial, time_s * SECOND
    if series in (POWER_QUALITY, DISTURBANCE):
        quality = GOOD if series == POWER_QUALITY else FROM_EVENT
        return _scale_metrics(head, pb.PowerQualityReport.FromString(content), quality)
    assert config is not None
    if series >= REGISTERS:
        return _scale_registers(head, config, pb.BillingReport.FromString(content))
    interval = pb.Interval.FromString(content)
    if series == DERIVED:
        return _scale_interval(head, config.summations, interval, interval.back, "derived")
    source = f"load_profile_{series + 1}"
    return _scale_interval(head, config.channels[series], interval, config.interval_s[series], source)


def _scale_interval(
    head: _Head, channels: tuple[Scale, ...], interval: pb.Interval, seconds: int, source: str
) -> Iterator[Reading]:
    """Yield a reading for each channel of a load profile interval, or each summation of a derived one."""
    raws = unpack(interval.digits, interval.exponents) or [0] * len(channels)
    codes = interval.channelStatus or [0] * len(channels)
    is_derived = source == "derived"
    for scale, raw, given_code in zip(channels, raws, codes, strict=False):
        if raw is None and is_derived:
            continue  # the order's filter leaves this summation out
        # What the meter gave is no number, or it gave none. Then no offset makes a value of it.
        has_no_value = raw is None or (given_code == SKIPPED and not raw)
        value = scale.value(raw or 0, difference=is_derived or has_no_value)
        quality = quality_codes(interval.status, SKIPPED if has_no_value else given_code)
        yield Reading(*head, INTERVAL, scale.name, None, value, scale.unit, quality, seconds, source, raw)


def _scale_registers(head: _Head, config: ReportedConfig, report: pb.BillingReport) -> Iterator[Reading]:
    """Yield a reading for each register that has a value, in the total and in each tier."""
    chosen = [config.registers[index] for index in report.picked] or config.registers
    for block in report.blocks:
        tier = block.tier if block.HasField("tier") else None
        ages = iter(block.peakAges)
        for scale, raw in zip(chosen, unpack(block.digits, block.exponents), strict=False):
            # One more than the seconds since the peak, or 0 if its time is unknown.
            age = next(ages, 0) if scale.role in PEAKS else 0
            if raw is not None:
                reading = Reading(*head, REGISTER, scale.name, tier, scale.value(raw), scale.unit)
                peak_us = head[2] - (age - 1) * SECOND if age else None
                yield reading._replace(source=_SOURCES[report.kind], raw=raw, peak_us=peak_us)


def _scale_metrics(head: _Head, report: pb.PowerQualityReport, quality: str) -> Iterator[Reading]:
    """Yield a reading for each phase of each power quality metric."""
    for found in report.metrics:
        metric = METRICS[found.code]
        for phase, raw in zip(metric.phases, found.values, strict=False):
            value = Decimal(raw).scaleb(metric.power)
            yield Reading(
                *head,
                REGISTER,
                metric.name + phase,
                None,
                value,
                metric.unit,
                (quality,),
                source="power_quality",
                raw=raw,
            )


def serial_at(record: pb.MeterRecord, time_s: int) -> str:
    """Return the serial number of the meter that the endpoint had at this time, or "" if it is unknown.

    A time before the first installation counts as that meter's.
    """
    serial = record.installations[0].serial if record.installations else ""
    for each in record.installations:
        if each.since <= time_s:
            serial = each.serial
    return serial
