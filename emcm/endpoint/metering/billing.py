"""Billing reads. They are made at their time, and sent at the endpoint's own."""

from collections.abc import Sequence
from datetime import UTC, date
from functools import partial
from typing import ClassVar
from zlib import crc32

from emcm.client import billing
from emcm.client.errors import MeterError
from emcm.client.meter_clock import QUARTER_S, zone_offset_s
from emcm.client.meter_config import MeterConfig
from emcm.endpoint.metering.context import NEVER, BootInfo, FeatureContext
from emcm.endpoint.metering.duty import Duty
from emcm.endpoint.metering.meter_session import MeterSession, is_temporary
from emcm.kernel.clock import SECOND, Timer
from emcm.protocols.c1219.procedures import ProcedureResult
from emcm.protocols.metering import BILLING, PROFILE
from emcm.protocols.pb import metering_pb2 as pb
from emcm.protocols.quantities import pick

_DAY_S = 86_400
_EPOCH_DAY = date(1970, 1, 1).toordinal()
_SELF_READ_DELAY_S = 300
# A fast read this soon after its time counts as made then.
_ON_TIME_S = 60


class _Schedule(Duty):
    __slots__ = ("_timer",)

    name: ClassVar[str]
    stream: ClassVar[int]
    # Billing reports are larger than polls, so they are spread over this many times as long.
    spread: ClassVar[int]

    def __init__(self, kit: FeatureContext) -> None:
        super().__init__(kit)
        self._timer: Timer | None = None

    def start(self, awakening: BootInfo) -> None:
        if self.kit.has(self.name) and self._state().held:
            self._timer = self.kit.parts.site.clock.call_later(awakening.delay_us, self._release)

    def halt(self) -> None:
        self.kit.parts.site.clock.cancel(self._timer)

    def on_meter_swapped(self) -> None:
        state = self._state()
        # The new meter's first report has every tier.
        state.ClearField("delivered")
        self.kit.save(self.name, state)

    def _state(self) -> pb.BillingState:
        return self.kit.load(self.name, pb.BillingState)

    def _file(self, report: pb.BillingReport, served_s: int) -> None:
        kit, state = self.kit, self._state()
        state.held.append(report)
        state.done, state.since = served_s, kit.authority.since
        state.ClearField("resetting")
        state.ClearField("resetCount")
        kit.save(self.name, state)
        if len(state.held) == 1:
            at_us = max(kit.parts.site.clock.now_us, (report.time + kit.offset_s * self.spread) * SECOND)
            self._timer = kit.parts.site.clock.call_at(at_us, self._release)

    def _release(self) -> None:
        state = self._state()
        for report in state.held:
            sums = {b.tier: _checksum(report, b) for b in report.blocks if b.HasField("tier")}
            for at in reversed(range(1, len(report.blocks))):
                if state.delivered.get(report.blocks[at].tier) == sums[report.blocks[at].tier]:
                    del report.blocks[at]
            self.kit.post.keep(self.stream, pb.Report(billing=report), partial(self._delivered, sums))
        del state.held[:]
        self.kit.save(self.name, state)

    def _delivered(self, sums: dict[int, int], _: bool) -> None:
        if sums:
            state = self._state()
            state.delivered.update(sums)
            self.kit.save(self.name, state)


def _checksum(report: pb.BillingReport, block: pb.Block) -> int:
    """Tells whether a tier has changed. It is stored, so the text that it covers must stay as it is."""
    numbers = ", ".join(str(each) for each in (report.orderId, *block.digits, *block.exponents))
    return crc32(f"({numbers})".encode())


def _chosen(survey: MeterConfig, among: Sequence[int], names: Sequence[str]) -> list[int]:
    """A filter may name quantities that only some of a group's meters have."""
    return [index for index in among if not names or survey.names[index] in names] or list(among)


