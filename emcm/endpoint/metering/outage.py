"""Outages: judged from the meter's signals, kept on disk, and reported in the next boot indication."""

from emcm.client.dialects import BY_MODEL, UNKNOWN
from emcm.endpoint.feature import Feature
from emcm.endpoint.metering.meter_session import MeterSession
from emcm.endpoint.metering.outage_detector import OutageDetector, OutageVerdict
from emcm.endpoint.metering.state import DEVICE, MOMENTARIES
from emcm.endpoint.services import BootInfo
from emcm.kernel.clock import MILLISECOND, SECOND, Timer
from emcm.protocols.pb import metering_pb2 as pb

# In the endpoint's memory: the outages that are yet to be reported, and the one that is under way.
_POWER = "power"
_MOST_OUTAGES = 16


class OutageReports(Feature):
    """Runs an `OutageDetector` while power is in doubt, and acts on its verdicts.

    A sustained outage shuts the endpoint down. A momentary one is counted, for `QualityEvents` to report.
    """

    __slots__ = ("_detector", "_timer")

    def start(self, boot: BootInfo) -> None:
        """Record the outage that was under way when the endpoint went down, if there was one."""
        self._detector: OutageDetector | None = None
        self._timer: Timer | None = None
        state = self.metering.load(_POWER, pb.PowerState)
        if not state.failedUs:
            return
        # The capacitor may have run out before there was a verdict.
        rules = self._new_detector()
        back_us = max(boot.at_us, state.failedUs)
        sustained_at_us = min(state.interruptedUs + rules.interruption_us, state.failedUs + rules.limit_us)
        if state.sustained or (state.interruptedUs and back_us > sustained_at_us):
            state.outages.add(failed=state.failedUs // SECOND, restored=back_us // SECOND)
            self.metering.save(_POWER, pb.PowerState(outages=state.outages[-_MOST_OUTAGES:]))
        else:
            self._count_momentary(state)

    def halt(self) -> None:
        self.context.services.clock.cancel(self._timer)

    def on_signals(self, *, power_fail: bool, secondary: bool) -> None:
        """Take the meter's signals. `secondary` is true while there are zero crossings, or Vin."""
        self._detector = self._detector or self._new_detector()
        now_us = self.context.services.clock.now_us
        self._detector.on_signals(now_us, power_fail=power_fail, secondary=secondary)
        self.metering.is_meter_off = power_fail
        self.context.meter_queue.hold(power_fail)
        self._set_timer()

    async def add_to_boot_indication(self, indication: pb.BootInd, session: MeterSession | None) -> None:
        indication.outages.extend(self.metering.load(_POWER, pb.PowerState).outages)

    def on_boot_delivered(self, indication: pb.BootInd) -> None:
        if indication.outages:
            state = self.metering.load(_POWER, pb.PowerState)
            delivered_count = sum(each in indication.outages for each in state.outages)
            del state.outages[:delivered_count]
            self.metering.save(_POWER, state)

    def _new_detector(self) -> OutageDetector:
        metering = self.metering
        device = metering.load(DEVICE, pb.EndDeviceInfoRsp)
        dialect = BY_MODEL.get((device.manufacturer, device.model), UNKNOWN)
        return OutageDetector(
            interruption_us=metering.setting("outage_interruption") * MILLISECOND,
            limit_us=metering.setting("outage_limit") * MILLISECOND,
            settle_us=metering.setting("outage_settle") * MILLISECOND,
            has_secondary=dialect.has_secondary_signal,
        )

    def _set_timer(self) -> None:
        """Wait for the detector's deadline. If it has none, power is steady, and it is thrown away."""
        clock = self.context.services.clock
        clock.cancel(self._timer)
        deadline_us = None if self._detector is None else self._detector.deadline_us
        if deadline_us is None:
            self._detector = None
        else:
            self._timer = clock.call_at(max(deadline_us, clock.now_us), self._on_deadline, self._detector)

    def _on_deadline(self, detector: OutageDetector) -> None:
        """Store the detector's verdict, so that a boot can go on from it."""
        verdict = detector.expire()
        state = self.metering.load(_POWER, pb.PowerState)
        if verdict is OutageVerdict.MOMENTARY:
            self._count_momentary(state)
        else:
            state.failedUs = detector.began_us or 0
            state.interruptions = detector.interruptions
            state.interruptedUs = detector.changed_us if detector.is_off else 0
            state.sustained |= verdict is OutageVerdict.SUSTAINED
            self.metering.save(_POWER, state)
        if verdict is OutageVerdict.SUSTAINED:
            shut_down = self.metering.hardware.shut_down
            self.context.station.journal.then(shut_down, self.context.address, state.failedUs // SECOND)
        else:
            self._set_timer()

    def _count_momentary(self, state: pb.PowerState) -> None:
        momentaries = self.metering.load(MOMENTARIES, pb.Momentaries)
        if not momentaries.count:
            momentaries.firstTime = state.failedUs // SECOND
            momentaries.firstInterruptions = state.interruptions
        momentaries.count += 1
        momentaries.total += 1
        self.metering.save(MOMENTARIES, momentaries)
        self.metering.save(_POWER, pb.PowerState(outages=state.outages))
