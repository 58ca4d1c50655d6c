"""Setting faults off in a fleet, and counting those that really had an effect."""

from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial

from emcm.fleet.config import RealMeter
from emcm.fleet.faults.form import LINE_EVENTS, Fault
from emcm.fleet.faults.kinds import G3, LINE, RADIO
from emcm.fleet.faults.line import LINE_SPELLS, FaultyLine, FaultyPort, LineObserver
from emcm.fleet.faults.meters import MeterFaults
from emcm.fleet.faults.radio import AIR_SPELLS, RadioFaults
from emcm.fleet.faults.state import ActiveFault, FaultState
from emcm.fleet.fleet import Fleet
from emcm.fleet.g3.faults import G3Faults
from emcm.kernel.chance import derive, draw
from emcm.kernel.clock import Timer
from emcm.kernel.errors import InputError
from emcm.kernel.notation import list_endpoints
from emcm.protocols.c1218.services import PASSWORD_SIZE
from emcm.protocols.usp.frames import PROGRAM, is_fragment

# For an endpoint that has none, as only a password that is sent can be refused.
_MADE_UP_PASSWORD = b"made up".ljust(PASSWORD_SIZE, b"\0")


@dataclass(slots=True, eq=False)
class Injection:
    fault: Fault
    addresses: Sequence[int]
    key: int
    fired: int = 0
    timer: Timer | None = None


