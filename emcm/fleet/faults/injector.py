"""Setting faults off in a fleet: which endpoints each can strike, and on which network."""

from collections.abc import Callable, Sequence

from emcm.fleet.faults.effects import FaultTarget, cut_power
from emcm.fleet.faults.form import Fault
from emcm.fleet.faults.history import StrikeRecord
from emcm.fleet.faults.kinds import G3_ONLY, G3_SHARED, FaultKind
from emcm.fleet.faults.line import LineObserver
from emcm.fleet.faults.radio_target import RadioFaultTarget
from emcm.fleet.faults.schedule import FaultSchedule, Injection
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
        addresses = self._choose_endpoints(fault)
        for address in addresses:
            self.watch(address)
        return self._schedule(fault, addresses)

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

    def _choose_endpoints(self, fault: Fault) -> list[int]:
        """Return the endpoints of this process that the fault names and can strike, in id order."""
        kind = fault.fault
        if kind.on_radio is None and kind.on_g3 is None:
            raise NotImplementedError(f"the fault {kind.name} has no effect in the injector")
        takers = [target for target in self._targets if _takes(target, fault)]
        named = self._fleet.resolve_on_all_networks(fault.to)
        taking = [address for address in named if self._target_of(address) in takers]
        if not taking:
            raise _refusal(fault)
        taking = self._keep_fitting_protocols(kind, taking)
        addresses = [address for address in taking if address in self._target_of(address).network.addresses]
        if fault.needs_emulated_line:
            self._check_no_real_meter(addresses)
        if kind.is_central and fault.after is None:
            return addresses[:1]
        return addresses

    def _keep_fitting_protocols(self, kind: FaultKind, addresses: list[int]) -> list[int]:
        """Keep the endpoints whose meter's protocol takes the fault. Raises InputError if none does."""
        # Those of other processes count too, so that every process refuses the same faults.
        entries = self._fleet.config.specs
        unfit = {
            address
            for spec in entries
            if spec.settings.protocol not in kind.protocols
            for address in spec.addresses
        }
        fitting = [address for address in addresses if address not in unfit]
        if not fitting:
            raise kind.protocol_error()
        return fitting

    def _check_no_real_meter(self, addresses: Sequence[int]) -> None:
        specs = self._fleet.radio.specs
        if real := [address for address in addresses if address in specs and specs[address].has_real_meter]:
            raise InputError(f"a real meter's line is not ours to spoil: {list_endpoints(real)}", "give --to")

    def _give_effect(self, kind: FaultKind, strike: Strike) -> None:
        target = self._target_of(strike.address)
        if strike.address not in target.network.addresses:
            return  # it has left the fleet since the injection
        effect = kind.effect_on(target.network.name)
        assert effect is not None
        # A strike takes the place of the one before it.
        self._fleet.fault_history.end(strike.address, kind.name)
        effect(target, strike)

    def _count(self, injection: Injection, strike: Strike) -> None:
        super()._count(injection, strike)
        self._fleet.log.info("fault", endpoint=strike.address, kind=strike.kind)
        self._fleet.fault_history.add(self._to_record(injection.fault.fault, strike))

    def _to_record(self, kind: FaultKind, strike: Strike) -> StrikeRecord:
        """Describe a strike that has just had its first effect, for the history."""
        start_us = self._clock.now_us
        ending = kind.ending
        if kind.on_g3 is cut_power and self._target_of(strike.address) is not self._radio:
            ending = Ending.NOTHING  # a G3 meter stores its outage, and waits it out after a restart
        end_us = start_us if ending is Ending.EFFECT else max(start_us, strike.began_us + strike.lasts_us)
        return StrikeRecord(start_us, strike.address, 0, kind.name, end_us, ending, *_size_of(kind, strike))


def _size_of(kind: FaultKind, strike: Strike) -> tuple[float, str] | tuple[None, None]:
    """Return how hard a fault strikes and the unit of that, if its kind has such a thing."""
    if kind.rate is not None:
        return round(100 * strike.rate, 6), "%"
    if kind.by_us is not None:
        return strike.by_us / SECOND, "s"
    return None, None


def _takes(target: FaultTarget, fault: Fault) -> bool:
    """Whether the endpoints of that network take the fault."""
    has_effect = fault.fault.effect_on(target.network.name) is not None
    return has_effect and (fault.after is None or target.counts_events)


def _refusal(fault: Fault) -> InputError:
    """Return the error for a fault that none of the endpoints it names can take."""
    kind = fault.fault
    if kind.on_radio is None and fault.after is None:
        return InputError(f"the fault {kind.name} is for G3 endpoints", "name one with --to")
    what = f"fault {kind.name}" if kind.on_g3 is None else "'after'"
    return InputError(f"a G3 endpoint takes no {what}", f"its faults are {', '.join(G3_SHARED + G3_ONLY)}")
