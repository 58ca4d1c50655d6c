"""The mains of a fleet that has metering on: what an outage does to a meter, its signals and its endpoint."""

from dataclasses import dataclass, field
from functools import partial
from typing import Protocol

from emcm.client.dialects import BY_NAME, UNKNOWN
from emcm.endpoint.endpoint import Endpoint
from emcm.endpoint.metering.capacitor import Capacitor, LastGasp
from emcm.endpoint.metering.context import BootInfo
from emcm.endpoint.services import EndpointServices, MeterSocket
from emcm.endpoint.stored import StoredEndpoint
from emcm.kernel.chance import derive, draw
from emcm.kernel.clock import MILLISECOND, Clock, Timer
from emcm.links.usp.radio_port import RadioPort
from emcm.meter.device import Meter
from emcm.protocols.pb import metering_pb2 as pb

# The secondary signal follows PF within this.
_SKEW_US = 20 * MILLISECOND
_PULSE_US = 500 * MILLISECOND


# Why an endpoint boots, and when that came about.
Cause = tuple["pb.BootReason", int]


class PoweredDevices(Protocol):
    endpoints: dict[int, Endpoint]

    def meter(self, address: int) -> Meter | None: ...

    def uplink(self, address: int) -> RadioPort: ...

    def switch_off(self, address: int) -> None: ...

    def switch_on(self, address: int, cause: Cause, delay_us: int = 0) -> None: ...


@dataclass(slots=True)
class _PowerState:
    capacitor: Capacitor = field(default_factory=Capacitor)
    returns: Timer | None = None  # set while the mains are out
    returned_us: int = 0
    runs_out: Timer | None = None
    gasp: LastGasp | None = None
    is_dead: bool = False  # for want of power, and so to be booted by its return


class Mains:
    """Endpoints that have never lost power have no entry, and a full capacitor."""

    def __init__(self, clock: Clock, wiring: PoweredDevices, seed: int, spread_us: int) -> None:
        """Endpoints join within `spread_us` of the fleet's start."""
        self._spread_us = spread_us
        self._clock, self._wiring, self._key = clock, wiring, derive(seed, "mains")
        self._supplies: dict[int, _PowerState] = {}

    def build(
        self,
        address: int,
        site: EndpointServices,
        socket: MeterSocket,
        stored: StoredEndpoint,
        late_us: int,
        cause: Cause | None,
    ) -> Endpoint:
        boot = self.boot_info(address, cause)
        return Endpoint(address, site, self._wiring.uplink(address), socket, stored, late_us, boot)

    def boot_info(self, address: int, cause: Cause | None) -> BootInfo:
        """Return what an endpoint's hardware reports at a boot. With no `cause`, the fleet is starting."""
        if cause is not None:
            return BootInfo(self, *cause)
        delay_us = int(draw(self._key, address) * self._spread_us)
        return BootInfo(self, pb.START, self._clock.now_us, delay_us)

    def cut(self, address: int, duration_us: int) -> None:
        """Overlapping outages last until the later of their ends."""
        clock, supply = self._clock, self._supplies.setdefault(address, _PowerState())
        back_us = clock.now_us + duration_us
        if supply.returns is not None:
            back_us = max(back_us, supply.returns[0])
            clock.cancel(supply.returns)
        else:
            if (meter := self._wiring.meter(address)) is not None:
                meter.power_off(clock.now_us)
            supply.capacitor.disturb(clock.now_us, draining=True)
            self._last(address, supply, supply.capacitor.lasts_us(clock.now_us))
            self._toggle(address, power_fail=True)
        supply.returns = clock.call_at(back_us, self._restore, address, supply)

    def on_meter_reset(self, address: int) -> None:
        """Some models pulse PF, and PF alone."""
        meter = self._wiring.meter(address)
        if (
            self._is_out(address)
            or meter is None
            or not BY_NAME.get(meter.profile.name, UNKNOWN).pulses_on_reset
        ):
            return
        self._supplies.setdefault(address, _PowerState()).capacitor.disturb(
            self._clock.now_us, draining=False
        )
        self._signal(address, power_fail=True)
        self._clock.call_later(_PULSE_US, self._signal, address)

    def forget(self, address: int) -> None:
        """Its endpoint is leaving the fleet."""
        supply = self._supplies.pop(address, None) or _PowerState()
        self._clock.cancel(supply.returns)
        self._clock.cancel(supply.runs_out)
        if supply.gasp is not None:
            supply.gasp.stop()
        if supply.returns is not None and (meter := self._wiring.meter(address)) is not None:
            meter.power_on(self._clock.now_us)

    def may_boot(self, address: int) -> bool:
        """If not, it is booted once it can be."""
        if (supply := self._supplies.get(address)) is None:
            return True
        if supply.returns is not None or supply.gasp is not None:
            supply.is_dead = True
            return False
        supply.capacitor.disturb(self._clock.now_us, draining=False)
        return True

    def restart(self, address: int) -> None:
        self._wiring.switch_off(address)
        self._wiring.switch_on(address, (pb.FIRMWARE, self._clock.now_us))

    def shut_down(self, address: int, failed_s: int) -> None:
        supply = self._supplies.setdefault(address, _PowerState())
        self._wiring.switch_off(address)
        end = partial(self._die, address, supply)
        supply.gasp = LastGasp(self._wiring.uplink(address), address, failed_s, supply.capacitor, end)
        if supply.returns is None:
            self._last(address, supply, supply.gasp.extra_us())

    def _restore(self, address: int, supply: _PowerState) -> None:
        supply.returns, supply.returned_us = None, self._clock.now_us
        if (meter := self._wiring.meter(address)) is not None:
            meter.power_on(self._clock.now_us)
        supply.capacitor.disturb(self._clock.now_us, draining=False)
        self._clock.cancel(supply.runs_out)
        if supply.gasp is not None:
            self._last(address, supply, supply.gasp.extra_us())
        elif supply.is_dead:
            self._boot(address, supply)
        else:
            self._toggle(address, power_fail=False)

    def _last(self, address: int, supply: _PowerState, duration_us: int) -> None:
        self._clock.cancel(supply.runs_out)
        supply.runs_out = self._clock.call_later(duration_us, self._die, address, supply)

    def _die(self, address: int, supply: _PowerState) -> None:
        self._clock.cancel(supply.runs_out)
        if supply.gasp is not None:
            supply.gasp.stop()
        supply.gasp, supply.is_dead = None, True
        self._wiring.switch_off(address)
        if supply.returns is None:
            self._boot(address, supply)

    def _boot(self, address: int, supply: _PowerState) -> None:
        supply.is_dead = False
        self._wiring.switch_on(address, (pb.POWER, supply.returned_us))

    def _toggle(self, address: int, *, power_fail: bool) -> None:
        self._signal(address, secondary=power_fail)
        skew_us = int(draw(self._key + address, self._clock.now_us) * _SKEW_US)
        self._clock.call_later(skew_us, self._signal, address)

    def _signal(self, address: int, *, power_fail: bool | None = None, secondary: bool | None = None) -> None:
        """What is not given is as the mains are."""
        is_out, endpoint = self._is_out(address), self._wiring.endpoints.get(address)
        if endpoint is not None:
            endpoint.metering.outage.on_signals(
                power_fail=is_out if power_fail is None else power_fail,
                secondary=not is_out if secondary is None else secondary,
            )

    def _is_out(self, address: int) -> bool:
        return address in self._supplies and self._supplies[address].returns is not None
