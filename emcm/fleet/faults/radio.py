"""Faults on one direction of one endpoint's radio."""

from emcm.fleet.faults.state import FaultState
from emcm.media.radio import flip_bit
from emcm.protocols.usp.frames import PROGRAM, is_fragment

_FRAMES_IN_A_BURST = 8


class RadioFaults:
    """Applies the radio faults that are in force. A radio path calls it with each frame."""

    def __init__(self, state: FaultState, *, downlink: bool) -> None:
        self._state = state
        self._is_downlink = downlink
        self._left_in_burst = 0

    def __call__(self, raw: bytes) -> list[tuple[int, bytes]]:
        """Return the copies of a frame that arrive, each after how many more microseconds."""
        state = self._state
        if not self._left_in_burst and state.strikes("burst"):
            self._left_in_burst = _FRAMES_IN_A_BURST
        if self._left_in_burst:
            self._left_in_burst -= 1
            return []
        if state.strikes("jam") or state.strikes("loss"):
            return []
        if state.strikes("corrupt"):
            return [(0, flip_bit(raw, state.draw()))]

        reorder = state.strikes("reorder")
        delay_us = int(state.draw() * reorder.by_us) if reorder else 0
        arrivals = [(delay_us, raw)]
        if duplicate := state.strikes("duplicate"):
            arrivals.append((int(state.draw() * duplicate.by_us), raw))
        if self._is_downlink and raw[1] == PROGRAM and is_fragment(raw):
            # Counted once the endpoint has had it.
            state.clock.call_later(delay_us + 1, state.count, "fragment")
        return arrivals
