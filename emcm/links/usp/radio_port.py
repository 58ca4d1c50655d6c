"""What USP needs from a radio, and what it has to know about one."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field

from emcm.kernel.clock import DAY, MINUTE, SECOND, Clock

Aired = Callable[[], object]
# Sends frames to or from the endpoints with these addresses; calls back when the last has left the air.
Transmit = Callable[[Sequence[int], Sequence[bytes], Aired | None], None]

_LONGEST_BACKOFF_US = 5 * MINUTE


@dataclass(frozen=True, slots=True)
class RadioTiming:
    reply_us: int = 2 * SECOND  # from the end of a question to its answer, on a free channel
    slot_us: int = SECOND // 100  # the uplink time to allow each member of a group for its report
    straggle_us: int = 0  # how far one frame can fall behind a later one
    give_up_us: int = DAY

    def backoff_us(self, misses: int, chance: float) -> int:
        wait_us = min(self.reply_us * (1.5 ** min(misses, 40) - 1), _LONGEST_BACKOFF_US)
        return int(wait_us * (0.5 + chance / 2))


@dataclass(slots=True)
class SendCounts:
    fragments: int = 0
    repeats: int = 0
    polls: int = 0


@dataclass(frozen=True, slots=True, eq=False)
class RadioPort:
    clock: Clock
    transmit: Transmit
    timing: RadioTiming
    key: int  # for chance
    sent: SendCounts = field(default_factory=SendCounts)
