"""Faults on one direction of one endpoint's radio."""

from emcm.fleet.faults.state import FaultState
from emcm.media.radio import flip_bit
from emcm.protocols.usp.frames import PROGRAM, is_fragment

# The kinds of fault that this file gives effect to.
AIR_SPELLS = ("loss", "burst", "jam", "duplicate", "reorder", "corrupt")

_BURST = 8


class RadioFaults:
    def __init__(self, trouble: FaultState, *, downlink: bool) -> None:
        self._trouble, self._downlink = trouble, downlink
        self._burst_left = 0

    def __call__(self, raw: bytes) -> list[tuple[int, bytes]]:
        trouble = self._trouble
        if not self._burst_left and trouble.strikes("burst"):
            self._burst_left = _BURST
        if self._burst_left:
            self._burst_left -= 1
            return []
        if trouble.strikes("jam") or trouble.strikes("loss"):
            return []
        if trouble.strikes("corrupt"):
            return [(0, flip_bit(raw, trouble.draw()))]
        late = trouble.strikes("reorder")
        arrivals = [(int(trouble.draw() * late.by_us) if late else 0, raw)]
        if again := trouble.strikes("duplicate"):
            arrivals.append((int(trouble.draw() * again.by_us), raw))
        if self._downlink and raw[1] == PROGRAM and is_fragment(raw):
            # Counted once the endpoint has had it.
            trouble.clock.call_later(arrivals[0][0] + 1, trouble.count, "fragment")
        return arrivals
