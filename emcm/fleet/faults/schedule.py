"""When and where each fault strikes, and the count of the strikes that really had an effect.

An injected fault runs in rounds: one, or with `every` several. In each round, each of its endpoints is drawn
by its `chance`. The fault then strikes that endpoint at once, or with `after` when the event comes.
"""

from abc import ABC, abstractmethod
from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial

from emcm.fleet.faults.form import Fault
from emcm.fleet.faults.kinds import FaultKind
from emcm.fleet.faults.state import FaultState, Strike
from emcm.kernel.chance import derive, draw
from emcm.kernel.clock import Clock, Timer


@dataclass(slots=True, eq=False)
class Injection:
    """A fault that has been injected into some endpoints."""

    fault: Fault
    addresses: Sequence[int]
    key: int  # for its random draws
    fired: int = 0  # how often it has had an effect
    timer: Timer | None = None  # for its next round
    passed_over: int = 0  # how many of the endpoints that it names can't take it


class FaultSchedule(ABC):
    """Runs the rounds of faults on a clock. A subclass gives each strike its effect on its devices."""

    def __init__(self, clock: Clock, seed: int) -> None:
        # By kind, the strikes that had an effect.
        self.fired: Counter[str] = Counter()
        # Called with the endpoint and the kind, for each strike that `fired` counts.
        self.on_fired: Callable[[int, str], None] = lambda address, kind: None
        self._clock = clock
        self._seed = seed
        self._states: dict[int, FaultState] = {}
        self._scheduled: list[Injection] = []

    def state_of(self, address: int) -> FaultState:
        """Return the faults that are in force around an endpoint, or wait for an event there."""
        if address not in self._states:
            key = derive(self._seed, address, "trouble")  # digests depend on this label
            self._states[address] = FaultState(self._clock, key)
        return self._states[address]

    def heal(self) -> None:
        """Call off the rounds that are still to come, and end the faults in each endpoint's state."""
        while self._scheduled:
            self._clock.cancel(self._scheduled.pop().timer)
        for state in self._states.values():
            state.heal()

    @abstractmethod
    def _give_effect(self, kind: FaultKind, strike: Strike) -> None:
        """Do to one endpoint what the kind's row in the table of faults says."""

    @abstractmethod
    def _note_end(self, strike: Strike) -> None:
        """Note that any fault of this strike's kind and endpoint ends now."""

    def _schedule(self, fault: Fault, addresses: Sequence[int]) -> Injection:
        """Run a fault's first round, now or after its delay."""
        # Nothing of the other faults goes into the key, so that dropping one leaves the rest as they were.
        key = derive(self._seed, fault.fault.name, self._clock.now_us, fault.delay)
        injection = Injection(fault, addresses, key)
        self._scheduled.append(injection)
        if fault.delay:
            injection.timer = self._clock.call_later(fault.delay, self._run_round, injection, 1)
        else:
            self._run_round(injection, 1)
        return injection

    def _run_round(self, injection: Injection, number: int) -> None:
        fault = injection.fault
        if fault.every is not None and number != fault.times:
            injection.timer = self._clock.call_later(fault.every, self._run_round, injection, number + 1)
        else:
            self._scheduled.remove(injection)
        for address in injection.addresses:
            if draw(injection.key + address, number) >= fault.chance:
                continue
            strike = partial(self._strike, injection, address)
            if fault.after is None:
                strike()
            else:
                self.state_of(address).wait_for(fault.after.event, fault.after.number, strike)

    def _strike(self, injection: Injection, address: int) -> None:
        fault = injection.fault
        strike = Strike(
            kind=fault.fault.name,
            address=address,
            state=self.state_of(address),
            began_us=self._clock.now_us,
            lasts_us=fault.strike_lasts_us,
            rate=fault.strike_rate,
            by_us=fault.by_us,
            point=fault.point or fault.fault.point or "",
            size=fault.strike_size,
            on_effect=partial(self._count, injection),
            on_end=self._note_end,
        )
        self._give_effect(fault.fault, strike)

    def _count(self, injection: Injection, strike: Strike) -> None:
        injection.fired += 1
        self.fired[strike.kind] += 1
        self.on_fired(strike.address, strike.kind)
