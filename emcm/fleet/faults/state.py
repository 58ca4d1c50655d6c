"""What is wrong around one endpoint just now, and the counts that exact faults wait on."""

from collections.abc import Callable
from dataclasses import dataclass

from emcm.kernel.chance import draw
from emcm.kernel.clock import Clock


@dataclass(slots=True)
class ActiveFault:
    until_us: int
    rate: float
    by_us: int
    # Called the first time that it has an effect.
    on_fire: Callable[[], None] | None


@dataclass(slots=True)
class _Wait:
    event: str
    left: int
    strike: Callable[[], None]


class FaultState:
    def __init__(self, clock: Clock, key: int) -> None:
        self.clock, self._key, self._draws = clock, key, 0
        self.spells: dict[str, ActiveFault] = {}
        self._waits: list[_Wait] = []

    def heal(self) -> None:
        self.spells.clear()
        self._waits.clear()

    def draw(self) -> float:
        self._draws += 1
        return draw(self._key, self._draws)

    def strikes(self, kind: str) -> ActiveFault | None:
        """The spell of that kind, if it is in force and its luck is in. The caller must give it effect."""
        spell = self.spells.get(kind)
        if spell is None or spell.until_us <= self.clock.now_us or self.draw() >= spell.rate:
            return None
        if spell.on_fire is not None:
            fire, spell.on_fire = spell.on_fire, None
            fire()
        return spell

    def wait_for(self, event: str, number: int, strike: Callable[[], None]) -> None:
        self._waits.append(_Wait(event, number, strike))

    def count(self, event: str, index: int | None = None) -> None:
        """Note one more `event`, or the one with that `index`."""
        for wait in [wait for wait in self._waits if wait.event == event]:
            wait.left -= index is None
            if wait.left == (index or 0) and wait in self._waits:
                self._waits.remove(wait)
                wait.strike()