class Billing(_Schedule):
    __slots__ = ()

    takes = ("billing",)
    name, stream, spread = "billing", BILLING, 8

    def next_s(self, after_s: int) -> int:
        order, state = self.kit.order, self._state()
        if not order.billingPeriod:
            return NEVER
        latest_s, next_s = self._times(after_s)
        if state.done >= latest_s and state.since == self.kit.authority.since:
            return next_s
        # It is owed. Read on a quarter hour, it lines up with the intervals.
        return min(next_s, after_s + QUARTER_S - after_s % QUARTER_S)

    def on_meter_swapped(self) -> None:
        super().on_meter_swapped()
        state = self._state()
        if state.HasField("resetting"):
            # The new meter's count of resets says nothing about the old one's.
            state.resetting.resetResult = ProcedureResult.UNFINISHED
            self._file(state.resetting, self._times(state.resetting.time)[0])

    async def work(self, visit: MeterSession) -> None:
        kit, survey, state = self.kit, visit.survey, self._state()
        served_s, report = self._times(visit.now_s)[0], state.resetting
        if not survey.registers:
            state.done, state.since = served_s, kit.authority.since
            visit.later.append(partial(kit.save, self.name, state))
            return
        was_cut_short = state.HasField("resetting")
        is_running = was_cut_short and await visit.is_procedure_running()
        time_s, image = visit.now_s, await billing.read_image(visit.tables, survey)
        count = billing.reset_count(survey, image)
        if was_cut_short and count not in (None, state.resetCount):
            report.resetResult = ProcedureResult.DONE
        elif was_cut_short and (count is None or is_running):
            # It may have been made, or may yet be, so it is not made again.
            report.resetResult = ProcedureResult.UNFINISHED
        else:
            report = await self._read(visit, time_s, image, served_s)
            if was_cut_short or self._owes_reset(survey, state, served_s):
                state.resetting.CopyFrom(report)
                state.resetCount = count or 0
                await visit.commit(self.name, state)
                try:
                    report.resetResult = await billing.reset_demand(visit.tables, survey, count)
                except MeterError as error:
                    if is_temporary(error):
                        raise
                    report.resetResult = ProcedureResult.UNFINISHED
        visit.later.append(partial(self._file, report, served_s))

    async def serve(self, request: pb.Request, visit: MeterSession) -> pb.Answer:
        self.kit.require_order()
        billing.require_registers(visit.survey)
        picked = pick(request.billing.quantities, visit.survey.names)
        image = await billing.read_image(visit.tables, visit.survey)
        report = await visit.billing_report(pb.BillingReport.ON_DEMAND, image, picked)
        return pb.Answer(billing=report)

    async def _read(self, visit: MeterSession, time_s: int, image: bytes, served_s: int) -> pb.BillingReport:
        survey, order = visit.survey, self.kit.order
        if (
            order.useSelfReadData
            and survey.has_clock
            and (found := await billing.read_self_read(visit.tables, survey))
        ):
            taken_s = (await visit.clock()).network_time(found[0])
            # An older one would say nothing new, and may have other constants.
            if taken_s >= max(served_s - 2 * _SELF_READ_DELAY_S, self.kit.authority.since):
                time_s, image = taken_s, found[1]
        picked = _chosen(survey, range(len(survey.registers)), order.billingFilter)
        return await visit.billing_report(pb.BillingReport.SCHEDULED, image, picked, time_s)

    def _times(self, time_s: int) -> tuple[int, int]:
        """The latest scheduled time, and the next. They follow the local clock."""
        order, zone = self.kit.order, self.kit.settings.zone or UTC
        at_s, period_s = order.billingAt + _SELF_READ_DELAY_S * order.useSelfReadData, order.billingPeriod
        local_s = time_s + (offset_s := zone_offset_s(zone, time_s))
        walls = [local_s - (local_s - at_s) % period_s + n * period_s for n in range(-1, 3)]
        times = [wall_s - zone_offset_s(zone, wall_s - offset_s) for wall_s in walls]
        return max(each for each in times if each <= time_s), min(each for each in times if each > time_s)

    def _owes_reset(self, survey: MeterConfig, state: pb.BillingState, served_s: int) -> bool:
        """Whether a day that calls for one has begun since the last read."""
        kit, order = self.kit, self.kit.order
        if not (
            order.demandReset and state.done and kit.settings.allow_writes and billing.has_demand(survey)
        ):
            return False
        zone = kit.settings.zone or UTC
        last, today = (
            (time_s + zone_offset_s(zone, time_s) - order.billingAt) // _DAY_S
            for time_s in (state.done, served_s)
        )
        days = (date.fromordinal(_EPOCH_DAY + day).day for day in range(last + 1, today + 1))
        return any(order.demandReset == pb.DAILY or day == order.demandResetDay + 1 for day in days)


class FastBilling(_Schedule):
    __slots__ = ()

    name, stream, spread = "fast_billing", PROFILE, 1

    def next_s(self, after_s: int) -> int:
        if not (period_s := self.kit.order.fastBillingPeriod):
            return NEVER
        is_first = self.due_s > after_s and self._state().since != self.kit.authority.since
        return after_s if is_first else after_s + period_s - after_s % period_s

    def on_meter_swapped(self) -> None:
        # The new meter's first read is not to be dated back to when the old one was in place.
        state = self._state()
        state.done = self.kit.now_s
        self.kit.save(self.name, state)

    async def work(self, visit: MeterSession) -> None:
        survey, order = visit.survey, self.kit.order
        if picked := _chosen(survey, billing.with_roles(survey, summations=True), order.fastBillingFilter):
            image = await billing.read_image(visit.tables, survey)
            late_s = visit.now_s % order.fastBillingPeriod
            time_s = visit.now_s - (late_s if late_s <= _ON_TIME_S else 0)
            if time_s <= self._state().done:
                time_s = visit.now_s
            report = await visit.billing_report(pb.BillingReport.FAST, image, picked, time_s)
            visit.later.append(partial(self._file, report, time_s))
