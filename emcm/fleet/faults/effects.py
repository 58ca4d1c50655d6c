"""What each fault does to one endpoint. The rows of `kinds.py` name these.

An effect calls `strike.count` if it really changes something. `kinds.py` says why this imports so little.
"""

from typing import TYPE_CHECKING, Protocol

from emcm.fleet.faults.state import FaultState, Strike
from emcm.fleet.network import Network

if TYPE_CHECKING:
    from emcm.fleet.faults.meters import MeterFaults, MeterSockets
    from emcm.fleet.faults.radio_target import RadioFaultTarget


class FaultTarget(Protocol):
    """One network, as faults see it."""

    @property
    def network(self) -> Network: ...

    def attach(self, address: int, state: FaultState) -> None:
        """Have an endpoint's traffic consult `state` from now on. It may be called again."""

    def heal(self) -> None:
        """Undo whatever faults have done outside the endpoints' fault states."""


class MeterFaultTarget(Protocol):
    """Emulated meters, as faults see them: those of the radio network, or those of `meter serve`."""

    @property
    def network(self) -> "MeterSockets": ...

    @property
    def meters(self) -> "MeterFaults": ...

    def ensure_password(self, address: int) -> None:
        """See to it that the meter is sent a password, as far as that is up to us."""


# On any network


def put_in_force(target: object, strike: Strike) -> None:
    """Start a fault that the endpoint's radio or line asks about at each frame or packet."""
    strike.put_in_force()


def cut_power(target: FaultTarget | MeterFaultTarget, strike: Strike) -> None:
    returns_us = strike.began_us + strike.lasts_us
    # One that falls within an earlier cut changes nothing.
    if returns_us > strike.state.power_returns_us:
        strike.state.power_returns_us = returns_us
        strike.count()
    target.network.cut_power(strike.address, strike.lasts_us)


def reset(target: FaultTarget, strike: Strike) -> None:
    if target.network.is_powered(strike.address):
        strike.count()
    target.network.reset(strike.address, strike.lasts_us)


# On the radio network


def delay_network_time(target: "RadioFaultTarget", strike: Strike) -> None:
    target.network.late_time_us[strike.address] = strike.by_us
    reset(target, strike)


def fail_at_point(target: "RadioFaultTarget", strike: Strike) -> None:
    target.arm_point(strike.address, strike.point, on_failure=strike.count)


def restart_controller(target: "RadioFaultTarget", strike: Strike) -> None:
    if target.controller_host.is_up:
        strike.count()
        target.controller_host.restart(strike.lasts_us)


# On an emulated meter


def reset_meter(target: MeterFaultTarget, strike: Strike) -> None:
    strike.count()
    target.network.reset_meter(strike.address)


def refuse_password(target: MeterFaultTarget, strike: Strike) -> None:
    target.ensure_password(strike.address)
    strike.put_in_force()


def stick_relays(target: MeterFaultTarget, strike: Strike) -> None:
    target.meters.stick_relays(strike.address, strike.lasts_us)
    # So that the line counts it, once a relay command arrives.
    strike.put_in_force()


def swap_meter(target: MeterFaultTarget, strike: Strike) -> None:
    if target.meters.swap(strike.address, strike.lasts_us):
        strike.count()


def spoil_data(target: MeterFaultTarget, strike: Strike) -> None:
    target.meters.data.set_off(strike)
