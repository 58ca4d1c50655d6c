"""An access point and its endpoints: a seeded model of a lossy, narrow channel, not of a physical layer."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from heapq import heappop, heappush

from emcm.kernel.chance import derive, draw
from emcm.kernel.clock import DAY, MILLISECOND, SECOND, Clock
from emcm.links.usp.radio_port import Aired, RadioTiming
from emcm.protocols.usp.frames import FRAGMENT_SIZE, OVERHEAD, is_fragment

Receive = Callable[[bytes], None]
# Turns a frame that got through into those that arrive, each with its further delay.
Interference = Callable[[bytes], Sequence[tuple[int, bytes]]]


@dataclass(frozen=True, slots=True)
class RadioConditions:
    loss: float = 0.0
    burst: float = 1.0  # the mean length of a run of lost frames; 1 means that losses are independent
    latency_us: int = 50 * MILLISECOND
    jitter_us: int = 0
    duplicate: float = 0.0
    corrupt: float = 0.0
    uplink_bps: int | None = None
    downlink_bps: int | None = None

    def timing(self, give_up_us: int = DAY) -> RadioTiming:
        """USP timers that suit this channel."""
        slowest_bps = min(filter(None, (self.uplink_bps, self.downlink_bps)), default=None)
        # An answer may have to wait for one whole fragment that is on the air already.
        channel_us = _airtime_us(2 * OVERHEAD + 2 * FRAGMENT_SIZE, slowest_bps)
        return RadioTiming(
            reply_us=2 * self.latency_us + 3 * self.jitter_us + channel_us + SECOND // 2,
            slot_us=max(MILLISECOND, _airtime_us(2 * OVERHEAD, self.uplink_bps)),
            straggle_us=self.jitter_us,
            give_up_us=give_up_us,
        )


def flip_bit(data: bytes, chance: float) -> bytes:
    return (int.from_bytes(data) ^ 1 << int(chance * len(data) * 8)).to_bytes(len(data))


def _airtime_us(size: int, bps: int | None) -> int:
    return -(-size * 8 * SECOND // bps) if bps else 0


class _Path:
    """One direction between the access point and one endpoint, with its own run of luck."""

    __slots__ = ("draws", "in_burst", "interfere", "jammed_until_us", "key", "receive")

    def __init__(self, key: int, receive: Receive | None) -> None:
        self.key, self.receive = key, receive
        self.draws = self.jammed_until_us = 0
        self.in_burst = False
        self.interfere: Interference | None = None

    def draw(self) -> float:
        self.draws += 1
        return draw(self.key, self.draws)


class _Channel:
    """One direction's airtime, which all of an access point's endpoints share."""

    def __init__(self, clock: Clock, conditions: RadioConditions, bps: int | None) -> None:
        self.paths: dict[int, _Path] = {}
        self.conditions = conditions
        self.counts: dict[int, list[int]] = {}  # by stream: frames, bytes
        self.watchers: list[Callable[[Sequence[int], bytes], None]] = []
        self._clock, self._bps = clock, bps
        self._waiting: list[tuple[int, int, Sequence[int], bytes, Aired | None]] = []
        self._order = 0
        self._busy = False

    def transmit(self, addresses: Sequence[int], frames: Sequence[bytes], aired: Aired | None) -> None:
        if self._bps is None:
            self._air(addresses, frames, aired)
            return
        for left, raw in enumerate(frames, 1 - len(frames)):
            self._order += 1
            priority = raw[1] if is_fragment(raw) else 0
            heappush(self._waiting, (priority, self._order, addresses, raw, None if left else aired))
        if not self._busy:
            self._serve()

    def withdraw(self, address: int) -> None:
        self._waiting = sorted(entry for entry in self._waiting if address not in entry[2])

    def _serve(self) -> None:
        self._busy = bool(self._waiting)
        if self._busy:
            _, _, addresses, raw, aired = heappop(self._waiting)
            self._clock.call_later(_airtime_us(len(raw), self._bps), self._finish, addresses, raw, aired)

    def _finish(self, addresses: Sequence[int], raw: bytes, aired: Aired | None) -> None:
        self._air(addresses, (raw,), aired)
        self._serve()

    def _air(self, addresses: Sequence[int], frames: Sequence[bytes], aired: Aired | None) -> None:
        for raw in frames:
            count = self.counts.get(raw[1]) or self.counts.setdefault(raw[1], [0, 0])
            count[0] += 1
            count[1] += len(raw)
            for watch in self.watchers:
                watch(addresses, raw)
        # In small parties, so that a live fleet can answer its callers in between.
        for at in range(0, len(addresses), 4):
            self._clock.call_later(self.conditions.latency_us, self._land, addresses[at : at + 4], frames)
        if aired is not None:
            aired()

    def _land(self, addresses: Sequence[int], frames: Sequence[bytes]) -> None:
        air, now_us = self.conditions, self._clock.now_us
        plain = not (air.jitter_us or air.duplicate or air.corrupt)
        for address in addresses:
            path = self.paths.get(address)
            if path is None or path.jammed_until_us > now_us:
                continue
            for raw in frames:
                if air.loss and self._is_lost(path):
                    continue
                if not plain:
                    self._mangle(path, raw)
                elif path.interfere is not None:
                    self._arrive(path, raw)
                elif path.receive is not None:
                    path.receive(raw)

    def _is_lost(self, path: _Path) -> bool:
        loss, burst = self.conditions.loss, self.conditions.burst
        if burst > 1 and loss < 1:
            # Gilbert's two states, with the same loss in the long run.
            stay = max(1 - 1 / burst, loss)
            path.in_burst = path.draw() < (stay if path.in_burst else loss * (1 - stay) / (1 - loss))
            return path.in_burst
        return path.draw() < loss

    def _mangle(self, path: _Path, raw: bytes) -> None:
        air = self.conditions
        if air.corrupt and path.draw() < air.corrupt:
            raw = flip_bit(raw, path.draw())
        for _ in range(2 if air.duplicate and path.draw() < air.duplicate else 1):
            self._clock.call_later(int(path.draw() * air.jitter_us), self._arrive, path, raw)

    def _arrive(self, path: _Path, raw: bytes) -> None:
        for delay_us, copy in path.interfere(raw) if path.interfere is not None else [(0, raw)]:
            if delay_us:
                self._clock.call_later(delay_us, self._hand_over, path, copy)
            else:
                self._hand_over(path, copy)

    @staticmethod
    def _hand_over(path: _Path, raw: bytes) -> None:
        if path.receive is not None:
            path.receive(raw)


class AccessPoint:
    def __init__(self, clock: Clock, conditions: RadioConditions, seed: int) -> None:
        self.up = _Channel(clock, conditions, conditions.uplink_bps)
        self.down = _Channel(clock, conditions, conditions.downlink_bps)
        self._seed = seed

    def admit(self, address: int, controller: Receive) -> None:
        """Add an endpoint, whose radio is off until it is attached."""
        key = derive(self._seed, address, "radio")
        self.up.paths[address] = _Path(key, controller)
        self.down.paths[address] = _Path(key >> 1 ^ 0x5555555555555555, None)

    def attach(self, address: int, endpoint: Receive) -> None:
        self.down.paths[address].receive = endpoint

    def detach(self, address: int) -> None:
        """The endpoint's radio goes off, and the frames that it had yet to send are gone."""
        self.down.paths[address].receive = None
        self.up.withdraw(address)

    def jam(self, address: int, until_us: int) -> None:
        self.up.paths[address].jammed_until_us = self.down.paths[address].jammed_until_us = until_us
