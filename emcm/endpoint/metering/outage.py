"""Outages: judged from the meter's signals, kept on disk, and told of in the next boot indication."""

from emcm.client.dialects import BY_MODEL, UNKNOWN
from emcm.endpoint.metering.context import DEVICE, MOMENTARIES, BootInfo
from emcm.endpoint.metering.duty import Duty
from emcm.endpoint.metering.meter_session import MeterSession
from emcm.endpoint.metering.outage_detector import OutageDetector, OutageVerdict
from emcm.kernel.clock import MILLISECOND, SECOND, Timer
from emcm.protocols.pb import metering_pb2 as pb

_POWER = "power"
_MOST_OUTAGES = 16


class OutageReports(Duty):
    __slots__ = ("_detector", "_timer")

    def start(self, awakening: BootInfo) -> None:
        self._detector: OutageDetector | None = None
        self._timer: Timer | None = None
        if not (state := self.kit.load(_POWER, pb.PowerState)).failedUs:
            return
        # The capacitor may have run out before there was a verdict.
        rules, back_us = self._new_detector(), max(awakening.at_us, state.failedUs)
        is_long = back_us > min(state.interruptedUs + rules.interruption_us, state.failedUs + rules.limit_us)
        if state.sustained or (state.interruptedUs and is_long):
            state.outages.add(failed=state.failedUs // SECOND, restored=back_us // SECOND)
            self.kit.save(_POWER, pb.PowerState(outages=state.outages[-_MOST_OUTAGES:]))
        else:
            self._count_momentary(state)

    def halt(self) -> None:
        self.kit.parts.site.clock.cancel(self._timer)

    def on_signals(self, *, power_fail: bool, secondary: bool) -> None:
        """`secondary` is true while there are zero crossings, or Vin."""
        self._detector = self._detector or self._new_detector()
        self._detector.on_signals(
            self.kit.parts.site.clock.now_us, power_fail=power_fail, secondary=secondary
        )
        self.kit.dark = power_fail
        self.kit.parts.meter.hold(power_fail)
        self._set_timer()

    async def describe(self, boot: pb.BootInd, visit: MeterSession | None) -> None:
        boot.outages.extend(self.kit.load(_POWER, pb.PowerState).outages)

    def on_booted(self, boot: pb.BootInd) -> None:
        if boot.outages:
            state = self.kit.load(_POWER, pb.PowerState)
            del state.outages[: sum(each in boot.outages for each in state.outages)]
            self.kit.save(_POWER, state)

    def _new_detector(self) -> OutageDetector:
        device = self.kit.load(DEVICE, pb.EndDeviceInfoRsp)
        dialect = BY_MODEL.get((device.manufacturer, device.model), UNKNOWN)
        interruption, limit, settle = (
            self.kit.setting(f"outage_{name}") * MILLISECOND for name in ("interruption", "limit", "settle")
        )
        return OutageDetector(interruption, limit, settle, dialect.has_secondary_signal)

    def _set_timer(self) -> None:
        clock = self.kit.parts.site.clock
        self.halt()
        if self._detector is not None and (deadline_us := self._detector.deadline_us) is not None:
            self._timer = clock.call_at(max(deadline_us, clock.now_us), self._expire, self._detector)
        else:
            self._detector = None

    def _expire(self, detector: OutageDetector) -> None:
        kit, verdict, state = self.kit, detector.expire(), self.kit.load(_POWER, pb.PowerState)
        if verdict is OutageVerdict.MOMENTARY:
            self._count_momentary(state)
        else:
            state.failedUs, state.interruptions = detector.began_us or 0, detector.interruptions
            state.interruptedUs = detector.changed_us if detector.is_off else 0
            state.sustained |= verdict is OutageVerdict.SUSTAINED
            kit.save(_POWER, state)
        if verdict is OutageVerdict.SUSTAINED:
            kit.parts.station.journal.then(kit.board.shut_down, kit.parts.address, state.failedUs // SECOND)
        else:
            self._set_timer()

    def _count_momentary(self, state: pb.PowerState) -> None:
        blinks = self.kit.load(MOMENTARIES, pb.Momentaries)
        if not blinks.count:
            blinks.firstTime, blinks.firstInterruptions = state.failedUs // SECOND, state.interruptions
        blinks.count, blinks.total = blinks.count + 1, blinks.total + 1
        self.kit.save(MOMENTARIES, blinks)
        self.kit.save(_POWER, pb.PowerState(outages=state.outages))
