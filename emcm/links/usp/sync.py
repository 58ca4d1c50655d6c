"""Keeping both ends of the non-resumable streams in one epoch.

Those streams live in memory, so an end that restarts can't tell a repeat from a new message.
It moves to a higher epoch, on disk first, and frames of any other epoch are stale from then on.
"""

from typing import Protocol

from emcm.kernel.chance import draw
from emcm.kernel.clock import Timer
from emcm.kernel.store import Journal
from emcm.links.usp.radio_port import RadioPort
from emcm.protocols.usp import frames
from emcm.protocols.usp.frames import CONTROL, FrameKind, UspFrame


class SyncParty(Protocol):
    address: int
    air: RadioPort
    journal: Journal

    def start_epoch(self, epoch: int, *, drop: bool) -> None: ...

    def resume_in_step(self) -> None: ...


class EpochSync:
    __slots__ = ("_asking", "_end", "_misses", "_timer", "epoch", "in_step")

    def __init__(self, end: SyncParty, epoch: int) -> None:
        self._end = end
        self.epoch = epoch
        self.in_step = self._asking = False
        self._timer: Timer | None = None
        self._misses = 0

    def close(self) -> None:
        self._asking = False
        self._end.air.clock.cancel(self._timer)

    def ensure(self) -> None:
        if not (self.in_step or self._asking):
            self.begin()

    def begin(self, above: int = 0) -> None:
        self.close()
        drop, self.in_step, self._asking, self._misses = self.in_step, False, True, 0
        self.epoch = max(self.epoch, above) + 1
        self._end.start_epoch(self.epoch, drop=drop)
        self._end.journal.then(self._ask, self.epoch)

    def admits(self, frame: UspFrame) -> bool:
        """Act on what a frame says about the epoch. True if it belongs to a stream, and is current."""
        if frame.mark > self.epoch and frame.kind == FrameKind.SYNC:
            self.close()
            drop, self.in_step, self._asking, self.epoch = self.in_step, False, True, frame.mark
            self._end.start_epoch(self.epoch, drop=drop)
        elif frame.mark > self.epoch or not (self.in_step or self._asking):
            self.begin(frame.mark)
        if frame.mark != self.epoch:
            return False
        if frame.kind == FrameKind.SYNC:
            self._end.journal.then(self._end.air.transmit, *self._packed(FrameKind.SYNC_ACK), None)
        if not self.in_step:
            self.close()
            self.in_step = True
            self._end.resume_in_step()
        return frame.stream != CONTROL

    def _ask(self, epoch: int) -> None:
        if self._asking and epoch == self.epoch:
            self._end.air.transmit(*self._packed(FrameKind.SYNC), lambda: self._wait(epoch))

    def _wait(self, epoch: int) -> None:
        if self._asking and epoch == self.epoch:
            air = self._end.air
            chance = draw(air.key - self._end.address, epoch << 24 | self._misses)
            wait_us = air.timing.reply_us + air.timing.backoff_us(self._misses, chance)
            self._misses += 1
            self._timer = air.clock.call_later(wait_us, self._ask, epoch)

    def _packed(self, kind: FrameKind) -> tuple[tuple[int], tuple[bytes]]:
        return (self._end.address,), (frames.encode(UspFrame(kind, CONTROL, 0, self.epoch)),)
