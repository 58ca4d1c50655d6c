"""The faults that are in force around one endpoint, and those that wait for an event there."""

from collections.abc import Callable
from dataclasses import dataclass
from enum import Enum

from emcm.kernel.chance import draw
from emcm.kernel.clock import DAY, Clock

# A duration that no fleet lives to see the end of.
UNTIL_HEALED = 200 * 365 * DAY
# A duration that covers only the packet under way, and the answer to it.
ONE_PACKET_US = 1


class Ending(Enum):
    """What ends a fault, other than its time being up. The values are stored."""

    # Healing, another strike of its kind, or the fleet stopping.
    HEALING = "healing"
    # The next start of the fleet, which boots whatever was down.
    BOOT = "boot"
    # Its first effect, which is its only one.
    EFFECT = "effect"
    NOTHING = "nothing"


@dataclass(slots=True)
class ActiveFault:
    """A fault that spoils a share of an endpoint's frames or packets, until a time."""

    until_us: int
    rate: float
    by_us: int  # how late it makes them, if it does
    # Called the first time that it has an effect.
    on_fire: Callable[[], None] | None


@dataclass(slots=True)
class _WaitingFault:
    event: str
    number: int  # how many more of the events it waits for, or the index of the one
    strike: Callable[[], None]


class FaultState:
    """What is wrong around one endpoint just now. It has its own run of random draws."""

    def __init__(self, clock: Clock, key: int) -> None:
        self.clock = clock
        self.active: dict[str, ActiveFault] = {}  # by kind; some may have run out
        # When the latest power cut is due to end.
        self.power_returns_us = 0
        self._key = key
        self._draws = 0
        self._waiting: list[_WaitingFault] = []

    def heal(self) -> None:
        self.active.clear()
        self._waiting.clear()

    def end_packet(self) -> None:
        """End the faults that were for one packet. On a real line, the next may come in the same instant."""
        last_us = self.clock.now_us + ONE_PACKET_US
        self.active = {kind: fault for kind, fault in self.active.items() if fault.until_us > last_us}

    def draw(self) -> float:
        """Return the next random number, from 0 up to 1."""
        self._draws += 1
        return draw(self._key, self._draws)

    def strikes(self, kind: str) -> ActiveFault | None:
        """Return the fault of that kind if it is in force, and strikes this time by its rate.

        It is then counted as having had an effect, so the caller must give it one.
        """
        fault = self.active.get(kind)
        if fault is None or fault.until_us <= self.clock.now_us or self.draw() >= fault.rate:
            return None
        on_fire = fault.on_fire
        if on_fire is not None:
            fault.on_fire = None
            on_fire()
        return fault

    def wait_for(self, event: str, number: int, strike: Callable[[], None]) -> None:
        """Call `strike` after `number` more of the events. If those have an index, after the one with it."""
        self._waiting.append(_WaitingFault(event, number, strike))

    def count(self, event: str, index: int | None = None) -> None:
        """Note one more `event`, or the one with that `index`, and set off the faults that wait for it."""
        if not self._waiting:
            return
        for fault in [fault for fault in self._waiting if fault.event == event]:
            if index is None:
                fault.number -= 1
                is_due = fault.number == 0
            else:
                is_due = fault.number == index
            # An earlier one's strike may have set it off already.
            if is_due and fault in self._waiting:
                self._waiting.remove(fault)
                fault.strike()


@dataclass(frozen=True, slots=True)
class Strike:
    """One fault striking one endpoint: all that its effect is told. The usual settings are filled in."""

    kind: str
    address: int
    state: FaultState
    began_us: int
    lasts_us: int
    rate: float
    by_us: int
    point: str
    # In the unit of its kind's row, or 0 if that has none.
    size: float
    on_effect: Callable[["Strike"], None]
    # To be called if the effect ends it before its time.
    on_end: Callable[["Strike"], None]

    def count(self) -> None:
        """Count it as having had an effect."""
        self.on_effect(self)

    def put_in_force(self) -> None:
        """Make it an active fault of the endpoint, in place of any other of its kind."""
        until_us = self.state.clock.now_us + self.lasts_us
        self.state.active[self.kind] = ActiveFault(until_us, self.rate, self.by_us, self.count)
