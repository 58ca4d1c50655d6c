"""Faults that change an emulated meter itself for a while, and are then undone."""

from collections.abc import Callable
from functools import partial

from emcm.fleet.faults.state import UNTIL_HEALED
from emcm.fleet.radio_network import RadioNetwork
from emcm.kernel.clock import MINUTE, Clock, Timer
from emcm.meter.device import Meter
from emcm.meter.live_tables import takes_serial
from emcm.protocols.c1219.config import MANUFACTURER_ID

# How long the socket is empty. No endpoint's capacitor lasts that long.
_SWAP_OUTAGE_US = MINUTE


class MeterFaults:
    """Sticks relays and swaps meters, and undoes each when its time is up or the fleet is healed."""

    def __init__(self, network: RadioNetwork, clock: Clock) -> None:
        self._network = network
        self._clock = clock
        # By kind and endpoint: the timer that ends a fault, and what undoes it.
        self._in_force: dict[tuple[str, int], tuple[Timer | None, Callable[[], None]]] = {}

    def stick_relays(self, address: int, lasts_us: int) -> None:
        """Keep the meter's relays where they are, whatever it is told."""
        self._end(("stuck_relay", address))
        meter = self._network.meter(address)
        assert meter is not None
        self._set_stuck(meter, stuck=True)
        self._undo_later(("stuck_relay", address), lasts_us, partial(self._set_stuck, meter, stuck=False))

    def swap(self, address: int, lasts_us: int) -> bool:
        """Put a new meter under the endpoint. Returns False if its model shows no serial number."""
        meter = self._network.meter(address)
        assert meter is not None
        profile = meter.profile
        shows_serial = MANUFACTURER_ID in profile.tables and takes_serial(profile, f"{meter.serial:016d}")
        if not shows_serial:
            return False
        self._network.swap_meter(address, _SWAP_OUTAGE_US)
        swap_back = partial(self._network.swap_meter_back, address, _SWAP_OUTAGE_US)
        self._undo_later(("meter_swap", address), lasts_us, swap_back)
        return True

    def heal(self) -> None:
        for key in list(self._in_force):
            self._end(key)

    def _set_stuck(self, meter: Meter, *, stuck: bool) -> None:
        meter.run_due_actions(self._clock.now_us)
        meter.relays_stuck = stuck

    def _undo_later(self, key: tuple[str, int], delay_us: int, undo: Callable[[], None]) -> None:
        """Schedule the end of a fault, in place of any that was scheduled before."""
        if key in self._in_force:
            self._clock.cancel(self._in_force[key][0])
        timer = None if delay_us >= UNTIL_HEALED else self._clock.call_later(delay_us, self._end, key)
        self._in_force[key] = timer, undo

    def _end(self, key: tuple[str, int]) -> None:
        if key in self._in_force:
            timer, undo = self._in_force.pop(key)
            self._clock.cancel(timer)
            undo()
