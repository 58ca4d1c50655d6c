"""The radio between an access point and its endpoints. It models loss, delay and bit rate, and no physics.

A frame waits for the channel, which all of an access point's endpoints share. After its airtime and the
latency it reaches each receiver's own path, where it may be lost, corrupted, doubled or delayed. Some
endpoints may have a loss and a latency of their own.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from heapq import heappop, heappush
from itertools import groupby

from emcm.kernel.chance import derive, draw
from emcm.kernel.clock import DAY, MILLISECOND, SECOND, Clock
from emcm.links.usp.radio_port import Aired, RadioTiming
from emcm.protocols.usp.frames import FRAGMENT_SIZE, OVERHEAD, is_fragment

Receive = Callable[[bytes], None]
# Turns a frame that got through into those that arrive, each with its further delay.
Interference = Callable[[bytes], Sequence[tuple[int, bytes]]]

# Every frame names its stream in this byte.
_STREAM_BYTE = 1
# A multicast is delivered a few endpoints at a time, so that a live fleet can answer its callers in between.
_RECEIVERS_PER_TIMER = 4


@dataclass(frozen=True, slots=True)
class RadioConditions:
    """How bad the radio is: the `radio` keys of the fleet file. Shares are of each frame on each path."""

    loss: float = 0.0
    burst: float = 1.0  # the mean length of a run of lost frames; 1 means that losses are independent
    latency_us: int = 50 * MILLISECOND
    jitter_us: int = 0
    duplicate: float = 0.0
    corrupt: float = 0.0
    uplink_bps: int | None = None
    downlink_bps: int | None = None

    def timing(self, give_up_us: int = DAY) -> RadioTiming:
        """Return USP timers that suit this channel."""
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
    """Return `data` with one bit flipped. `chance`, in [0, 1), picks the bit."""
    return (int.from_bytes(data) ^ 1 << int(chance * len(data) * 8)).to_bytes(len(data))


def _airtime_us(size: int, bps: int | None) -> int:
    return -(-size * 8 * SECOND // bps) if bps else 0


class _RadioPath:
    """One direction between the access point and one endpoint, with its own sequence of random draws."""

    __slots__ = ("draws", "in_burst", "interfere", "jammed_until_us", "key", "receive")

    def __init__(self, key: int, receive: Receive | None) -> None:
        self.key = key
        self.receive = receive
        self.draws = self.jammed_until_us = 0
        self.in_burst = False
        self.interfere: Interference | None = None

    def draw(self) -> float:
        self.draws += 1
        return draw(self.key, self.draws)


class RadioChannel:
    """One direction of an access point's radio. All of its endpoints share its airtime.

    Each of `watchers` is shown every frame as it goes on the air.
    """

    def __init__(self, clock: Clock, conditions: RadioConditions, bps: int | None) -> None:
        self.paths: dict[int, _RadioPath] = {}
        self.conditions = conditions
        self.own_conditions: dict[int, RadioConditions] = {}  # of the endpoints for which they differ
        self.counts: dict[int, list[int]] = {}  # by stream: frames, bytes
        self.watchers: list[Callable[[Sequence[int], bytes], None]] = []
        self._clock = clock
        self._bps = bps
        self._waiting: list[tuple[int, int, Sequence[int], bytes, Aired | None]] = []
        self._order = 0
        self._busy = False

    def transmit(self, addresses: Sequence[int], frames: Sequence[bytes], aired: Aired | None) -> None:
        """Send frames to those endpoints, or from them. `aired` is called once the last is on the air.

        When the bit rate is limited, control frames go first, then fragments in the order of their streams.
        """
        if self._bps is None:
            self._on_transmitted(addresses, frames, aired)
            return
        for number, raw in enumerate(frames, 1):
            self._order += 1
            priority = raw[_STREAM_BYTE] if is_fragment(raw) else 0
            on_aired = aired if number == len(frames) else None
            heappush(self._waiting, (priority, self._order, addresses, raw, on_aired))
        if not self._busy:
            self._transmit_next()

    def withdraw(self, address: int) -> None:
        """Drop an endpoint's frames that are still waiting for the channel."""
        self._waiting = sorted(entry for entry in self._waiting if address not in entry[2])

    def end_loss(self) -> None:
        """Lose and corrupt no more frames, on any path. Latencies stay as they are."""
        self.conditions = replace(self.conditions, loss=0, corrupt=0)
        healed = {own: replace(own, loss=0, corrupt=0) for own in set(self.own_conditions.values())}
        self.own_conditions = {address: healed[own] for address, own in self.own_conditions.items()}

    def _conditions_of(self, address: int) -> RadioConditions:
        return self.own_conditions.get(address, self.conditions)

    def _transmit_next(self) -> None:
        self._busy = bool(self._waiting)
        if self._busy:
            _, _, addresses, raw, aired = heappop(self._waiting)
            self._clock.call_later(
                _airtime_us(len(raw), self._bps), self._on_airtime_over, addresses, raw, aired
            )

    def _on_airtime_over(self, addresses: Sequence[int], raw: bytes, aired: Aired | None) -> None:
        self._on_transmitted(addresses, (raw,), aired)
        self._transmit_next()

    def _on_transmitted(self, addresses: Sequence[int], frames: Sequence[bytes], aired: Aired | None) -> None:
        """Count frames that have gone on the air, and have them delivered after the latency."""
        for raw in frames:
            stream = raw[_STREAM_BYTE]
            count = self.counts.get(stream) or self.counts.setdefault(stream, [0, 0])
            count[0] += 1
            count[1] += len(raw)
            for watch in self.watchers:
                watch(addresses, raw)
        if self.own_conditions:
            self._deliver_after_own_latency(addresses, frames)
        else:
            for at in range(0, len(addresses), _RECEIVERS_PER_TIMER):
                receivers = addresses[at : at + _RECEIVERS_PER_TIMER]
                self._clock.call_later(self.conditions.latency_us, self._deliver, receivers, frames)
        if aired is not None:
            aired()

    def _deliver_after_own_latency(self, addresses: Sequence[int], frames: Sequence[bytes]) -> None:
        """Have frames delivered to endpoints whose conditions may differ, those that are alike together."""
        for conditions, neighbours in groupby(addresses, self._conditions_of):
            alike = list(neighbours)
            for at in range(0, len(alike), _RECEIVERS_PER_TIMER):
                receivers = alike[at : at + _RECEIVERS_PER_TIMER]
                self._clock.call_later(conditions.latency_us, self._deliver, receivers, frames)

    def _deliver(self, addresses: Sequence[int], frames: Sequence[bytes]) -> None:
        """Put frames through each endpoint's path. The endpoints all have the same conditions."""
        conditions = self._conditions_of(addresses[0]) if self.own_conditions else self.conditions
        now_us = self._clock.now_us
        is_clean = not (conditions.jitter_us or conditions.duplicate or conditions.corrupt)
        for address in addresses:
            path = self.paths.get(address)
            if path is None or path.jammed_until_us > now_us:
                continue
            for raw in frames:
                if conditions.loss and self._is_lost(path, conditions):
                    continue
                if not is_clean:
                    self._corrupt_and_delay(path, raw)
                elif path.interfere is not None:
                    self._apply_interference(path, raw)
                elif path.receive is not None:
                    path.receive(raw)

    def _is_lost(self, path: _RadioPath, conditions: RadioConditions) -> bool:
        loss = conditions.loss
        burst = conditions.burst
        if burst > 1 and loss < 1:
            # The Gilbert model: every frame in a burst is lost. In the long run the loss is the same.
            stay = max(1 - 1 / burst, loss)
            enter = loss * (1 - stay) / (1 - loss)
            path.in_burst = path.draw() < (stay if path.in_burst else enter)
            return path.in_burst
        return path.draw() < loss

    def _corrupt_and_delay(self, path: _RadioPath, raw: bytes) -> None:
        conditions = self.conditions
        if conditions.corrupt and path.draw() < conditions.corrupt:
            raw = flip_bit(raw, path.draw())
        is_doubled = conditions.duplicate and path.draw() < conditions.duplicate
        for _ in range(2 if is_doubled else 1):
            self._clock.call_later(
                int(path.draw() * conditions.jitter_us), self._apply_interference, path, raw
            )

    def _apply_interference(self, path: _RadioPath, raw: bytes) -> None:
        copies = [(0, raw)] if path.interfere is None else path.interfere(raw)
        for delay_us, copy in copies:
            if delay_us:
                self._clock.call_later(delay_us, self._hand_over, path, copy)
            else:
                self._hand_over(path, copy)

    @staticmethod
    def _hand_over(path: _RadioPath, raw: bytes) -> None:
        if path.receive is not None:
            path.receive(raw)


