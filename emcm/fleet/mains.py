"""The mains of a fleet that has metering on: what an outage does to a meter, its signals and its endpoint.

When the mains fail, the meter stops and raises its signal PF (power fail). The endpoint lives on its
capacitor, and judges the outage from the signals. One of three things comes first:

- The mains return. The signals go back, and the endpoint has never stopped.
- The endpoint finds the outage sustained, and calls `shut_down`. It sends its last gasps, and is then off.
- The capacitor runs out, and the endpoint is off.

An endpoint that is off boots once the mains are back and its last gasps are over.
"""

from dataclasses import dataclass, field
from functools import partial
from typing import Protocol

from emcm.client.dialects import BY_NAME, UNKNOWN
from emcm.endpoint.endpoint import Endpoint
from emcm.endpoint.metering.capacitor import Capacitor, LastGasp
from emcm.endpoint.metering.outage import OutageReports
from emcm.endpoint.services import BootInfo
from emcm.kernel.chance import derive, draw
from emcm.kernel.clock import MILLISECOND, Clock, Timer
from emcm.links.usp.radio_port import RadioPort
from emcm.meter.device import Meter
from emcm.models.profile_inline import base_name
from emcm.protocols.pb import metering_pb2 as pb

# The secondary signal follows PF within this.
_SKEW_US = 20 * MILLISECOND
# How long PF pulses when a meter resets.
_PULSE_US = 500 * MILLISECOND

# Why an endpoint boots, and when that came about.
Cause = tuple["pb.BootReason", int]


class PoweredDevices(Protocol):
    """What the mains need of the network that they feed."""

    # Those that are running, by address.
    endpoints: dict[int, Endpoint]

    def meter(self, address: int) -> Meter | None: ...

    def uplink(self, address: int) -> RadioPort: ...

    def switch_off(self, address: int) -> None: ...

    def switch_on(self, address: int, cause: Cause, delay_us: int = 0) -> None: ...


@dataclass(slots=True)
class _PowerState:
    """The power of one endpoint and its meter."""

    capacitor: Capacitor = field(default_factory=Capacitor)
    # Set for as long as the mains are out.
    return_timer: Timer | None = None
    returned_us: int = 0
    # When this fires, the endpoint goes off.
    off_timer: Timer | None = None
    last_gasp: LastGasp | None = None
    # Whether the endpoint is off for want of power, and so is to be booted when that returns.
    is_off: bool = False


