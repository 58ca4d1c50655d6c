"""Faults that change an emulated meter itself for a while, and are then undone."""

from collections.abc import Callable
from functools import partial
from typing import Protocol

from emcm.fleet.faults.data import DataFaults
from emcm.fleet.faults.state import UNTIL_HEALED
from emcm.kernel.clock import MINUTE, Clock, Timer
from emcm.meter.device import Meter
from emcm.meter.live_tables import takes_serial
from emcm.protocols.c1219.config import MANUFACTURER_ID

# How long the socket is empty. No endpoint's capacitor lasts that long.
_SWAP_OUTAGE_US = MINUTE


class MeterSockets(Protocol):
    """Emulated meters, each in its socket. `RadioNetwork` is one such, and documents the methods."""

    def meter(self, address: int) -> Meter | None: ...

    def is_powered(self, address: int) -> bool: ...

    def cut_power(self, address: int, duration_us: int) -> None: ...

    def reset_meter(self, address: int) -> None: ...

    def swap_meter(self, address: int, outage_us: int) -> None: ...

    def swap_meter_back(self, address: int, outage_us: int) -> None: ...


def shows_serial(meter: Meter) -> bool:
    """Return whether ST1 shows the meter's serial number, without which nobody could notice a swap."""
    profile = meter.profile
    return MANUFACTURER_ID in profile.tables and takes_serial(profile, f"{meter.serial:016d}")


class MeterFaults:
    """Sticks relays and swaps meters, and undoes each when its time is up or the fleet is healed."""

    def __init__(self, network: MeterSockets, clock: Clock, meter_time_us: Callable[[], int]) -> None:
        """Faults are timed on `clock`. `meter_time_us` gives the time that the meters have got to."""
        self._meter_time_us = meter_time_us
        self._network = network
        self._clock = clock
        self.data = DataFaults(network.meter, clock, meter_time_us)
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
        if not shows_serial(meter):
            return False
        self.data.heal_meter(address)
        self._network.swap_meter(address, _SWAP_OUTAGE_US)
        self._undo_later(("meter_swap", address), lasts_us, partial(self._swap_back, address))
        return True

    def heal(self) -> None:
        self.data.heal()
        for key in list(self._in_force):
            self._end(key)

    def _swap_back(self, address: int) -> None:
        self.data.heal_meter(address)
        self._network.swap_meter_back(address, _SWAP_OUTAGE_US)

    def _set_stuck(self, meter: Meter, *, stuck: bool) -> None:
        meter.run_due_actions(self._meter_time_us())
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
