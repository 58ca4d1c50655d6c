"""The receiving end of one stream. Message numbers only rise, so a lower one is stale."""

from dataclasses import dataclass, field
from enum import Enum, auto

from emcm.protocols.usp.frames import (
    ARRIVED,
    DELIVERED,
    FLUSH,
    FLUSHED,
    PAUSED,
    POLL,
    RECEIVING,
    STATUS,
    UspFrame,
    to_bitmap,
)


class FragmentResult(Enum):
    STALE = auto()  # deserves no answer
    UNCHANGED = auto()
    REFUSED = auto()  # can't be taken just now
    STORED = auto()
    COMPLETE = auto()
    FLUSHED = auto()


@dataclass(slots=True)
class StreamReceiver:
    number: int = 0
    mark: int = 0
    total: int = 0
    standing: int = FLUSHED
    held: int = 0
    parts: dict[int, bytes] = field(default_factory=dict)
    paused: bool = False

    def accept(self, frame: UspFrame) -> FragmentResult:
        """Take a DATA, POLL or FLUSH frame."""
        kind, _, number, _, _, index, total, _, body = frame
        if number < self.number:
            return FragmentResult.STALE
        newer = number > self.number
        if newer and self.standing == ARRIVED:
            return FragmentResult.REFUSED
        if not newer and self.standing >= DELIVERED:
            return FragmentResult.UNCHANGED
        if kind == FLUSH:
            self._turn_to(frame, FLUSHED)
            return FragmentResult.FLUSHED
        if self.paused:
            return FragmentResult.REFUSED
        if kind == POLL:
            return FragmentResult.UNCHANGED
        if newer:
            self._turn_to(frame, RECEIVING)
        elif total != self.total or self.held >> index & 1:
            return FragmentResult.UNCHANGED
        self.parts[index] = body
        self.held |= 1 << index
        if len(self.parts) < self.total:
            return FragmentResult.STORED
        self.standing = ARRIVED
        return FragmentResult.COMPLETE

    def message(self) -> bytes:
        parts = self.parts
        return b"".join([parts[index] for index in range(self.total)])

    def mark_delivered(self) -> None:
        self.standing, self.held, self.parts = DELIVERED, 0, {}

    def status(self, asked: UspFrame, token: int) -> UspFrame | None:
        """The answer to `asked` as things stand now; None if a newer message has overtaken it."""
        if asked.number < self.number:
            return None
        if asked.number > self.number:
            blocked = self.paused or self.standing == ARRIVED
            standing, held = PAUSED if blocked else RECEIVING, 0
        elif self.standing == RECEIVING and self.paused:
            standing, held = PAUSED, self.held
        else:
            standing, held = self.standing, self.held
        return UspFrame(
            STATUS, asked.stream, asked.number, asked.mark, token, standing, 0, 0, to_bitmap(held)
        )

    def _turn_to(self, frame: UspFrame, standing: int) -> None:
        self.number, self.mark, self.total = frame.number, frame.mark, frame.total
        self.standing, self.held, self.parts = standing, 0, {}
