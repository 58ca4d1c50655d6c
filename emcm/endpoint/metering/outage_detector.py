"""Tells sustained outages from momentary ones. It is told the time, and names its next deadline.

An outage is one or more interruptions of power, with short returns between them.

    State     Event                                                 Next    Verdict
    --------  ----------------------------------------------------  ------  -----------
    steady    power goes                                            off     INTERRUPTED
    off       power returns                                         back    RETURNED
    off       `interruption_us` off, or `limit_us` since it began   (ends)  SUSTAINED
    back      power goes                                            off     INTERRUPTED
    back      `settle_us` with power                                steady  MOMENTARY
"""

from dataclasses import dataclass
from enum import Enum, auto

from emcm.kernel.clock import MILLISECOND

# A level counts once it has held this long. The signals bounce, and don't change together.
DEBOUNCE_US = 40 * MILLISECOND


class OutageVerdict(Enum):
    """What a detector has found at a deadline."""

    INTERRUPTED = auto()
    RETURNED = auto()
    MOMENTARY = auto()
    SUSTAINED = auto()


@dataclass(slots=True)
class OutageDetector:
    """Judges one endpoint's power. Call `on_signals` when a signal changes, and `expire` at `deadline_us`."""

    interruption_us: int
    limit_us: int
    settle_us: int
    # Whether the meter has a second signal, beside PF (power fail).
    has_secondary: bool
    # When the first interruption of this outage began. None while power is steady.
    began_us: int | None = None
    interruptions: int = 0
    is_off: bool = False
    # When `is_off` last changed.
    changed_us: int = 0
    # Since when the signals have disagreed with `is_off`, if they do.
    _edge_us: int | None = None

    def on_signals(self, now_us: int, *, power_fail: bool, secondary: bool) -> None:
        is_off = power_fail and not (self.has_secondary and secondary)
        if is_off == self.is_off:
            self._edge_us = None
        elif self._edge_us is None:
            self._edge_us = now_us

    @property
    def deadline_us(self) -> int | None:
        """When to call `expire`, or None if there is nothing to wait for."""
        # While an edge is in doubt, so is any verdict that it would come before.
        if self._edge_us is not None:
            return self._edge_us + DEBOUNCE_US
        return self._verdict_at_us()

    def expire(self) -> OutageVerdict:
        """Move on, now that the deadline has come, and return the verdict."""
        verdict_us = self._verdict_at_us()
        if self._edge_us is None or (verdict_us is not None and verdict_us < self._edge_us):
            if self.is_off:
                return OutageVerdict.SUSTAINED
            self.began_us = None
            return OutageVerdict.MOMENTARY

        self.is_off = not self.is_off
        self.changed_us = self._edge_us
        self._edge_us = None
        if not self.is_off:
            return OutageVerdict.RETURNED
        if self.began_us is None:
            self.began_us = self.changed_us
            self.interruptions = 0
        self.interruptions += 1
        return OutageVerdict.INTERRUPTED

    def _verdict_at_us(self) -> int | None:
        """Return when the outage becomes sustained or momentary, if the signals stay as they are."""
        if self.began_us is None:
            return None
        if not self.is_off:
            return self.changed_us + self.settle_us
        return min(self.changed_us + self.interruption_us, self.began_us + self.limit_us)
