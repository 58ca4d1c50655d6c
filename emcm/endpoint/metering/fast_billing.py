"""Fast billing: the summations alone, read every 15 to 60 minutes, for meters that have no load profile.

The meter keeps no past values, so each read is held on the endpoint's disk until it has been sent. One report
is on its way at a time. After a time off the air the newest read goes first, and at most two arrive in any
period, so that a fleet which comes back does not swamp its uplink.

The controller derives an interval from each read and the one before it. It remembers only the newest read
that it has, so a report that follows any other carries that one along, as `previous`.
"""

from collections.abc import Callable
from functools import partial

from emcm.client import billing
from emcm.client.meter_config import MeterConfig
from emcm.client.meter_time import QUARTER_S
from emcm.endpoint.feature import NEVER, Feature
from emcm.endpoint.metering.billing import filter_registers
from emcm.endpoint.metering.meter_session import MeterSession
from emcm.endpoint.services import BootInfo
from emcm.kernel.clock import SECOND, Timer
from emcm.protocols.metering import PROFILE
from emcm.protocols.pb import metering_pb2 as pb

# The name of the `BillingState` in the endpoint's memory.
_STATE = "fast_billing"
# A read this soon after its time counts as made then.
ON_TIME_S = 60
# A day of reads at the shortest period, and a little more.
_MOST_HELD = 104
_MOST_IN_A_PERIOD = 2


