"""What USP needs from a radio, and what it has to know about one."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field

from emcm.kernel.clock import DAY, MINUTE, SECOND, Clock

# Called when the radio has sent the last of some frames, which may have waited long for the channel.
Aired = Callable[[], object]
# Sends frames to or from the endpoints with these addresses.
Transmit = Callable[[Sequence[int], Sequence[bytes], Aired | None], None]

_LONGEST_BACKOFF_US = 5 * MINUTE
_BACKOFF_GROWTH = 1.5
# This keeps the power from overflowing. The longest backoff is reached well before it.
_MOST_MISSES_COUNTED = 40


@dataclass(frozen=True, slots=True)
class RadioTiming:
    """How long things take on one radio, from which USP sets its timers."""

    reply_us: int = 2 * SECOND  # from the end of a question to its answer, on a free channel
    slot_us: int = SECOND // 100  # the uplink time to allow each member of a group for its report
    straggle_us: int = 0  # how far one frame can fall behind a later one
    give_up_us: int = DAY  # how long a transfer may go without progress

    def backoff_us(self, misses: int, chance: float) -> int:
        """Return the wait after `misses` fruitless tries. `chance`, from 0 to 1, gives half to all of it."""
        growth = _BACKOFF_GROWTH ** min(misses, _MOST_MISSES_COUNTED)
        wait_us = min(self.reply_us * (growth - 1), _LONGEST_BACKOFF_US)
        return int(wait_us * (0.5 + chance / 2))


@dataclass(slots=True)
class SendCounts:
    """What the transfers on one port have sent. `repeats` are among the `fragments`, and include repairs."""

    fragments: int = 0
    repeats: int = 0
    polls: int = 0


@dataclass(frozen=True, slots=True, eq=False)
class RadioPort:
    """One direction of one access point's radio, shared by all the stations that send that way."""

    clock: Clock
    transmit: Transmit
    timing: RadioTiming
    key: int  # from which the jitter of backoffs and answers is derived
    is_coded: bool = False  # whether a group's losses are mended with repair fragments
    sent: SendCounts = field(default_factory=SendCounts)