class FaultInjector:
    def __init__(
        self, fleet: Fleet, witness: Callable[[int], LineObserver] = lambda _: LineObserver()
    ) -> None:
        self._fleet, self._field, self._clock, self._witness = fleet, fleet.radio, fleet.clock, witness
        self.fired: Counter[str] = Counter()
        self._troubles: dict[int, FaultState] = {}
        self._witnesses: dict[int, LineObserver] = {}
        self._g3 = G3Faults(fleet.g3)
        self._meters = MeterFaults(fleet.radio, fleet.clock)
        self._scheduled: list[Injection] = []
        self._armed: dict[tuple[int, str], list[Injection]] = {}
        self._field.faults.on_fire = self._point_fired
        # What each kind of fault does to an ANSI endpoint.
        self._effects: dict[str, Callable[[Injection, int], None]] = {
            **dict.fromkeys((*AIR_SPELLS, *LINE_SPELLS), self._put_in_force),
            "power_cut": self._cut_power,
            "blink": self._cut_power,
            "reset": self._reset,
            "late_time": self._delay_network_time,
            "storage": self._arm_storage_point,
            "controller_restart": self._restart_controller,
            "meter_reset": self._reset_meter,
            "wrong_password": self._refuse_password,
            "stuck_relay": self._stick_relays,
            "meter_swap": self._swap_meter,
        }

    def inject(self, fault: Fault) -> Injection:
        if fault.fault.where != G3 and fault.fault.name not in self._effects:
            raise NotImplementedError(f"the fault {fault.fault.name} has no effect in the injector")
        ansi, g3 = self._g3.split(fault, self._fleet.groups)
        addresses = [address for address in ansi if address in self._field.specs]
        real = [address for address in addresses if isinstance(self._field.specs[address].meter, RealMeter)]
        if real and (fault.fault.where == LINE or (fault.after and fault.after.event in LINE_EVENTS)):
            raise InputError(f"a real meter's line is not ours to spoil: {list_endpoints(real)}", "give --to")
        if fault.fault.name == "controller_restart" and fault.after is None:
            addresses = addresses[:1]
        addresses = sorted(addresses + g3)
        for address in addresses:
            self.watch(address)
        # Nothing of the other faults goes into the key, so that dropping one leaves the rest as they were.
        key = derive(self._fleet.config.seed, fault.fault.name, self._clock.now_us, fault.delay)
        injection = Injection(fault, addresses, key)
        self._scheduled.append(injection)
        if fault.delay:
            injection.timer = self._clock.call_later(fault.delay, self._round, injection, 1)
        else:
            self._round(injection, 1)
        return injection

    def heal(self) -> None:
        """End every fault, and unlock the endpoints that one may have locked.

        Power that is off comes back when it is due.
        """
        while self._scheduled:
            self._clock.cancel(self._scheduled.pop().timer)
        for trouble in self._troubles.values():
            trouble.heal()
        self._armed.clear()
        self._field.faults.disarm()
        self._meters.heal()
        for address in self._witnesses:
            # What a real meter has refused is none of our doing, and another try could lock the meter.
            if self._field.meter(address) is not None:
                self.unlock(address)

    def unlock(self, address: int) -> None:
        """Let an endpoint send its password again, as `fleetctl endpoint unlock` does."""
        endpoint = self._field.endpoints.get(address)
        if endpoint is not None and endpoint.meter_queue.settings.password is not None:
            endpoint.unlock()
        if address in self._witnesses:
            self._witnesses[address].unlocked()

    def watch(self, address: int) -> FaultState:
        """Take over an endpoint's radio and line. That alone changes no result."""
        if address not in self._troubles:
            trouble = FaultState(self._clock, derive(self._fleet.config.seed, address, "trouble"))
            self._troubles[address] = trouble
            if address in self._g3:
                self._g3.wire(address, trouble)
            else:
                self._witnesses[address] = self._witness(address)
                self._take_over_radio(address, trouble)
        # An import of the inventory can give an endpoint a new line.
        if address not in self._g3 and address not in self._field.meter_lines.rerouted:
            self._take_over_line(address, self._troubles[address])
        return self._troubles[address]

    def _take_over_radio(self, address: int, trouble: FaultState) -> None:
        radio = self._field.cell_of[address].access_point
        radio.down.paths[address].interfere = RadioFaults(trouble, downlink=True)
        radio.up.paths[address].interfere = RadioFaults(trouble, downlink=False)
        if self._watch_uplink not in radio.up.watchers:
            radio.up.watchers.append(self._watch_uplink)

    def _take_over_line(self, address: int, trouble: FaultState) -> None:
        cables, witness = self._field.meter_lines, self._witnesses[address]
        self._field.faults.after_operation[address] = partial(trouble.count, "operation")
        port, forget = partial(cables.port, address), partial(cables.reset_port, address)
        cables.port_makers[address] = partial(FaultyPort, trouble, witness)
        cables.rerouted[address] = partial(FaultyLine, trouble, witness, port, forget)
        forget()

    def _round(self, injection: Injection, number: int) -> None:
        fault = injection.fault
        if fault.every is not None and number != fault.times:
            injection.timer = self._clock.call_later(fault.every, self._round, injection, number + 1)
        else:
            self._scheduled.remove(injection)
        for address in injection.addresses:
            if draw(injection.key + address, number) >= fault.chance:
                continue
            strike = partial(self._strike, injection, address)
            if fault.after is None:
                strike()
            else:
                self._troubles[address].wait_for(fault.after.event, fault.after.number, strike)

    def _strike(self, injection: Injection, address: int) -> None:
        fault, kind = injection.fault, injection.fault.fault
        if address in self._g3:
            if kind.where in (RADIO, LINE):
                self._put_in_force(injection, address)
            else:
                self._g3.strike(address, kind.name, fault.lasts_us, partial(self._fire, injection, address))
        elif address in self._field.specs:  # it may have left the fleet since the injection
            self._effects[kind.name](injection, address)

    def _put_in_force(self, injection: Injection, address: int) -> None:
        """Put a fault in force on the radio or the line, which asks for it at each frame or packet."""
        fault, kind = injection.fault, injection.fault.fault
        rate, lasts_us = fault.rate, fault.lasts_us
        if rate is None and fault.after is not None:
            # An exact fault strikes for certain, and a lost ACK is then just the one.
            rate = 1.0
            if kind.where == LINE and kind.rate is not None and fault.lasts is None:
                lasts_us = 1
        elif rate is None:
            rate = 1.0 if kind.rate is None else kind.rate
        fire = partial(self._fire, injection, address)
        spell = ActiveFault(self._clock.now_us + lasts_us, rate, fault.by_us, fire)
        self._troubles[address].spells[kind.name] = spell

    def _cut_power(self, injection: Injection, address: int) -> None:
        if address in self._field.endpoints:
            self._fire(injection, address)
        self._field.cut_power(address, injection.fault.lasts_us)

    def _reset(self, injection: Injection, address: int) -> None:
        if address in self._field.endpoints:
            self._fire(injection, address)
        self._field.reset(address, injection.fault.lasts_us)

    def _delay_network_time(self, injection: Injection, address: int) -> None:
        self._field.late_time_us[address] = injection.fault.by_us
        self._reset(injection, address)

    def _arm_storage_point(self, injection: Injection, address: int) -> None:
        point = injection.fault.point or injection.fault.fault.point or ""
        self._armed.setdefault((address, point), []).append(injection)
        self._field.faults.arm(address, point)

    def _restart_controller(self, injection: Injection, address: int) -> None:
        if self._fleet.controller_host.is_up:
            self._fire(injection, address)
            self._fleet.controller_host.restart(injection.fault.lasts_us)

    def _reset_meter(self, injection: Injection, address: int) -> None:
        self._fire(injection, address)
        self._field.reset_meter(address)

    def _refuse_password(self, injection: Injection, address: int) -> None:
        self._field.give_password(address, _MADE_UP_PASSWORD)
        self._put_in_force(injection, address)

    def _stick_relays(self, injection: Injection, address: int) -> None:
        self._meters.stick_relays(address, injection.fault.lasts_us)
        self._put_in_force(injection, address)

    def _swap_meter(self, injection: Injection, address: int) -> None:
        if self._meters.swap(address, injection.fault.lasts_us):
            self._fire(injection, address)

    def _fire(self, injection: Injection, address: int) -> None:
        injection.fired += 1
        self.fired[injection.fault.fault.name] += 1
        self._fleet.log.info("fault", endpoint=address, kind=injection.fault.fault.name)

    def _point_fired(self, address: int, point: str) -> None:
        if waiting := self._armed.get((address, point)):
            self._fire(waiting.pop(0), address)

    def _watch_uplink(self, addresses: Sequence[int], raw: bytes) -> None:
        if raw[1] == PROGRAM and not is_fragment(raw) and (trouble := self._troubles.get(addresses[0])):
            self._clock.call_later(0, trouble.count, "status")
