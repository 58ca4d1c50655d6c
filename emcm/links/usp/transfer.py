"""The sending end of one message, to one receiver or to a group.

The sender works in rounds. A round sends the fragments that the latest reports (STATUS frames) lack, and its
last frame asks for new reports. If nothing is known to be lacking, the round is one POLL, or one FLUSH.
So silence repeats no fragment, and no airtime goes on guesses. The one exception is a message of a single
fragment on a non-resumable stream, which costs about as much as a POLL. It is often a command with a
deadline, so its first rounds don't wait for a group's reports, which can take minutes on a narrow uplink.
On a coded radio, repair fragments take the place of some that are lacking (see `coded_round.py`).

| State        | Event                                        | Next state                               |
| ------------ | -------------------------------------------- | ---------------------------------------- |
| idle         | `add`, `hurry`, or a report that asks for    | transmitting, at this same instant       |
|              | fragments                                    |                                          |
| idle         | the backoff ends                             | transmitting                             |
| transmitting | the radio has sent the round's last frame    | waiting, or idle if no receiver is left  |
| waiting      | all have reported, or their time is up       | transmitting if any lacks a fragment,    |
|              |                                              | or else idle, with a longer backoff      |
| waiting      | the last receiver ends or is removed         | idle                                     |

Each receiver ends by itself, and holds up no other:

| The receiver                                          | The listener gets | Ends it |
| ----------------------------------------------------- | ----------------- | ------- |
| reports fragments that it had not reported before     | PROGRESS          | no      |
| first reports the whole message, as yet unread        | ARRIVED           | no      |
| reports that its application has taken the message    | DELIVERED         | yes     |
| reports that it has discarded the message             | FLUSHED           | yes     |
| has made no progress for `give_up_us`                 | FAILED            | yes     |

A report that says PAUSED or ARRIVED counts as progress.
"""

from collections.abc import Callable
from enum import Enum, auto
from functools import reduce
from operator import or_

from emcm.kernel.chance import draw
from emcm.kernel.clock import Timer
from emcm.links.usp.coded_round import choose_coded_round
from emcm.links.usp.radio_port import RadioPort
from emcm.protocols.usp import frames
from emcm.protocols.usp.frames import ARRIVED, DATA, DELIVERED, FLUSH, POLL, RECEIVING, REPAIR, UspFrame
from emcm.protocols.usp.repair import make_repair

# The most fragments in a round: for one receiver, and for the largest groups.
_SMALLEST_WINDOW = 16
_LARGEST_WINDOW = 128
# How many rounds of a single fragment follow each other without waiting for a group's reports.
_QUICK_ROUNDS = 3
# A token is one byte, and 0 is no token.
_TOKENS = 255


class TransferEvent(Enum):
    """What a sender learns. The last four end the transfer for that receiver."""

    PROGRESS = auto()
    ARRIVED = auto()
    DELIVERED = auto()
    FLUSHED = auto()
    FAILED = auto()
    DROPPED = auto()  # by a sync, or from a station's full queue


# Called with a receiver's address, the event, and how many fragments that receiver holds.
Listener = Callable[[int, TransferEvent, int], None]
# What sets one frame of a round apart: its kind, its index and its body.
_Content = tuple[int, int, bytes]


class _Member:
    """One receiver of a transfer. In a set of fragments, bit n stands for fragment n."""

    __slots__ = ("deadline_us", "held", "lacks")

    def __init__(self, lacks: int, deadline_us: int) -> None:
        self.lacks = lacks  # by a report that no round has served yet
        self.held = 0  # by all its reports
        self.deadline_us = deadline_us  # when it fails, unless it makes progress


