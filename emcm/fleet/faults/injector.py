"""Setting faults off in a fleet, and counting those that really had an effect."""

from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial

from emcm.fleet.faults.air import TroubledAir
from emcm.fleet.faults.form import Fault
from emcm.fleet.faults.kinds import DEVICE, LINE, RADIO
from emcm.fleet.faults.line import TroubledLine, TroubledPort, Witness
from emcm.fleet.faults.trouble import Spell, Trouble
from emcm.fleet.fleet import Fleet
from emcm.fleet.g3.faults import G3Faults
from emcm.fleet.layout import RealMeter
from emcm.kernel.chance import derive, draw
from emcm.kernel.clock import Timer
from emcm.kernel.errors import InputError
from emcm.kernel.values import list_endpoints
from emcm.protocols.usp.frames import PROGRAM, is_fragment


@dataclass(slots=True, eq=False)
class Injection:
    fault: Fault
    addresses: Sequence[int]
    key: int
    fired: int = 0
    timer: Timer | None = None


class Injector:
    def __init__(self, fleet: Fleet, witness: Callable[[int], Witness] = lambda _: Witness()) -> None:
        self._fleet, self._field, self._clock, self._witness = fleet, fleet.field, fleet.clock, witness
        self.fired: Counter[str] = Counter()
        self._troubles: dict[int, Trouble] = {}
        self._g3 = G3Faults(fleet.g3)
        self._scheduled: list[Injection] = []
        self._armed: dict[tuple[int, str], list[Injection]] = {}
        self._field.faults.on_fire = self._point_fired
        for cell in self._field.cells:
            cell.radio.up.watchers.append(self._watch_uplink)

    def inject(self, fault: Fault) -> Injection:
        ansi, g3 = self._g3.split(fault, self._fleet.groups)
        addresses = [address for address in ansi if address in self._field.batches]
        real = [address for address in addresses if isinstance(self._field.batches[address].meter, RealMeter)]
        if real and (fault.fault.where == LINE or (fault.after and fault.after.event in ("packet", "ack"))):
            raise InputError(f"a real meter's line is not ours to spoil: {list_endpoints(real)}", "give --to")
        if fault.fault.name == "controller_restart" and fault.after is None:
            addresses = addresses[:1]
        addresses = sorted(addresses + g3)
        for address in addresses:
            self.watch(address)
        # Nothing of the other faults goes into the key, so that dropping one leaves the rest as they were.
        key = derive(self._fleet.layout.seed, fault.fault.name, self._clock.now_us, fault.delay)
        injection = Injection(fault, addresses, key)
        self._scheduled.append(injection)
        if fault.delay:
            injection.timer = self._clock.call_later(fault.delay, self._round, injection, 1)
        else:
            self._round(injection, 1)
        return injection

    def heal(self) -> None:
        """End every fault, but for the power, which comes back when it is due."""
        while self._scheduled:
            self._clock.cancel(self._scheduled.pop().timer)
        for trouble in self._troubles.values():
            trouble.heal()
        self._armed.clear()
        self._field.faults.disarm()

    def watch(self, address: int) -> Trouble:
        """Take over an endpoint's radio and line. That alone changes no result."""
        if address not in self._troubles:
            trouble = Trouble(self._clock, derive(self._fleet.layout.seed, address, "trouble"))
            self._troubles[address] = trouble
            if address in self._g3:
                self._g3.wire(address, trouble)
                return trouble
            radio, cables, witness = (
                self._field.cell_of[address].radio,
                self._field.cables,
                self._witness(address),
            )
            radio.down.paths[address].interfere = TroubledAir(trouble, downlink=True)
            radio.up.paths[address].interfere = TroubledAir(trouble, downlink=False)
            self._field.faults.after_operation[address] = partial(trouble.count, "operation")
            port, forget = partial(cables.port, address), partial(cables.reset_port, address)
            cables.port_makers[address] = partial(TroubledPort, trouble, witness)
            cables.rerouted[address] = partial(TroubledLine, trouble, witness, port, forget)
            forget()
        return self._troubles[address]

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
        fault, kind, field = injection.fault, injection.fault.fault, self._field
        lasts_us = (kind.lasts_us or 0) if fault.lasts is None else fault.lasts
        by_us = (kind.by_us or 0) if fault.by is None else fault.by
        fire = partial(self._fire, injection, address)
        if address in self._g3 and kind.where not in (RADIO, LINE):
            self._g3.strike(address, kind.name, lasts_us, fire)
        elif kind.name == "storage":
            point = fault.point or kind.point or ""
            self._armed.setdefault((address, point), []).append(injection)
            field.faults.arm(address, point)
        elif kind.name == "meter_reset":
            fire()
            field.reset_meter(address)
        elif kind.where != DEVICE:
            # An exact fault strikes for certain, and a lost ACK is then just the one.
            exact = fault.after is not None and fault.rate is None
            rate = 1.0 if exact or kind.rate is None else kind.rate if fault.rate is None else fault.rate
            once = exact and kind.where == LINE and kind.rate is not None and fault.lasts is None
            spell = Spell(self._clock.now_us + (1 if once else lasts_us), rate, by_us, fire)
            self._troubles[address].spells[kind.name] = spell
        elif kind.name == "controller_restart":
            if self._fleet.head_end.is_up:
                fire()
                self._fleet.head_end.restart(lasts_us)
        else:
            if address in field.endpoints:
                fire()
            if by_us:
                field.late_time_us[address] = by_us
            (field.cut_power if kind.name in ("power_cut", "blink") else field.reset)(address, lasts_us)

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