class FastBilling(Feature):
    """Reads the summations at each multiple of the order's short period, and sends them at a steady pace."""

    __slots__ = ("_timer",)

    def start(self, boot: BootInfo) -> None:
        """Go on with the reads that are held, and with the report that was on its way."""
        self._timer: Timer | None = None
        if not self.metering.has(_STATE):
            return
        state = self._load()
        queued = self.metering.reports.adopt(PROFILE, "billing", self._on_delivered)
        if not state.HasField("lastRead"):
            _upgrade(state, [report.billing for report in queued])
            self.metering.save(_STATE, state)
        self._send_when_due(state, boot.delay_us)

    def halt(self) -> None:
        self.context.services.clock.cancel(self._timer)

    def next_due_s(self, after_s: int) -> int:
        period_s = self.metering.order.fastBillingPeriod
        if not period_s:
            return NEVER
        # The first read of a configuration is made at once, unless it has just been tried.
        is_first = self.due_s > after_s and self._load().since != self.metering.authority.since
        return after_s if is_first else after_s + period_s - after_s % period_s

    def on_meter_swapped(self) -> None:
        # The new meter's first read is not to be dated back to when the old one was in place.
        state = self._load()
        state.done = self.metering.now_s
        self.metering.save(_STATE, state)

    async def run_scheduled(self, session: MeterSession) -> None:
        meter = session.meter
        # A new order may arrive while the meter is being read.
        period_s = self.metering.order.fastBillingPeriod
        picked = self._picked(meter)
        if not picked:
            return
        image = await billing.read_image(session.tables, meter)
        time_s = session.now_s
        late_s = time_s % period_s
        if late_s <= ON_TIME_S and time_s - late_s > self._load().done:
            time_s -= late_s
        report = await session.billing_report(pb.BillingReport.FAST, image, picked, time_s)
        session.after_end.append(partial(self._hold, report))

    def take_directly(self, read_image: Callable[[], bytes | None]) -> pb.BillingReport | None:
        """Make the read that is due without a session, and return it for the caller to deliver at once.

        Returns None, and does nothing, unless the read is on time and all those before it have arrived.
        """
        metering = self.metering
        meter = metering.meter
        time_s = self.due_s
        state = self._load()
        is_on_time = time_s % metering.order.fastBillingPeriod == 0
        is_next = state.since == metering.authority.since and state.newestSent == state.done < time_s
        if meter is None or not (is_on_time and is_next and metering.reports.is_empty) or state.held:
            return None
        picked = self._picked(meter)
        image = read_image() if picked else None
        if image is None:
            return None
        report = pb.BillingReport(orderId=metering.authority.orderId, time=time_s, kind=pb.BillingReport.FAST)
        billing.fill_report(report, meter, image, picked, None, tiers=False)
        state.done = state.newestSent = time_s
        state.lastRead.CopyFrom(report)
        metering.save(_STATE, state)
        self.due_s = self.next_due_s(time_s)
        return report

    def _picked(self, meter: MeterConfig) -> list[int]:
        """Return the indices of the summations that the order asks for."""
        summations = billing.register_indices(meter, summations=True)
        return filter_registers(meter, summations, self.metering.order.fastBillingFilter)

    def _load(self) -> pb.BillingState:
        return self.metering.load(_STATE, pb.BillingState)

    def _hold(self, report: pb.BillingReport) -> None:
        """Keep a read until its turn to be sent."""
        state = self._load()
        state.done = report.time
        state.since = self.metering.authority.since
        _add_read(state, report)
        if len(state.held) > _MOST_HELD:
            _drop_one_read(state)
            self.metering.reports.dropped += 1
        self.metering.save(_STATE, state)
        self._send_when_due(state)

    def _send_when_due(self, state: pb.BillingState, delay_us: int = 0) -> None:
        """Set the timer for the next report, unless none is held or one is still on its way."""
        metering = self.metering
        clock = self.context.services.clock
        clock.cancel(self._timer)
        if not state.held or metering.reports.has_waiting(PROFILE, "billing"):
            return
        due_s = state.held[0].time + metering.offset_s
        if len(state.deliveredAt) == _MOST_IN_A_PERIOD:
            period_s = metering.order.fastBillingPeriod or QUARTER_S
            # The stored time is rounded down, and the extra second makes up for that.
            due_s = max(due_s, state.deliveredAt[0] + period_s + 1)
        self._timer = clock.call_at(max(clock.now_us + delay_us, due_s * SECOND), self._send_next)

    def _send_next(self) -> None:
        """Move the newest read from `held` to the queue of reports. Both changes commit together."""
        state = self._load()
        # The very first read has no `previous`, so the controller can place it only if none overtakes it.
        index = -1 if state.held[0].HasField("previous") else 0
        report = pb.Report(billing=state.held[index])
        del state.held[index]
        read = report.billing
        if read.previous.time == state.newestSent:
            read.ClearField("previous")
        state.newestSent = max(state.newestSent, read.time)
        self.metering.save(_STATE, state)
        self.metering.reports.send_until_delivered(PROFILE, report, self._on_delivered)

    def _on_delivered(self, _delivered: bool) -> None:
        """Note when a report arrived, which sets the pace, and go on with the next."""
        state = self._load()
        state.deliveredAt.append(self.metering.now_s)
        del state.deliveredAt[:-_MOST_IN_A_PERIOD]
        self.metering.save(_STATE, state)
        self._send_when_due(state)


def _add_read(state: pb.BillingState, read: pb.BillingReport) -> None:
    """Hold a read, together with the one before it."""
    state.held.append(read)
    if state.HasField("lastRead"):
        state.held[-1].previous.CopyFrom(state.lastRead)
    state.lastRead.CopyFrom(read)


def _drop_one_read(state: pb.BillingState) -> None:
    """Drop the oldest read that can go without a loss of energy. Its two intervals become one long one."""
    held = state.held
    for index in range(len(held) - 1):
        read = held[index]
        following = held[index + 1]
        if read.HasField("previous") and following.previous.time == read.time:
            following.previous.CopyFrom(read.previous)
            del held[index]
            return
    # The successor of each has been sent. The newest has none yet, so the next read can take its place.
    state.lastRead.CopyFrom(held[-1].previous)
    del held[-1]


def _upgrade(state: pb.BillingState, queued: list[pb.BillingReport]) -> None:
    """Take over the reads of release 0.1, which queued them all. The first of `queued` is on its way."""
    reads = [*queued[1:], *state.held]
    state.ClearField("held")
    if queued:
        state.lastRead.CopyFrom(queued[0])
        state.newestSent = queued[0].time
    for read in reads:
        _add_read(state, read)
