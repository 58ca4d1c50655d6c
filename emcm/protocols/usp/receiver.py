"""The receiving end of one USP stream, which puts one message at a time together from its fragments.

Message numbers only rise. So the receiver keeps the state of its latest message alone, and a frame with a
lower number is stale and ignored. It starts as if message 0 had been flushed.

| The message is     | Event                      | Next state           | `accept` returns   |
| ------------------ | -------------------------- | -------------------- | ------------------ |
| any                | a frame of an older one    | the same             | STALE              |
| ARRIVED            | a frame of a newer one     | the same             | REFUSED            |
| DELIVERED, FLUSHED | a frame of this one        | the same             | UNCHANGED          |
| any                | FLUSH                      | FLUSHED              | FLUSHED            |
| any, while paused  | DATA or POLL               | the same             | REFUSED            |
| any                | POLL                       | the same             | UNCHANGED          |
| any                | DATA of a newer one        | RECEIVING or ARRIVED | STORED or COMPLETE |
| RECEIVING, ARRIVED | DATA that is held already, | the same             | UNCHANGED          |
|                    | or with another total      |                      |                    |
| RECEIVING          | DATA that is new           | RECEIVING or ARRIVED | STORED or COMPLETE |
| ARRIVED            | `mark_delivered`           | DELIVERED            |                    |

The first row that fits applies. The last fragment to come makes a message ARRIVED, and it stays so until the
application takes it. PAUSED is never the stored state: `status` reports it when fragments can't be taken.
"""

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
    """What a receiver did with a frame."""

    STALE = auto()  # ignored it, and owes no answer
    UNCHANGED = auto()  # learnt nothing from it
    REFUSED = auto()  # can't take it just now
    STORED = auto()  # kept its fragment, and lacks others
    COMPLETE = auto()  # kept its fragment, which was the last one lacking
    FLUSHED = auto()  # discarded the message


@dataclass(slots=True)
class StreamReceiver:
    """The state of the latest message on one stream. The top of this file has its moves."""

    number: int = 0
    mark: int = 0
    total: int = 0
    standing: int = FLUSHED  # a ReceiveStatus
    held: int = 0  # bit n is set if fragment n is here
    parts: dict[int, bytes] = field(default_factory=dict)  # the fragments, by index
    paused: bool = False

    def accept(self, frame: UspFrame) -> FragmentResult:
        """Take a DATA, POLL or FLUSH frame, and return what became of it."""
        kind, _, number, _, _, index, total, _, body = frame
        if number < self.number:
            return FragmentResult.STALE
        is_newer = number > self.number
        if is_newer and self.standing == ARRIVED:
            return FragmentResult.REFUSED
        if not is_newer and self.standing >= DELIVERED:
            return FragmentResult.UNCHANGED
        if kind == FLUSH:
            self._start_message(frame, FLUSHED)
            return FragmentResult.FLUSHED
        if self.paused:
            return FragmentResult.REFUSED
        if kind == POLL:
            return FragmentResult.UNCHANGED
        if is_newer:
            self._start_message(frame, RECEIVING)
        elif total != self.total or self.held >> index & 1:
            return FragmentResult.UNCHANGED
        self.parts[index] = body
        self.held |= 1 << index
        if len(self.parts) < self.total:
            return FragmentResult.STORED
        self.standing = ARRIVED
        return FragmentResult.COMPLETE

    def message(self) -> bytes:
        """Join the fragments of a message that has arrived."""
        parts = self.parts
        return b"".join([parts[index] for index in range(self.total)])

    def mark_delivered(self) -> None:
        """Note that the application has taken the message, and let go of its fragments."""
        self.standing = DELIVERED
        self.held = 0
        self.parts = {}

    def status(self, asked: UspFrame, token: int) -> UspFrame | None:
        """Make the STATUS frame that answers `asked` now. Returns None if a newer message has come since."""
        if asked.number < self.number:
            return None
        if asked.number > self.number:
            is_blocked = self.paused or self.standing == ARRIVED
            state = PAUSED if is_blocked else RECEIVING
            held = 0
        else:
            is_blocked = self.paused and self.standing == RECEIVING
            state = PAUSED if is_blocked else self.standing
            held = self.held
        return UspFrame(STATUS, asked.stream, asked.number, asked.mark, token, state, 0, 0, to_bitmap(held))

    def _start_message(self, frame: UspFrame, state: int) -> None:
        self.number = frame.number
        self.mark = frame.mark
        self.total = frame.total
        self.standing = state
        self.held = 0
        self.parts = {}
