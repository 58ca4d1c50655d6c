"""Billing reports, which hold a meter's registers.

A meter with no load profile has its summations read often, which is called fast billing. The rise between two
such reads is stored as a *derived* interval. After a time off the air the reads arrive newest first, so a
report carries the read before it, unless that is the newest that has arrived. Each report arrives once, and
so gives its interval once.
"""

from decimal import Decimal

from emcm.controller.metering.meter_registry import MeterRegistry
from emcm.controller.metering.records import RawRows
from emcm.controller.metering.scaling import serial_at
from emcm.controller.metering.stored import DERIVED, REGISTERS
from emcm.protocols.c1219.procedures import ProcedureResult
from emcm.protocols.c1219.units import decode_entry
from emcm.protocols.metering import Number, pack, unpack
from emcm.protocols.pb import metering_pb2 as pb
from emcm.protocols.quantities import LONG, PARTIAL, RECONFIGURED, SKIPPED

# By ST8's result. The endpoint also gives UNFINISHED if it could not find out.
_RESET_STATUSES: dict[int, str] = {ProcedureResult.DONE: "OK", ProcedureResult.UNFINISHED: "UNKNOWN"}


def on_billing(
    registry: MeterRegistry, address: int, record: pb.MeterRecord, report: pb.BillingReport
) -> RawRows:
    """Store a report and any interval that it ends, and return their rows. Log a demand reset in it."""
    before = report.previous if report.HasField("previous") else record.lastFast
    interval = None
    if report.kind == pb.BillingReport.FAST and report.time > before.time:
        interval = _derive_interval(registry, record, before, report)
    report.ClearField("previous")  # that read has a row of its own
    rows = [(report.time, REGISTERS + report.kind, report.SerializeToString())]
    if interval is not None:
        rows.append((report.time, DERIVED, interval.SerializeToString()))
    if report.kind == pb.BillingReport.FAST and report.time > record.lastFast.time:
        record.lastFast.CopyFrom(report)
    if report.HasField("resetResult"):
        status = _RESET_STATUSES.get(report.resetResult, "FAILED")
        registry.add_event(
            address, report.time, "demand_reset", status=status, result=report.resetResult, scheduled=True
        )
    registry.store_rows(address, record, report.orderId, rows)
    return rows


def _derive_interval(
    registry: MeterRegistry, record: pb.MeterRecord, before: pb.BillingReport, after: pb.BillingReport
) -> pb.Interval | None:
    """Return the interval between two fast reads, unless `before` is empty. An unknown rise is SKIPPED."""
    if before.orderId not in registry.orders:
        return None
    config, order = registry.orders[after.orderId]
    is_same_meter = serial_at(record, before.time) == serial_at(record, after.time)
    is_comparable = is_same_meter and registry.orders[before.orderId].config.report == config.report
    length_s = after.time - before.time
    interval = pb.Interval(back=length_s, status=0 if is_comparable else RECONFIGURED)
    length_code = 0
    if length_s != order.fastBillingPeriod:
        length_code = LONG if length_s > order.fastBillingPeriod else PARTIAL

    old = _summations(before)
    new = _summations(after)
    rollover = Decimal(config.report.rollover)
    rises: list[Number] = []
    codes = []
    for index, scale in enumerate(config.summations):
        rise = _rise(old.get(index), new.get(index), rollover, scale.uom) if is_comparable else None
        if rise is None and index in new:
            rises.append(0)
            codes.append(SKIPPED)
        else:
            # One that the order's filter leaves out has a rise of None, and so gives no reading at all.
            rises.append(rise)
            codes.append(length_code)
    digits, exponents = pack(rises)
    interval.digits.extend(digits)
    interval.exponents.extend(exponents)
    if any(codes):
        interval.channelStatus.extend(codes)
    return interval


def _summations(report: pb.BillingReport) -> dict[int, Number]:
    """Return a fast report's raw values, by their index among the meter's summations."""
    values = unpack(report.blocks[0].digits, report.blocks[0].exponents)
    return dict(zip(report.picked or range(len(values)), values, strict=True))


def _rise(old: Number, new: Number, rollover: Decimal, uom: int) -> Number:
    """Return how far a register has risen, allowing for a rollover.

    It is None if a value is missing, or the register was cleared in between. Only a net one may fall.
    """
    if old is None or new is None:
        return None
    rise = Decimal(new) - old
    if rise < -rollover / 2:
        rise += rollover
    elif rise > rollover / 2:
        rise -= rollover
    was_cleared = rise < 0 and not decode_entry(uom).is_net
    return None if was_cleared else rise