class AccessPoint:
    """One access point: an uplink, a downlink, and the endpoints in its range."""

    def __init__(self, clock: Clock, conditions: RadioConditions, seed: int) -> None:
        self.up = RadioChannel(clock, conditions, conditions.uplink_bps)
        self.down = RadioChannel(clock, conditions, conditions.downlink_bps)
        self._seed = seed

    def add_endpoint(self, address: int, controller: Receive, own: RadioConditions | None = None) -> None:
        """Add an endpoint, whose radio is off until it is attached.

        `own` gives it a loss, a burst and a latency of its own, in both directions.
        """
        if own is not None:
            self.up.own_conditions[address] = self.down.own_conditions[address] = own
        key = derive(self._seed, address, "radio")
        self.up.paths[address] = _RadioPath(key, controller)
        self.down.paths[address] = _RadioPath(key >> 1 ^ 0x5555555555555555, None)

    def attach(self, address: int, endpoint: Receive) -> None:
        """Switch an endpoint's radio on. `endpoint` is given each frame that reaches it."""
        self.down.paths[address].receive = endpoint

    def detach(self, address: int) -> None:
        """Switch an endpoint's radio off. The frames that it had yet to send are gone."""
        self.down.paths[address].receive = None
        self.up.withdraw(address)

    def end_loss(self) -> None:
        """Lose and corrupt no more frames, in either direction. A jam is not ended."""
        self.up.end_loss()
        self.down.end_loss()

    def jam(self, address: int, until_us: int) -> None:
        """Lose every frame to and from an endpoint, until that time."""
        self.up.paths[address].jammed_until_us = self.down.paths[address].jammed_until_us = until_us
