"""Keeping both ends of the non-resumable streams in one epoch.

Those streams live in memory, so an end that restarts can't know a repeat from a new message.
It moves to a higher epoch, on disk first, and frames of any other epoch are stale from then on.

| State       | Event                                | Does                                  | Next state |
| ----------- | ------------------------------------ | ------------------------------------- | ---------- |
| any         | `begin`                              | goes one epoch up, sends SYNC         | asking     |
| any         | SYNC of a higher epoch               | adopts that epoch, sends SYNC_ACK     | in step    |
| any         | another frame of a higher epoch      | goes above that epoch, sends SYNC     | asking     |
| just booted | `ensure`, or any other frame         | goes one epoch up, sends SYNC         | asking     |
| asking      | no answer in time                    | sends SYNC again, backing off         | asking     |
| the others  | a frame of this epoch                | sends SYNC_ACK, if it was a SYNC      | in step    |
| the others  | a frame of a lower epoch             | ignores it                            | the same   |

An end that leaves an epoch in which it was in step drops the messages that it had queued.

The frames of a multicast are current in every epoch up to the one that they name (see `multicast.py`). So the
controller *reserves* those epochs, and never enters one of them. If the endpoint asks for one, the controller
goes above them all and sends a SYNC of its own.
"""

from typing import Protocol

from emcm.kernel.chance import draw
from emcm.kernel.clock import Timer
from emcm.kernel.store import Journal
from emcm.links.usp.radio_port import RadioPort
from emcm.protocols.usp import frames
from emcm.protocols.usp.frames import CONTROL, MULTICAST, FrameKind, UspFrame


class SyncParty(Protocol):
    """What `EpochSync` needs of its `Station`, which documents these."""

    address: int
    radio: RadioPort
    journal: Journal

    def start_epoch(self, epoch: int, *, drop: bool) -> None: ...

    def resume_in_step(self) -> None: ...


class EpochSync:
    """One station's epoch, and whether the other end is known to share it."""

    __slots__ = ("_is_asking", "_misses", "_station", "_timer", "epoch", "in_step", "reserved_epoch")

    def __init__(self, station: SyncParty, epoch: int) -> None:
        self._station = station
        self.epoch = epoch
        self.reserved_epoch = 0  # the highest that a multicast to this endpoint has named
        self.in_step = False
        self._is_asking = False
        self._timer: Timer | None = None
        self._misses = 0

    def stop_asking(self) -> None:
        self._is_asking = False
        self._station.radio.clock.cancel(self._timer)

    def ensure(self) -> None:
        """Begin a sync, unless the ends are in step or one is under way."""
        if not (self.in_step or self._is_asking):
            self.begin()

    def begin(self, above: int = 0) -> None:
        """Move higher than this epoch, the reserved ones and `above`, and ask the other end to follow."""
        self._misses = 0
        self._enter_epoch(max(self.epoch, self.reserved_epoch, above) + 1)
        self._station.journal.then(self._send_sync, self.epoch)

    def admits(self, frame: UspFrame) -> bool:
        """Act on what a frame says about the epoch. Returns whether it is current, and for a stream."""
        if frame.mark & MULTICAST:
            self.ensure()
            return self.in_step and self.epoch <= frame.mark - MULTICAST
        is_ahead = frame.mark > self.epoch
        has_just_booted = not (self.in_step or self._is_asking)
        if is_ahead and frame.kind == FrameKind.SYNC and frame.mark > self.reserved_epoch:
            self._enter_epoch(frame.mark)
        elif is_ahead or has_just_booted:
            self.begin(frame.mark)
        if frame.mark != self.epoch:
            return False
        station = self._station
        if frame.kind == FrameKind.SYNC:
            answer = self._encode(FrameKind.SYNC_ACK)
            station.journal.then(station.radio.transmit, (station.address,), (answer,), None)
        if not self.in_step:
            self.stop_asking()
            self.in_step = True
            station.resume_in_step()
        return frame.stream != CONTROL

    def _enter_epoch(self, epoch: int) -> None:
        self._station.radio.clock.cancel(self._timer)
        was_in_step = self.in_step
        self.in_step = False
        self._is_asking = True
        self.epoch = epoch
        self._station.start_epoch(epoch, drop=was_in_step)

    def _send_sync(self, epoch: int) -> None:
        if self._is_asking and epoch == self.epoch:
            station = self._station
            sync = self._encode(FrameKind.SYNC)
            station.radio.transmit((station.address,), (sync,), lambda: self._schedule_retry(epoch))

    def _schedule_retry(self, epoch: int) -> None:
        if self._is_asking and epoch == self.epoch:
            radio = self._station.radio
            chance = draw(radio.key - self._station.address, epoch << 24 | self._misses)
            wait_us = radio.timing.reply_us + radio.timing.backoff_us(self._misses, chance)
            self._misses += 1
            self._timer = radio.clock.call_later(wait_us, self._send_sync, epoch)

    def _encode(self, kind: FrameKind) -> bytes:
        return frames.encode(UspFrame(kind, CONTROL, 0, self.epoch))
