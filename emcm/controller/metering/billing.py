"""Billing reports, and the intervals between fast ones."""

from decimal import Decimal

from emcm.controller.metering.meter_registry import MeterRegistry, Rows
from emcm.controller.metering.scaling import serial_at
from emcm.controller.metering.stored import DERIVED, REGISTERS
from emcm.protocols.c1219.procedures import ProcedureResult
from emcm.protocols.metering import Number, pack, unpack
from emcm.protocols.pb import metering_pb2 as pb
from emcm.protocols.quantities import LONG, PARTIAL, RECONFIGURED, SKIPPED

# By ST8's result. The endpoint also gives UNFINISHED if it could not find out.
_RESET_STATUSES: dict[int, str] = {ProcedureResult.DONE: "OK", ProcedureResult.UNFINISHED: "UNKNOWN"}


def on_billing(office: MeterRegistry, address: int, record: pb.MeterRecord, report: pb.BillingReport) -> Rows:
    rows = [(report.time, REGISTERS + report.kind, report.SerializeToString())]
    if report.kind == pb.BillingReport.FAST and report.time > record.lastFast.time:
        if (interval := _between(office, record, report)) is not None:
            rows.append((report.time, DERIVED, interval.SerializeToString()))
        record.lastFast.CopyFrom(report)
    if report.HasField("resetResult"):
        status = _RESET_STATUSES.get(report.resetResult, "FAILED")
        office.note(
            address, report.time, "demand_reset", status=status, result=report.resetResult, scheduled=True
        )
    office.store_rows(address, record, report.orderId, rows)
    return rows


def _between(office: MeterRegistry, record: pb.MeterRecord, after: pb.BillingReport) -> pb.Interval | None:
    """The interval since the last fast read, if there was one. A rise that can't be known is skipped."""
    before = record.lastFast
    if before.orderId not in office.orders:
        return None
    config, order = office.orders[after.orderId]
    is_same_meter = serial_at(record, before.time) == serial_at(record, after.time)
    is_comparable = is_same_meter and office.orders[before.orderId][0].report == config.report
    interval = pb.Interval(back=after.time - before.time, status=0 if is_comparable else RECONFIGURED)
    length_code = 0
    if interval.back != order.fastBillingPeriod:
        length_code = LONG if interval.back > order.fastBillingPeriod else PARTIAL
    old, new, rollover = _summations(before), _summations(after), Decimal(config.report.rollover)
    rises: list[Number] = []
    codes = []
    for index, scale in enumerate(config.summations):
        rise = _rise(old.get(index), new.get(index), rollover, scale.uom) if is_comparable else None
        # One that the order's filter leaves out gets no row at all.
        is_lost = rise is None and index in new
        rises.append(0 if is_lost else rise)
        codes.append(SKIPPED if is_lost else length_code)
    digits, exponents = pack(rises)
    interval.digits.extend(digits)
    interval.exponents.extend(exponents)
    if any(codes):
        interval.channelStatus.extend(codes)
    return interval


def _summations(report: pb.BillingReport) -> dict[int, Number]:
    values = unpack(report.blocks[0].digits, report.blocks[0].exponents)
    return dict(zip(report.picked or range(len(values)), values, strict=True))


def _rise(old: Number, new: Number, rollover: Decimal, uom: int) -> Number:
    """None if the register was cleared in between. Only a net one may fall."""
    if old is None or new is None:
        return None
    rise = Decimal(new) - old
    if rise < -rollover / 2:
        rise += rollover
    elif rise > rollover / 2:
        rise -= rollover
    return rise if rise >= 0 or uom >> 18 & 1 else None
