"""Billing reads: the meter's registers, on the data order's schedule or on demand.

A scheduled read is made at its time, on all endpoints at once. The report is then held on disk until this
endpoint's own offset has passed, so that the fleet's reports don't all go at once.

A scheduled read may be followed by a demand reset. The report and the meter's count of resets are committed
before that, so that a read which was cut short can tell whether the reset was made, and never makes two.
"""

from collections.abc import Callable, Sequence
from datetime import UTC, date
from functools import partial
from zlib import crc32

from emcm.client import billing
from emcm.client.errors import MeterError
from emcm.client.meter_config import MeterConfig
from emcm.client.meter_time import QUARTER_S, MeterClock, zone_offset_s
from emcm.endpoint.feature import NEVER, Feature, RequestHandler, WithMeter
from emcm.endpoint.metering.meter_session import MeterSession, is_temporary
from emcm.endpoint.services import BootInfo
from emcm.kernel.clock import SECOND, Timer
from emcm.protocols.c1219.procedures import ProcedureResult
from emcm.protocols.metering import BILLING
from emcm.protocols.pb import metering_pb2 as pb
from emcm.protocols.quantities import pick

# The name of the `BillingState` in the endpoint's memory.
_STATE = "billing"
_DAY_S = 86_400
_EPOCH_DAY = date(1970, 1, 1).toordinal()
# With self reads, the endpoint gives the meter this long to make its own read.
_SELF_READ_DELAY_S = 300
# Billing reports are larger than polls, so they are spread over this many times as long.
_SPREAD_FACTOR = 8


