"""Setting off the faults that spoil a meter's data, and ending them. `emcm.meter.data_faults` has their work.

One that lasts may have no effect at first, as when a register sticks while the relay is open. So it is looked
at again, less and less often, and is counted as having struck only once it has changed something.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace

from emcm.fleet.faults.state import UNTIL_HEALED, Strike
from emcm.kernel.clock import MINUTE, SECOND, Clock, Timer
from emcm.meter import data_faults, metrology
from emcm.meter.data_faults import EffectTest
from emcm.meter.device import Meter

_EVENT_CODES = {"sag": metrology.SAG, "swell": metrology.SWELL}


@dataclass(slots=True)
class _LastingFault:
    strike: Strike
    meter: Meter
    # None once the strike has been counted.
    has_had_effect: EffectTest | None
    look_timer: Timer | None = None
    end_timer: Timer | None = None


class DataFaults:
    """Spoils the data of emulated meters."""

    def __init__(
        self, find_meter: Callable[[int], Meter | None], clock: Clock, meter_time_us: Callable[[], int]
    ) -> None:
        """Faults are timed on `clock`. `meter_time_us` gives the time that the meters have got to."""
        self._find_meter = find_meter
        self._clock = clock
        self._meter_time_us = meter_time_us
        # By endpoint, and then by kind.
        self._in_force: dict[int, dict[str, _LastingFault]] = {}

    def set_off(self, strike: Strike) -> None:
        """Give a strike its effect on the meter that is in its endpoint's socket."""
        self._end(strike.address, strike.kind)
        meter = self._find_meter(strike.address)
        assert meter is not None
        now_s = self._catch_up(meter)
        match strike.kind:
            case "spike":
                if data_faults.add_spike(meter, now_s, round(1000 * strike.size)):
                    strike.count()
            case "rollover":
                if jump_wh := data_faults.approach_rollover(meter, now_s, strike.lasts_us // SECOND):
                    replace(strike, size=jump_wh / 1000).count()
            case "sag" | "swell":
                cycles = max(1, round(strike.lasts_us * meter.profile.service.hertz / SECOND))
                if meter.disturb(now_s * SECOND, _EVENT_CODES[strike.kind], cycles, strike.size):
                    strike.count()
            case data_faults.STUCK_REGISTER:
                self._follow(strike, meter, data_faults.stick_registers(meter, now_s))
            case data_faults.REVERSE_FLOW:
                self._follow(strike, meter, data_faults.reverse_flow(meter, now_s))
            case data_faults.TAMPER:
                self._follow(strike, meter, data_faults.tamper(meter, now_s, strike.size))
            case data_faults.CLOCK_DRIFT:
                self._follow(strike, meter, data_faults.drift_clock(meter, now_s, strike.size))
            case _:
                raise NotImplementedError(f"the fault {strike.kind} does nothing to a meter's data")

    def heal_meter(self, address: int) -> None:
        """End the faults of one endpoint's meter."""
        for kind in list(self._in_force.get(address, ())):
            self._end(address, kind)

    def heal(self) -> None:
        for address in list(self._in_force):
            self.heal_meter(address)

    def _catch_up(self, meter: Meter) -> int:
        """Bring a meter up to the present, and return that in seconds."""
        now_us = self._meter_time_us()
        meter.run_due_actions(now_us)
        metrology.catch_up(meter, now_us // SECOND)
        return now_us // SECOND

    def _follow(self, strike: Strike, meter: Meter, has_had_effect: EffectTest) -> None:
        """Look for the effect of a fault that has just begun, and end it when its time is up."""
        fault = _LastingFault(strike, meter, has_had_effect)
        self._in_force.setdefault(strike.address, {})[strike.kind] = fault
        if strike.lasts_us < UNTIL_HEALED:
            fault.end_timer = self._clock.call_later(strike.lasts_us, self._end, strike.address, strike.kind)
        self._look_for_effect(fault, SECOND)

    def _look_for_effect(self, fault: _LastingFault, again_in_us: int) -> None:
        self._count_if_struck(fault)
        if fault.has_had_effect is not None:
            next_wait_us = min(2 * again_in_us, MINUTE)
            fault.look_timer = self._clock.call_later(again_in_us, self._look_for_effect, fault, next_wait_us)

    def _count_if_struck(self, fault: _LastingFault) -> None:
        if self._find_meter(fault.strike.address) is not fault.meter:
            fault.has_had_effect = None  # an import has taken it out of the fleet
        if fault.has_had_effect is None:
            return
        self._catch_up(fault.meter)
        if fault.has_had_effect():
            fault.has_had_effect = None
            fault.strike.count()

    def _end(self, address: int, kind: str) -> None:
        fault = self._in_force.get(address, {}).pop(kind, None)
        if fault is None:
            return
        self._clock.cancel(fault.look_timer)
        self._clock.cancel(fault.end_timer)
        self._count_if_struck(fault)
        if self._find_meter(address) is fault.meter:
            data_faults.end(fault.meter, self._catch_up(fault.meter), kind)
        fault.strike.on_end(fault.strike)
