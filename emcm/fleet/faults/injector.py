"""Setting faults off in a fleet: which endpoints each can strike, and on which network."""

from collections.abc import Callable, Sequence

from emcm.fleet.faults.choosing import choose_endpoints
from emcm.fleet.faults.effects import FaultTarget, cut_power
from emcm.fleet.faults.form import Fault
from emcm.fleet.faults.history import StrikeRecord
from emcm.fleet.faults.kinds import DATA, FaultKind
from emcm.fleet.faults.line import LineObserver
from emcm.fleet.faults.radio_target import RadioFaultTarget
from emcm.fleet.faults.schedule import FaultSchedule, Injection
from emcm.fleet.faults.sizes import KWH, PERCENT
from emcm.fleet.faults.state import Ending, FaultState, Strike
from emcm.fleet.fleet import RunningFleet
from emcm.fleet.g3.faults import G3FaultTarget
from emcm.kernel.clock import SECOND
from emcm.kernel.errors import InputError
from emcm.kernel.notation import list_endpoints


class FaultInjector(FaultSchedule):
    """Injects faults into one fleet. `fired` counts, by kind, the strikes that had an effect."""

    def __init__(
        self, fleet: RunningFleet, make_observer: Callable[[int], LineObserver] = lambda _: LineObserver()
    ) -> None:
        """`make_observer` is asked once for each ANSI endpoint that is watched."""
        super().__init__(fleet.clock, fleet.config.seed)
        self._fleet = fleet
        self._radio = RadioFaultTarget(fleet.radio, fleet.controller_host, fleet.clock, make_observer)
        self._targets: list[FaultTarget] = [self._radio]
        if fleet.g3 is not None:
            self._targets.append(G3FaultTarget(fleet.g3))

    def inject(self, fault: Fault) -> Injection:
        """Start a fault on those of the endpoints it names that take it. Raises InputError if none does."""
        fleet = self._fleet
        named = fleet.resolve_on_all_networks(fault.to)
        taking = choose_endpoints(fault, fleet.config, named, () if fleet.g3 is None else fleet.g3.addresses)
        addresses = self._choose_own_endpoints(fault, taking)
        has_to_do_with_traffic = fault.fault.where != DATA or fault.after is not None
        if has_to_do_with_traffic:
            for address in addresses:
                self.watch(address)
        injection = self._schedule(fault, addresses)
        injection.passed_over = len(named) - len(taking)
        return injection

    def heal(self) -> None:
        """End every fault, and unlock the endpoints that one may have locked.

        Power that is off comes back when it is due.
        """
        super().heal()
        for target in self._targets:
            target.heal()
        self._fleet.fault_history.heal()

    def unlock(self, address: int) -> None:
        """Let an endpoint send its password again, as `fleetctl endpoint unlock` does."""
        self._radio.unlock(address)

    def watch(self, address: int) -> FaultState:
        """Take over an endpoint's radio and line, and return its fault state. That changes no result."""
        state = self.state_of(address)
        self._target_of(address).attach(address, state)
        return state

    def _target_of(self, address: int) -> FaultTarget:
        """Return the target for an endpoint's network. One that this process lacks is on the radio."""
        for target in self._targets:
            if address in target.network.addresses:
                return target
        return self._radio

    def _choose_own_endpoints(self, fault: Fault, taking: Sequence[int]) -> list[int]:
        """Return the endpoints for this process to strike, out of those that take the fault."""
        addresses = [address for address in taking if address in self._target_of(address).network.addresses]
        if fault.needs_emulated_meter:
            self._check_no_real_meter(fault.fault, addresses)
        if fault.fault.is_central and fault.after is None:
            return addresses[:1]
        return addresses

    def _check_no_real_meter(self, kind: FaultKind, addresses: Sequence[int]) -> None:
        specs = self._fleet.radio.specs
        if real := [address for address in addresses if address in specs and specs[address].has_real_meter]:
            part = "data" if kind.where == DATA else "line"
            raise InputError(
                f"a real meter's {part} is not ours to spoil: {list_endpoints(real)}", "give --to"
            )

    def _give_effect(self, kind: FaultKind, strike: Strike) -> None:
        target = self._target_of(strike.address)
        if strike.address not in target.network.addresses:
            return  # it has left the fleet since the injection
        effect = kind.effect_on(target.network.name)
        assert effect is not None
        # A strike takes the place of the one before it.
        self._note_end(strike)
        effect(target, strike)

    def _note_end(self, strike: Strike) -> None:
        self._fleet.fault_history.end(strike.address, strike.kind)

    def _count(self, injection: Injection, strike: Strike) -> None:
        super()._count(injection, strike)
        self._fleet.log.info("fault", endpoint=strike.address, kind=strike.kind)
        self._fleet.fault_history.add(self._to_record(injection.fault.fault, strike))

    def _to_record(self, kind: FaultKind, strike: Strike) -> StrikeRecord:
        """Describe a strike that has just had its first effect, for the history."""
        # Data is wrong from the very start, though it may take a while to show.
        start_us = strike.began_us if kind.where == DATA else self._clock.now_us
        ending = kind.ending
        if kind.on_g3 is cut_power and self._target_of(strike.address) is not self._radio:
            ending = Ending.NOTHING  # a G3 meter stores its outage, and waits it out after a restart
        end_us = start_us if ending is Ending.EFFECT else max(start_us, strike.began_us + strike.lasts_us)
        return StrikeRecord(start_us, strike.address, 0, kind.name, end_us, ending, *_size_of(kind, strike))


def _size_of(kind: FaultKind, strike: Strike) -> tuple[float, str] | tuple[None, None]:
    """Return how hard a fault strikes and the unit of that, if its kind has such a thing."""
    if kind.size is not None:
        return strike.size, kind.size.unit
    if kind.name == "rollover":
        return strike.size, KWH  # how far the register has jumped
    if kind.rate is not None:
        return round(100 * strike.rate, 6), PERCENT
    if kind.by_us is not None:
        return strike.by_us / SECOND, "s"
    return None, None