class Billing(Feature):
    """Reads the registers at the order's billing times, with the demand resets that it calls for."""

    __slots__ = ("_timer",)

    def start(self, boot: BootInfo) -> None:
        self._timer: Timer | None = None
        if self.metering.has(_STATE) and self._load().held:
            self._timer = self.context.services.clock.call_later(boot.delay_us, self._send_held)

    def halt(self) -> None:
        self.context.services.clock.cancel(self._timer)

    def handlers(self) -> dict[str, RequestHandler]:
        return {"billing": WithMeter(self._read_on_demand)}

    def next_due_s(self, after_s: int) -> int:
        if not self.metering.order.billingPeriod:
            return NEVER
        state = self._load()
        latest_s, next_s = self._scheduled_times(after_s)
        if state.done >= latest_s and state.since == self.metering.authority.since:
            return next_s
        # A read is owed. Made on a quarter hour, it lines up with the intervals.
        return min(next_s, after_s + QUARTER_S - after_s % QUARTER_S)

    def on_meter_swapped(self) -> None:
        state = self._load()
        # The new meter's first report has every tier.
        state.ClearField("delivered")
        self.metering.save(_STATE, state)
        if state.HasField("resetting"):
            # The new meter's count of resets says nothing about the old one's.
            state.resetting.resetResult = ProcedureResult.UNFINISHED
            scheduled_s, _ = self._scheduled_times(state.resetting.time)
            self._hold(state.resetting, scheduled_s)

    async def run_scheduled(self, session: MeterSession) -> None:
        """Make the read that is due. If the last was cut short in its demand reset, finish that instead."""
        meter = session.meter
        state = self._load()
        scheduled_s, _ = self._scheduled_times(session.now_s)
        if not meter.registers:
            state.done = scheduled_s
            state.since = self.metering.authority.since
            session.after_end.append(partial(self.metering.save, _STATE, state))
            return

        was_cut_short = state.HasField("resetting")
        is_running = was_cut_short and await session.is_procedure_running()
        time_s = session.now_s
        image = await billing.read_image(session.tables, meter)
        reset_count = billing.reset_count(meter, image)
        if was_cut_short and reset_count not in (None, state.resetCount):
            report = state.resetting
            report.resetResult = ProcedureResult.DONE
        elif was_cut_short and (reset_count is None or is_running):
            # It may have been made, or may yet be, so it is not made again.
            report = state.resetting
            report.resetResult = ProcedureResult.UNFINISHED
        else:
            report = await self._scheduled_report(session, time_s, image, scheduled_s)
            if was_cut_short or self._owes_reset(meter, state, scheduled_s):
                state.resetting.CopyFrom(report)
                state.resetCount = reset_count or 0
                await session.commit(_STATE, state)
                report.resetResult = await _reset_demand(session, reset_count)
        session.after_end.append(partial(self._hold, report, scheduled_s))

    @property
    def plain_read_s(self) -> int | None:
        """The time of the newest report that is held, unless it is of a self read or came with a reset."""
        held = self._load().held
        if not held or held[-1].HasField("resetResult") or self.metering.order.useSelfReadData:
            return None
        return held[-1].time

    def take_directly(self, time_s: int, read_image: Callable[[], bytes | None], clock: MeterClock) -> bool:
        """Make the read that is due without a session. Returns False, and does nothing, if it needs one."""
        metering = self.metering
        meter = metering.meter
        state = self._load()
        scheduled_s, next_s = self._scheduled_times(time_s)
        if meter is None or metering.order.useSelfReadData or state.HasField("resetting"):
            return False
        if self._owes_reset(meter, state, scheduled_s) or (image := read_image()) is None:
            return False
        picked = self._picked(meter)
        report = pb.BillingReport(
            orderId=metering.authority.orderId, time=time_s, kind=pb.BillingReport.SCHEDULED
        )
        billing.fill_report(
            report, meter, image, picked, clock if billing.has_peak_times(meter, picked) else None
        )
        self._hold(report, scheduled_s)
        self.due_s = next_s
        return True

    async def _read_on_demand(self, request: pb.Request, session: MeterSession) -> pb.Answer:
        self.metering.require_order()
        billing.require_registers(session.meter)
        picked = pick(request.billing.quantities, session.meter.names)
        image = await billing.read_image(session.tables, session.meter)
        report = await session.billing_report(pb.BillingReport.ON_DEMAND, image, picked)
        return pb.Answer(billing=report)

    async def _scheduled_report(
        self, session: MeterSession, time_s: int, image: bytes, scheduled_s: int
    ) -> pb.BillingReport:
        """Return a report of `image`, or of a new self read of the meter's if the order asks for that."""
        meter = session.meter
        order = self.metering.order
        self_read = None
        if order.useSelfReadData and meter.has_clock:
            self_read = await billing.read_self_read(session.tables, meter)
        if self_read:
            stamp, self_read_image = self_read
            taken_s = (await session.meter_clock()).network_time(stamp)
            # An older one would say nothing new, and may have other constants.
            if taken_s >= max(scheduled_s - 2 * _SELF_READ_DELAY_S, self.metering.authority.since):
                time_s = taken_s
                image = self_read_image
        return await session.billing_report(pb.BillingReport.SCHEDULED, image, self._picked(meter), time_s)

    def _picked(self, meter: MeterConfig) -> list[int]:
        """Return the indices of the registers that the order asks for."""
        return filter_registers(meter, range(len(meter.registers)), self.metering.order.billingFilter)

    def _scheduled_times(self, time_s: int) -> tuple[int, int]:
        """Return the latest billing time up to `time_s`, and the next. They follow the local clock."""
        order = self.metering.order
        zone = self.metering.client_settings.zone or UTC
        # A read that was cut short may have to be finished after an order has turned billing off.
        period_s = order.billingPeriod or _DAY_S
        at_s = order.billingAt + (_SELF_READ_DELAY_S if order.useSelfReadData else 0)
        offset_s = zone_offset_s(zone, time_s)
        local_s = time_s + offset_s
        latest_local_s = local_s - (local_s - at_s) % period_s
        # The neighbours are looked at too, as the zone's offset may change between them.
        local_times = [latest_local_s + periods * period_s for periods in range(-1, 3)]
        times = [each - zone_offset_s(zone, each - offset_s) for each in local_times]
        return max(each for each in times if each <= time_s), min(each for each in times if each > time_s)

    def _owes_reset(self, meter: MeterConfig, state: pb.BillingState, scheduled_s: int) -> bool:
        """Return whether a day that calls for a demand reset has begun since the last read."""
        order = self.metering.order
        settings = self.metering.client_settings
        if not (order.demandReset and state.done and settings.allow_writes and billing.has_demand(meter)):
            return False

        def billing_day(time_s: int) -> int:
            return (time_s + zone_offset_s(settings.zone or UTC, time_s) - order.billingAt) // _DAY_S

        new_days = range(billing_day(state.done) + 1, billing_day(scheduled_s) + 1)
        if order.demandReset == pb.DAILY:
            return bool(new_days)
        return any(date.fromordinal(_EPOCH_DAY + day).day == order.demandResetDay + 1 for day in new_days)

    def _load(self) -> pb.BillingState:
        return self.metering.load(_STATE, pb.BillingState)

    def _hold(self, report: pb.BillingReport, scheduled_s: int) -> None:
        """Note that the read for `scheduled_s` is done, and keep its report until this endpoint's time."""
        state = self._load()
        state.held.append(report)
        state.done = scheduled_s
        state.since = self.metering.authority.since
        state.ClearField("resetting")
        state.ClearField("resetCount")
        self.metering.save(_STATE, state)
        if len(state.held) == 1:
            clock = self.context.services.clock
            send_s = report.time + self.metering.offset_s * _SPREAD_FACTOR
            self._timer = clock.call_at(max(clock.now_us, send_s * SECOND), self._send_held)

    def _send_held(self) -> None:
        """Queue the held reports, without the tiers that the controller already has as they are."""
        state = self._load()
        for report in state.held:
            checksums = {
                block.tier: _checksum(report, block) for block in report.blocks if block.HasField("tier")
            }
            # The first block has the totals, and is always sent.
            for index in reversed(range(1, len(report.blocks))):
                tier = report.blocks[index].tier
                if state.delivered.get(tier) == checksums[tier]:
                    del report.blocks[index]
            on_end = partial(self._on_delivered, checksums)
            self.metering.reports.send_until_delivered(BILLING, pb.Report(billing=report), on_end)
        del state.held[:]
        self.metering.save(_STATE, state)

    def _on_delivered(self, checksums: dict[int, int], _delivered: bool) -> None:
        if checksums:
            state = self._load()
            state.delivered.update(checksums)
            self.metering.save(_STATE, state)


async def _reset_demand(session: MeterSession, reset_count: int | None) -> int:
    """Reset the demands, and return the procedure's result. An error that may soon pass is raised."""
    try:
        return await billing.reset_demand(session.tables, session.meter, reset_count)
    except MeterError as error:
        if is_temporary(error):
            raise
        return ProcedureResult.UNFINISHED


def _checksum(report: pb.BillingReport, block: pb.Block) -> int:
    """Return a number that shows whether a tier has changed. It is stored, so its text must stay as it is."""
    numbers = ", ".join(str(each) for each in (report.orderId, *block.digits, *block.exponents))
    return crc32(f"({numbers})".encode())


def filter_registers(meter: MeterConfig, registers: Sequence[int], names: Sequence[str]) -> list[int]:
    """Return those of `registers` that an order's filter names, or all if it names none of them.

    A filter may name quantities that only some of a group's meters have.
    """
    named = [index for index in registers if meter.names[index] in names] if names else []
    return named or list(registers)