class Transfer:
    """Sends one message until every receiver has ended. The top of this file has its states."""

    __slots__ = (
        "_all_fragments",
        "_awaited",
        "_ever_sent",
        "_is_idle",
        "_is_repeated_unasked",
        "_is_transmitting",
        "_listener",
        "_members",
        "_message",
        "_misses",
        "_next_seed",
        "_radio",
        "_rounds",
        "_spread_us",
        "_timer",
        "_token",
        "flushing",
        "mark",
        "number",
        "stream",
        "total",
    )

    def __init__(
        self, radio: RadioPort, stream: int, number: int, mark: int, message: bytes | None, listener: Listener
    ) -> None:
        """Prepare to send `message` under that number, or to flush that number if `message` is None."""
        self.stream = stream
        self.number = number
        self.mark = mark
        self.flushing = message is None
        self.total = 0 if message is None else frames.count_fragments(len(message))
        self._radio = radio
        self._message = message or b""
        self._listener = listener
        self._all_fragments = (1 << self.total) - 1
        # Whether every round sends the message, because asking would cost about as much.
        self._is_repeated_unasked = self.total == 1 and stream not in frames.RESUMABLE
        self._ever_sent = 0
        self._next_seed = 0  # for a repair fragment
        self._members: dict[int, _Member] = {}

        # With neither flag, it is waiting for reports, or is about to open a round.
        self._is_idle = True
        self._is_transmitting = False
        self._timer: Timer | None = None
        self._rounds = 0
        self._misses = 0  # rounds after which nobody asked for a fragment, since the last `hurry`

        # Of the latest round: its token, the time over which reports are spread, and who has yet to report.
        self._token = 0
        self._spread_us = 0
        self._awaited: set[int] = set()

    def __len__(self) -> int:
        return len(self._members)

    def add(self, address: int, *, resumed: bool = False) -> None:
        """Add a receiver. A `resumed` one may hold a part already, so it is asked before it gets any."""
        deadline_us = self._radio.clock.now_us + self._radio.timing.give_up_us
        self._members[address] = _Member(0 if resumed else self._all_fragments, deadline_us)
        self.hurry()

    def remove(self, address: int) -> None:
        """Stop serving a receiver, without calling the listener."""
        self._members.pop(address, None)
        self._awaited.discard(address)
        if not self._members:
            self._set_timer(None)
            self._is_idle = not self._is_transmitting

    def hurry(self) -> None:
        """Cut a backoff short: there is reason to think that someone is listening."""
        self._misses = 0
        if self._is_idle and self._members:
            self._is_idle = False
            self._set_timer(0)

    def on_status(self, address: int, status: UspFrame) -> None:
        """Take a receiver's report, and close the round early if it was the last one awaited."""
        member = self._members.get(address)
        if member is None or status.number != self.number:
            return
        # On the other streams the mark is the epoch, which the station has checked.
        if status.mark != self.mark and self.stream in frames.RESUMABLE:
            return
        state = status.index
        if state >= DELIVERED:
            self._end(address, TransferEvent.DELIVERED if state == DELIVERED else TransferEvent.FLUSHED)
        else:
            self._on_progress_report(address, member, status)
        is_waiting = not (self._is_idle or self._is_transmitting)
        if is_waiting and self._members and not self._awaited:
            self._set_timer(0, self._close_round)

    def _on_progress_report(self, address: int, member: _Member, status: UspFrame) -> None:
        """Note what a receiver holds, and what the next round has to send it."""
        state = status.index
        held = (
            self._all_fragments if state == ARRIVED else frames.from_bitmap(status.body) & self._all_fragments
        )
        gained = held & ~member.held
        member.held |= held
        if gained or state != RECEIVING:
            member.deadline_us = self._radio.clock.now_us + self._radio.timing.give_up_us
        # An answer to an earlier round doesn't know of the fragments sent since.
        if status.token in (0, self._token):
            if status.token:
                self._awaited.discard(address)
            if state == RECEIVING and not self._is_transmitting:
                member.lacks = self._all_fragments & ~member.held
                self.hurry()
        if gained:
            event = TransferEvent.ARRIVED if state == ARRIVED else TransferEvent.PROGRESS
            self._listener(address, event, member.held.bit_count())

    def _end(self, address: int, event: TransferEvent) -> None:
        held = self.total if event is TransferEvent.DELIVERED else self._members[address].held.bit_count()
        self.remove(address)
        self._listener(address, event, held)

    def _open_round(self) -> None:
        """Fail the receivers whose time is up, and transmit a round to the others."""
        now_us = self._radio.clock.now_us
        overdue = [address for address, member in self._members.items() if member.deadline_us <= now_us]
        for address in overdue:
            # The listener may remove other receivers when one fails.
            if address in self._members:
                self._end(address, TransferEvent.FAILED)
        if not self._members:
            return
        reports = []
        for member in self._members.values():
            if member.lacks:
                reports.append(member.lacks)
                member.lacks = 0
        if self._is_repeated_unasked:
            reports = [1]
        self._set_timer(None)
        self._rounds += 1
        self._token = self._rounds % _TOKENS + 1
        self._awaited = set(self._members)
        self._spread_us = (len(self._members) - 1) * self._radio.timing.slot_us
        self._is_transmitting = True
        self._is_idle = False
        self._radio.transmit(list(self._members), self._build_round(reports), self._on_transmitted)

    def _build_round(self, reports: list[int]) -> list[bytes]:
        """Return a round's frames: fragments for what the `reports` lack, or else a POLL or a FLUSH."""
        if reports:
            contents = self._choose_fragments(reports)
            self._radio.sent.fragments += len(contents)
        else:
            contents = [(FLUSH if self.flushing else POLL, 0, b"")]
            self._radio.sent.polls += 1
        head = (self.stream, self.number, self.mark)
        spread_ms = self._spread_us // 1000
        built = []
        for place, (kind, index, body) in enumerate(contents, 1):
            token = self._token if place == len(contents) else 0
            built.append(frames.build(kind, *head, token, index, self.total, spread_ms, body))
        return built

    def _choose_fragments(self, reports: list[int]) -> list[_Content]:
        """Return the first fragments that the `reports` lack, or repair fragments in their place."""
        # Every round costs a report from each member, so larger groups get longer rounds.
        window = min(max(len(self._members), _SMALLEST_WINDOW), _LARGEST_WINDOW)
        if self._radio.is_coded:
            wanted, repaired_blocks = choose_coded_round(reports, window)
        else:
            wanted = reduce(or_, reports)
            repaired_blocks = []
        indices = [index for index in range(self.total) if wanted >> index & 1]
        contents = []
        for index in indices[: window - len(repaired_blocks)]:
            self._radio.sent.repeats += self._ever_sent >> index & 1
            self._ever_sent |= 1 << index
            contents.append((DATA, index, frames.cut(self._message, index)))
        for block in repaired_blocks:
            self._radio.sent.repeats += 1
            contents.append((REPAIR, 0, make_repair(self._message, block, self._take_seed())))
        return contents

    def _take_seed(self) -> int:
        """Return a new seed. Seeds follow the time, so that one from before a restart is not used again."""
        seed = max(self._next_seed, self._radio.clock.now_us)
        self._next_seed = seed + 1
        return seed

    def _on_transmitted(self) -> None:
        self._is_transmitting = False
        if not self._members:
            self._is_idle = True
            return
        wait_us = self._radio.timing.reply_us
        if self._rounds > _QUICK_ROUNDS or not self._is_repeated_unasked:
            wait_us += self._spread_us
        self._set_timer(wait_us, self._close_round)

    def _close_round(self) -> None:
        """Open the next round now if anyone lacks a fragment, or else after a backoff."""
        members = self._members.values()
        if any(member.lacks for member in members):
            self._open_round()
            return
        self._is_idle = True
        self._misses += 1
        chance = draw(self._radio.key, self.number << 24 | self._rounds)
        left_us = min(member.deadline_us for member in members) - self._radio.clock.now_us
        backoff_us = self._radio.timing.backoff_us(self._misses, chance)
        self._set_timer(max(0, min(backoff_us, left_us)))

    def _set_timer(self, delay_us: int | None, callback: Callable[[], None] | None = None) -> None:
        """Replace the one timer, which by default opens a round. With no delay, only cancel it."""
        clock = self._radio.clock
        clock.cancel(self._timer)
        self._timer = None if delay_us is None else clock.call_later(delay_us, callback or self._open_round)