class Mains:
    """Cuts and restores power. To the endpoints it is their `EndpointHardware`."""

    def __init__(self, clock: Clock, devices: PoweredDevices, seed: int, spread_us: int) -> None:
        """Endpoints join the network within `spread_us` of the fleet's start."""
        self._clock = clock
        self._devices = devices
        self._key = derive(seed, "mains")
        self._spread_us = spread_us
        # Endpoints that have never lost power have no entry, and a full capacitor.
        self._states: dict[int, _PowerState] = {}

    def boot_info(self, address: int, cause: Cause | None) -> BootInfo:
        """Return what an endpoint's hardware reports at a boot. With no `cause`, the fleet is starting."""
        if cause is not None:
            return BootInfo(self, *cause)
        delay_us = int(draw(self._key, address) * self._spread_us)
        return BootInfo(self, pb.START, self._clock.now_us, delay_us)

    def cut(self, address: int, duration_us: int) -> None:
        """Begin an outage. Overlapping outages last until the later of their ends."""
        clock = self._clock
        power = self._states.setdefault(address, _PowerState())
        back_us = clock.now_us + duration_us
        if power.return_timer is not None:
            back_us = max(back_us, power.return_timer[0])
            clock.cancel(power.return_timer)
        else:
            if (meter := self._devices.meter(address)) is not None:
                meter.power_off(clock.now_us)
            power.capacitor.disturb(clock.now_us, draining=True)
            self._go_off_when_empty(address, power)
            self._toggle_signals(address, power_fail=True)
        power.return_timer = clock.call_at(back_us, self._restore, address, power)

    def on_meter_reset(self, address: int) -> None:
        """Pulse PF, and PF alone, if this model of meter does that when it resets."""
        meter = self._devices.meter(address)
        if meter is None or self._is_out(address):
            return
        if not BY_NAME.get(base_name(meter.profile), UNKNOWN).pulses_on_reset:
            return
        power = self._states.setdefault(address, _PowerState())
        power.capacitor.disturb(self._clock.now_us, draining=False)
        self._send_signals(address, power_fail=True)
        self._clock.call_later(_PULSE_US, self._send_signals, address)

    def forget(self, address: int) -> None:
        """End any outage of an endpoint that is leaving the fleet."""
        power = self._states.pop(address, None)
        if power is None:
            return
        self._clock.cancel(power.return_timer)
        self._clock.cancel(power.off_timer)
        if power.last_gasp is not None:
            power.last_gasp.stop()
        if power.return_timer is not None and (meter := self._devices.meter(address)) is not None:
            meter.power_on(self._clock.now_us)

    def may_boot(self, address: int) -> bool:
        """Return whether an endpoint can boot now. If not, it is booted once it can."""
        power = self._states.get(address)
        if power is None:
            return True
        if power.return_timer is not None or power.last_gasp is not None:
            power.is_off = True
            return False
        power.capacitor.disturb(self._clock.now_us, draining=False)
        return True

    def restart(self, address: int) -> None:
        """Reboot an endpoint, to activate new firmware."""
        self._devices.switch_off(address)
        self._devices.switch_on(address, (pb.FIRMWARE, self._clock.now_us))

    def shut_down(self, address: int, failed_s: int) -> None:
        """Stop an endpoint that has found its outage sustained, and send its last gasps."""
        power = self._states.setdefault(address, _PowerState())
        self._devices.switch_off(address)
        power.last_gasp = LastGasp(
            self._devices.uplink(address),
            address,
            failed_s,
            power.capacitor,
            on_load_change=partial(self._go_off_when_empty, address, power),
            on_end=partial(self._go_off, address, power),
        )
        if power.return_timer is None:
            self._go_off_after(address, power, power.last_gasp.extra_us())

    def _restore(self, address: int, power: _PowerState) -> None:
        """End an outage."""
        power.return_timer = None
        power.returned_us = self._clock.now_us
        if (meter := self._devices.meter(address)) is not None:
            meter.power_on(self._clock.now_us)
        power.capacitor.disturb(self._clock.now_us, draining=False)
        self._clock.cancel(power.off_timer)
        if power.last_gasp is not None:
            self._go_off_after(address, power, power.last_gasp.extra_us())
        elif power.is_off:
            self._boot(address, power)
        else:
            self._toggle_signals(address, power_fail=False)

    def _go_off_when_empty(self, address: int, power: _PowerState) -> None:
        """Have an endpoint that lives on its capacitor go off when that runs out."""
        if power.capacitor.draining:
            self._go_off_after(address, power, power.capacitor.lasts_us(self._clock.now_us))

    def _go_off_after(self, address: int, power: _PowerState, duration_us: int) -> None:
        self._clock.cancel(power.off_timer)
        power.off_timer = self._clock.call_later(duration_us, self._go_off, address, power)

    def _go_off(self, address: int, power: _PowerState) -> None:
        """Stop an endpoint and its last gasps. It boots at once if the mains are back."""
        self._clock.cancel(power.off_timer)
        if power.last_gasp is not None:
            power.last_gasp.stop()
        power.last_gasp = None
        power.is_off = True
        self._devices.switch_off(address)
        if power.return_timer is None:
            self._boot(address, power)

    def _boot(self, address: int, power: _PowerState) -> None:
        power.is_off = False
        self._devices.switch_on(address, (pb.POWER, power.returned_us))

    def _toggle_signals(self, address: int, *, power_fail: bool) -> None:
        """Change PF now, and the secondary signal a moment later."""
        # The secondary signal is true with power, so its old level is the new one of PF.
        self._send_signals(address, secondary=power_fail)
        skew_us = int(draw(self._key + address, self._clock.now_us) * _SKEW_US)
        self._clock.call_later(skew_us, self._send_signals, address)

    def _send_signals(
        self, address: int, *, power_fail: bool | None = None, secondary: bool | None = None
    ) -> None:
        """Show a running endpoint its meter's signals. One that is not given is as the mains are."""
        endpoint = self._devices.endpoints.get(address)
        if endpoint is None or endpoint.scheduler is None:
            return
        is_out = self._is_out(address)
        endpoint.scheduler.feature(OutageReports).on_signals(
            power_fail=is_out if power_fail is None else power_fail,
            secondary=not is_out if secondary is None else secondary,
        )

    def _is_out(self, address: int) -> bool:
        return address in self._states and self._states[address].return_timer is not None
