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

A REPAIR frame counts as DATA. It is new if it can stand in for a fragment that is lacking (see `repair.py`),
and that fragment counts as held from then on.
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
    REPAIR,
    STATUS,
    UspFrame,
    to_bitmap,
)
from emcm.protocols.usp.repair import RepairDecoder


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
    held: int = 0  # bit n is set if fragment n is here, or a repair fragment that stands in for it
    parts: dict[int, bytes] = field(default_factory=dict)  # the plain fragments, by index
    paused: bool = False
    decoder: RepairDecoder | None = None  # has the repair fragments, once one has come

    def accept(self, frame: UspFrame) -> FragmentResult:
        """Take a DATA, REPAIR, POLL or FLUSH frame, and return what became of it."""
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
        elif total != self.total:
            return FragmentResult.UNCHANGED
        if kind == REPAIR:
            if not self.add_repair(body):
                return FragmentResult.UNCHANGED
        elif self.held >> index & 1:
            return FragmentResult.UNCHANGED
        else:
            self.parts[index] = body
            self.held |= 1 << index
        if self.held.bit_count() < total:
            return FragmentResult.STORED
        self.standing = ARRIVED
        return FragmentResult.COMPLETE

    def add_repair(self, repair: bytes) -> bool:
        """Keep a repair fragment if it can stand in for a lacking fragment, and return whether it can."""
        decoder = self.decoder or RepairDecoder(self.total)
        if not decoder.add(repair, self.held):
            return False
        self.decoder = decoder
        self.held |= decoder.stands_in_for
        return True

    def message(self) -> bytes:
        """Join the fragments of a message that has arrived, decoding those that did not come."""
        parts = self.parts
        if self.decoder is not None:
            parts = parts | self.decoder.recover(parts)
        return b"".join([parts[index] for index in range(self.total)])

    def mark_delivered(self) -> None:
        """Note that the application has taken the message, and let go of its fragments."""
        self.standing = DELIVERED
        self.held = 0
        self.parts = {}
        self.decoder = None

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
        self.decoder = None
