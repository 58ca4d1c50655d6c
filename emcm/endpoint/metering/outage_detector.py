"""Tells sustained outages from momentary ones. It is told the time, and names its next deadline."""

from dataclasses import dataclass
from enum import Enum, auto

from emcm.kernel.clock import MILLISECOND

# A level counts once it has held this long. The signals bounce, and don't change together.
DEBOUNCE_US = 40 * MILLISECOND


class OutageVerdict(Enum):
    INTERRUPTED = auto()
    RETURNED = auto()
    MOMENTARY = auto()
    SUSTAINED = auto()


@dataclass(slots=True)
class OutageDetector:
    interruption_us: int
    limit_us: int
    settle_us: int
    has_secondary: bool
    began_us: int | None = None
    interruptions: int = 0
    is_off: bool = False
    changed_us: int = 0  # when `is_off` last did
    _edge_us: int | None = None  # since when the signals have said otherwise

    def on_signals(self, now_us: int, *, power_fail: bool, secondary: bool) -> None:
        is_off = power_fail and not (self.has_secondary and secondary)
        if is_off == self.is_off:
            self._edge_us = None
        elif self._edge_us is None:
            self._edge_us = now_us

    @property
    def deadline_us(self) -> int | None:
        # While an edge is in doubt, so is any verdict that it would come before.
        if self._edge_us is not None:
            return self._edge_us + DEBOUNCE_US
        return self._verdict_at_us()

    def expire(self) -> OutageVerdict:
        """Call at the deadline."""
        verdict_us = self._verdict_at_us()
        if self._edge_us is None or (verdict_us is not None and verdict_us < self._edge_us):
            if self.is_off:
                return OutageVerdict.SUSTAINED
            self.began_us = None
            return OutageVerdict.MOMENTARY
        self.is_off, self.changed_us, self._edge_us = not self.is_off, self._edge_us, None
        if not self.is_off:
            return OutageVerdict.RETURNED
        if self.began_us is None:
            self.began_us, self.interruptions = self.changed_us, 0
        self.interruptions += 1
        return OutageVerdict.INTERRUPTED

    def _verdict_at_us(self) -> int | None:
        if self.began_us is None:
            return None
        if not self.is_off:
            return self.changed_us + self.settle_us
        return min(self.changed_us + self.interruption_us, self.began_us + self.limit_us)
