"""The sending end of one message, to one receiver or to a group.

A round sends the fragments that the latest reports lack, and its last frame asks for new reports.
Silence never causes a fragment to be repeated, only a poll, so no airtime goes on guesses.
"""

from collections.abc import Callable, Iterable
from enum import Enum, auto

from emcm.kernel.chance import draw
from emcm.kernel.clock import Timer
from emcm.links.usp.radio_port import RadioPort
from emcm.protocols.usp import frames
from emcm.protocols.usp.frames import ARRIVED, DATA, DELIVERED, FLUSH, POLL, RECEIVING, UspFrame

_SMALLEST_WINDOW = 16
_LARGEST_WINDOW = 128


class TransferEvent(Enum):
    """What a sender learns. The last four end the transfer for that receiver."""

    PROGRESS = auto()
    ARRIVED = auto()
    DELIVERED = auto()
    FLUSHED = auto()
    FAILED = auto()
    DROPPED = auto()  # by a sync


# Address, news, and how many fragments that receiver holds.
Listener = Callable[[int, TransferEvent, int], None]


class _Member:
    __slots__ = ("deadline_us", "held", "lacks")

    def __init__(self, lacks: int, deadline_us: int) -> None:
        self.lacks = lacks  # by a report that no round has served yet
        self.held = 0
        self.deadline_us = deadline_us


class Transfer:
    __slots__ = (
        "_air",
        "_all",
        "_awaited",
        "_idle",
        "_listener",
        "_members",
        "_message",
        "_misses",
        "_on_air",
        "_rounds",
        "_sent",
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
        self, air: RadioPort, stream: int, number: int, mark: int, message: bytes | None, listener: Listener
    ) -> None:
        """With no `message`, this flushes `number` instead of sending it."""
        self.stream, self.number, self.mark = stream, number, mark
        self.flushing = message is None
        self.total = 0 if message is None else frames.count_fragments(len(message))
        self._air, self._message, self._listener = air, message or b"", listener
        self._all = (1 << self.total) - 1
        self._members: dict[int, _Member] = {}
        self._awaited: set[int] = set()
        self._timer: Timer | None = None
        self._rounds = self._sent = self._token = self._misses = self._spread_us = 0
        self._on_air, self._idle = False, True

    def __len__(self) -> int:
        return len(self._members)

    def add(self, address: int, *, resumed: bool = False) -> None:
        """A `resumed` receiver may hold a part already, so it is asked before anything is sent."""
        deadline_us = self._air.clock.now_us + self._air.timing.give_up_us
        self._members[address] = _Member(0 if resumed else self._all, deadline_us)
        self.hurry()

    def remove(self, address: int) -> None:
        """Stop serving a receiver, without telling anyone."""
        self._members.pop(address, None)
        self._awaited.discard(address)
        if not self._members:
            self._set_timer(None)
            self._idle = not self._on_air

    def hurry(self) -> None:
        """Cut a backoff short: there is reason to think that someone is listening."""
        self._misses = 0
        if self._idle and self._members:
            self._idle = False
            self._set_timer(0)

    def on_status(self, address: int, status: UspFrame) -> None:
        member = self._members.get(address)
        if member is None or status.number != self.number or status.mark != self.mark:
            return
        standing = status.index
        if standing >= DELIVERED:
            self._end(address, TransferEvent.DELIVERED if standing == DELIVERED else TransferEvent.FLUSHED)
        else:
            self._note(address, member, status)
        if not self._awaited and self._members and not (self._idle or self._on_air):
            self._set_timer(0, self._close_round)

    def _note(self, address: int, member: _Member, status: UspFrame) -> None:
        standing = status.index
        held = self._all if standing == ARRIVED else frames.from_bitmap(status.body) & self._all
        gained = held & ~member.held
        member.held |= held
        if gained or standing != RECEIVING:
            member.deadline_us = self._air.clock.now_us + self._air.timing.give_up_us
        # An answer to an earlier round doesn't know of the fragments sent since.
        if status.token in (0, self._token):
            if status.token:
                self._awaited.discard(address)
            if standing == RECEIVING and not self._on_air:
                member.lacks = self._all & ~member.held
                self.hurry()
        if gained:
            news = TransferEvent.ARRIVED if standing == ARRIVED else TransferEvent.PROGRESS
            self._listener(address, news, member.held.bit_count())

    def _end(self, address: int, news: TransferEvent) -> None:
        held = self.total if news is TransferEvent.DELIVERED else self._members[address].held.bit_count()
        self.remove(address)
        self._listener(address, news, held)

    def _open_round(self) -> None:
        now_us = self._air.clock.now_us
        for address in [address for address, member in self._members.items() if member.deadline_us <= now_us]:
            if address in self._members:
                self._end(address, TransferEvent.FAILED)
        if not self._members:
            return
        wanted = 0
        for member in self._members.values():
            wanted |= member.lacks
            member.lacks = 0
        if self.total == 1 and self.stream not in frames.RESUMABLE:
            wanted = 1  # asking would cost about as much as the message
        self._set_timer(None)
        self._rounds += 1
        self._token = self._rounds % 255 + 1
        self._awaited = set(self._members)
        self._spread_us = (len(self._members) - 1) * self._air.timing.slot_us
        self._on_air, self._idle = True, False
        self._air.transmit(list(self._members), list(self._frames(wanted)), self._aired)

    def _frames(self, wanted: int) -> Iterable[bytes]:
        head, spread_ms = (self.stream, self.number, self.mark), self._spread_us // 1000
        counts = self._air.sent
        if not wanted:
            counts.polls += 1
            kind = FLUSH if self.flushing else POLL
            yield frames.build(kind, *head, self._token, 0, self.total, spread_ms, b"")
            return
        # Every round costs a report from each member, so larger groups get longer rounds.
        window = min(max(len(self._members), _SMALLEST_WINDOW), _LARGEST_WINDOW)
        indices = [index for index in range(self.total) if wanted >> index & 1][:window]
        counts.fragments += len(indices)
        wanted &= (2 << indices[-1]) - 1
        counts.repeats += (wanted & self._sent).bit_count()
        self._sent |= wanted
        for index in indices:
            token = self._token if index == indices[-1] else 0
            body = frames.cut(self._message, index)
            yield frames.build(DATA, *head, token, index, self.total, spread_ms, body)

    def _aired(self) -> None:
        self._on_air = False
        if not self._members:
            self._idle = True
            return
        self._set_timer(self._spread_us + self._air.timing.reply_us, self._close_round)

    def _close_round(self) -> None:
        members = self._members.values()
        if any(member.lacks for member in members):
            self._open_round()
            return
        self._idle = True
        self._misses += 1
        chance = draw(self._air.key, self.number << 24 | self._rounds)
        left_us = min(member.deadline_us for member in members) - self._air.clock.now_us
        self._set_timer(max(0, min(self._air.timing.backoff_us(self._misses, chance), left_us)))

    def _set_timer(self, delay_us: int | None, callback: Callable[[], None] | None = None) -> None:
        clock = self._air.clock
        clock.cancel(self._timer)
        self._timer = None if delay_us is None else clock.call_later(delay_us, callback or self._open_round)
