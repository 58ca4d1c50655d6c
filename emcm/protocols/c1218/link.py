"""The C12.18 link layer, the same for client and meter.

Theory of operation
-------------------

The link turns messages into packets, and back. A message that is too long for one packet goes in several,
each of which says how many follow. The other side answers every packet with one byte, ACK or NAK, and the
next packet waits for that ACK. Each new packet flips a toggle bit. So one that is equal to the last good one
is a duplicate, sent because our ACK was lost.

`Link` does no I/O and has no clock. Its owner calls `send` with a message, `receive` with bytes from the line
and `expire` when `deadline_us` has come. Each is given the time, and returns the bytes to write. Whole
messages that have come are added to `messages`. The owner decides when a silent session is over.

The sending half and the receiving half each have a state, and these are all their moves:

| State           | Event                                         | Writes           | Next state      |
| --------------- | --------------------------------------------- | ---------------- | --------------- |
| idle            | `send`                                        | the first packet | awaiting ACK    |
| idle            | ACK or NAK                                    |                  | idle            |
| awaiting ACK    | `send`, as when a session is cut short        | the first packet | awaiting ACK    |
| awaiting ACK    | ACK, with packets to follow                   | the next packet  | awaiting ACK    |
| awaiting ACK    | ACK of the last packet                        |                  | idle            |
| awaiting ACK    | NAK or the ACK timer, with tries left         | the packet again | awaiting ACK    |
| awaiting ACK    | NAK or the ACK timer, with none left          |                  | gave up         |
| awaiting ACK    | a good new packet, so its ACK was lost        | as below         | idle            |
| any of those    | `reset` or `stop_sending`                     |                  | idle            |
| --------------- | --------------------------------------------- | ---------------- | --------------- |
| between packets | the start byte, EE                            |                  | in a packet     |
| between packets | noise: not EE, ACK or NAK                     |                  | between packets |
| in a packet     | it ends, and is the echo of our last packet   |                  | between packets |
| in a packet     | it ends, and is a duplicate                   | ACK              | between packets |
| in a packet     | it ends or stalls, and is for another device  |                  | between packets |
| in a packet     | it ends with a wrong CRC, or is too large     | NAK              | between packets |
| in a packet     | it ends, and too many are to follow it        | NAK              | between packets |
| in a packet     | it ends, and is good and new                  | ACK              | between packets |
| in a packet     | it stalls, or takes too long in all           | NAK              | between packets |

"Gave up" moves as idle does, but `gave_up` stays set until `reset` or `stop_sending`.
`LinkTiming` has the timers and the numbers of tries. The ACK timer does not fire while a packet is coming in.
A good packet whose message lacks an earlier one is acknowledged, counted in `strays` and dropped.

An optical probe may reflect all that we write. Once our own packet has come back, `echo` is set, and each
ACK or NAK that we write is expected back too, so that it is not taken for the other side's.

The fast paths
--------------

Nearly every exchange is one packet each way with nothing amiss, and a campaign has millions of them. So
`send` handles that case in line, and `receive` first tries `accept`, which an owner may also call itself.
`_send_any` and `_scan` are the general paths, which do the same for it, as a test checks. Whatever the fast
paths don't allow for sets `_unusual`. While that is clear the link is *steady*: a client may then make whole
exchanges itself, as `client/expected.py` does, and report the last with `on_exchanged`.
"""

from fastcrc.crc16 import ibm_sdlc as crc

from emcm.protocols.c1218.packet import (
    ACK,
    DATA_FIELD,
    DEFAULT_PACKET_SIZE,
    FIRST_PACKET,
    GOOD_RESIDUE,
    HEADER_FIELDS,
    HEADER_SIZE,
    MULTI_PACKET,
    NAK,
    OVERHEAD,
    START,
    TOGGLE,
    LinkTiming,
    PreparedMessage,
    build_packet,
    pack_crc,
    pack_header,
)

_ACK_BYTE = ACK[0]
_NAK_BYTE = NAK[0]
_RUBBISH_KEPT = 32
# The fast paths are for messages of up to this many bytes, in one packet that is for any device.
_MOST_SHORT = 511
# The headers of such packets, by toggle bit and size of message.
_SHORT_HEADERS = {
    toggle: [pack_header(START, 0, toggle, 0, size) for size in range(_MOST_SHORT + 1)]
    for toggle in (0, TOGGLE)
}
# The size of the packet that each of them starts. `accept` takes no empty message.
_SIZE_BY_HEADER = {
    headers[size]: size + OVERHEAD
    for headers in _SHORT_HEADERS.values()
    for size in range(1, _MOST_SHORT + 1)
}


class Link:
    """One end of a C12.18 link. The top of this file says how to drive it."""

    __slots__ = (
        "_echoed",
        "_echoes_due",
        "_following",
        "_gap_due_us",
        "_last_good",
        "_most_short",
        "_packet_due_us",
        "_packet_size",
        "_partial",
        "_parts",
        "_parts_left",
        "_sends",
        "_sent",
        "_sent_us",
        "_silences",
        "_toggle",
        "_unusual",
        "ack_missed",
        "awaiting_ack",
        "bad_packets",
        "byte_us",
        "echo",
        "gave_up",
        "identity",
        "max_packets",
        "messages",
        "naks",
        "noise",
        "progress_us",
        "repeats",
        "rubbish",
        "strays",
        "timing",
    )

    def __init__(self, timing: LinkTiming, byte_us: int, identity: int = 0) -> None:
        self.timing = timing
        # How long one byte takes on the line.
        self.byte_us = byte_us
        # The device on a shared line that this end is, or talks to. 0 is any.
        self.identity = identity
        self.messages: list[bytes] = []
        # When the other side last got something new across.
        self.progress_us = 0
        # Packets that were sent again, in all.
        self.repeats = 0
        # Whether a new packet has come where an ACK was due. The owner clears it.
        self.ack_missed = False
        self._unusual = False

        # Sending: the last packet, with its toggle and the time when it was last sent.
        self._sent = b""
        self._toggle = TOGGLE
        self._sent_us = 0

        # Receiving: the start of a packet, its two timers, and how many more packets its message has.
        self._partial = b""
        self._gap_due_us = 0
        self._packet_due_us = 0
        self._parts_left = 0

        # Whether the line echoes, the last packet that it did echo, and how many ACKs and NAKs it still will.
        self.echo = False
        self._echoed = b""
        self._echoes_due = 0

        self._reset_counts()
        self.reset()

    def reset(self) -> None:
        """Return to the base state: the default sizes, and no message under way in either direction."""
        self.packet_size = DEFAULT_PACKET_SIZE
        self.max_packets = 1
        self.awaiting_ack = self.gave_up = False
        if self._echoed != self._sent:
            # The probe has been changed, or what passed for an echo was none.
            self.echo = False
            self._echoes_due = 0
        self._last_good = b""
        # The packets still to send, last first: each one's data, and how many follow it.
        self._following: list[tuple[bytes, int]] = []
        # The data of the packets that have come of an unfinished message.
        self._parts: list[bytes] = []

    def stop_sending(self) -> None:
        """Give up the message under way. No packet of it is sent, or sent again, after this."""
        self.awaiting_ack = self.gave_up = False
        self._following = []

    @property
    def packet_size(self) -> int:
        """The size of the largest packet, with its overhead. The owner sets it after a negotiation."""
        return self._packet_size

    @packet_size.setter
    def packet_size(self, size: int) -> None:
        self._packet_size = size
        # The size of the longest message for the fast path of `send`, which is for no particular device.
        self._most_short = -1 if self.identity else min(size - OVERHEAD, _MOST_SHORT)

    @property
    def capacity(self) -> int:
        """The size of the largest message."""
        return (self._packet_size - OVERHEAD) * self.max_packets

    @property
    def sends(self) -> int:
        """How often the last packet has gone on the line."""
        return self._sends

    @property
    def deadline_us(self) -> int | None:
        """When to call `expire`, or None if no timer is running."""
        return self.next_deadline_us()

    def next_deadline_us(self) -> int | None:
        """Return `deadline_us`. Hot paths call this, which costs less than the property."""
        if self._partial:
            return self._gap_due_us
        return self._ack_due_us() if self.awaiting_ack else None

    def send(self, message: bytes, now_us: int) -> bytes:
        """Start sending a message, and return its first packet. Raises ValueError beyond `capacity`."""
        size = len(message)
        if self._unusual or size > self._most_short:
            return self._send_any(message, now_us)
        # The fast path: `_send_packet` and `build_packet` written out.
        toggle = self._toggle = TOGGLE - self._toggle
        if type(message) is PreparedMessage:
            packet = self._sent = message.packets[toggle]
        else:
            body = _SHORT_HEADERS[toggle][size] + message
            packet = self._sent = body + pack_crc(crc(body))
        self.awaiting_ack = True
        self._sent_us = now_us
        return packet

    def receive(self, data: bytes, now_us: int) -> bytes:
        """Take bytes from the line, and return those to write. Whole messages are added to `messages`."""
        if data == ACK and not self._unusual:
            return self._on_ack(now_us) if self.awaiting_ack else b""
        if message := self.accept(data, now_us):
            self.messages.append(message)
            return ACK
        return self._scan(data, now_us)

    def accept(self, data: bytes, now_us: int) -> bytes:
        """Take the usual bytes from the line: one short message in a good new packet, behind any ACK due.

        Returns that message, for which the owner has to write an ACK. For any other bytes it changes nothing
        and returns nothing, and the owner has to give them to `receive`.
        """
        packet = data.removeprefix(ACK)
        if (
            self._unusual
            or _SIZE_BY_HEADER.get(packet[HEADER_FIELDS]) != (size := len(packet))
            or size > self._packet_size
            or crc(packet) != GOOD_RESIDUE
            or packet == self._last_good  # a duplicate
            or packet == self._sent  # an echo
            or (packet == data and self.awaiting_ack)  # a lost ACK
        ):
            return b""
        self.awaiting_ack = False
        self._last_good = packet
        self.progress_us = now_us
        return packet[DATA_FIELD]

    def is_steady(self, size: int) -> bool:
        """Return whether nothing is amiss, and `size` bytes would go in one packet that is for any device."""
        return not self._unusual and not self.identity and size + OVERHEAD <= self._packet_size

    @property
    def last_toggle(self) -> int:
        """The toggle bit of the last packet that was sent."""
        return self._toggle

    @property
    def last_received(self) -> bytes:
        """The last good packet that came. One that is equal to it is a duplicate."""
        return self._last_good

    def on_exchanged(self, sent: bytes, sent_us: int, received: bytes, received_us: int) -> None:
        """Note the last packet each way, after the owner of a steady link has made exchanges itself."""
        self._toggle = sent[2] & TOGGLE
        self._sent = sent
        self._sent_us = sent_us
        self.awaiting_ack = False
        self._last_good = received
        self.progress_us = received_us

    def expire(self, now_us: int) -> bytes:
        """Act on the timers that have run out, and return the bytes to write."""
        self._unusual = True
        out = b""
        if self._partial and now_us >= self._gap_due_us:
            partial = self._partial
            self._partial = b""
            if len(partial) < 2 or not self._is_for_another(partial[1]):
                out = self._refuse(partial)
                if self.echo:
                    self._echoes_due += 1
        if self.awaiting_ack and not self._partial and now_us >= self._ack_due_us():
            self._silences += 1
            out += self._resend(now_us, allowed=self._silences < self.timing.sends_on_silence)
        return out

    def _ack_due_us(self) -> int:
        """Return when the ACK timer runs out. It starts once the last packet has crossed the line."""
        return self._sent_us + len(self._sent) * self.byte_us + self.timing.ack_us

    def _reset_counts(self) -> None:
        """Forget what went wrong since the last `send`. The owner reads these to explain a failure."""
        self.noise = 0  # bytes outside any packet
        self.bad_packets = 0  # those that we answered with a NAK
        self.naks = 0  # from the other side
        self.strays = 0  # signs of packets that make no whole message
        self._silences = 0  # times that the ACK timer ran out
        self._sends = 1
        # The first of the bytes that made no sense. It may hold a part of a secret.
        self.rubbish = b""

    def _scan(self, data: bytes, now_us: int) -> bytes:
        """Do `receive` the general way: go through any mix of packets, ACKs, NAKs and noise."""
        self._unusual = True
        continues_packet = self._partial != b""
        if continues_packet:
            if not data:
                # A read that timed out must not restart the character timer.
                return b""
            data = self._partial + data
            self._partial = b""
        sent_before = self._sent
        size = len(data)
        out = b""
        at = 0
        while at < size:
            byte = data[at]
            if byte == START:
                end = at + OVERHEAD
                if size - at >= HEADER_SIZE:
                    end += data[at + 4] << 8 | data[at + 5]  # the length of its data
                if end > size:
                    self._hold_partial(data[at:], now_us, is_new=at > 0 or not continues_packet)
                    break
                answer = self._on_packet(data[at:end], now_us)
                if self.echo:
                    self._echoes_due += len(answer)
                out += answer
                at = end
                continue
            at += 1
            if byte != _ACK_BYTE and byte != _NAK_BYTE:
                self.noise += 1
                self._keep_rubbish(data[at - 1 : at])
            elif self._echoes_due:
                self._echoes_due -= 1
            elif self.awaiting_ack and self._sent is sent_before:
                # Once the next packet is under way, the rest of these bytes can't be about it.
                out += self._on_ack(now_us) if byte == _ACK_BYTE else self._on_nak(now_us)
        return out

    def _send_any(self, message: bytes, now_us: int) -> bytes:
        """Do `send` the general way: after any trouble, for any device, and in any number of packets."""
        if self._unusual:
            self._reset_counts()
            self._unusual = bool(self._partial or self.echo or self._following)
        size = len(message)
        part_size = self._packet_size - OVERHEAD
        if size <= part_size:
            return self._send_packet(message, 0, 0, now_us)
        if size > self.capacity:
            raise ValueError(f"{size} bytes exceed the negotiated {self.capacity}")
        self._unusual = True
        parts = [message[start : start + part_size] for start in range(0, size, part_size)]
        self._following = [(part, left) for left, part in enumerate(reversed(parts[1:]))]
        return self._send_packet(parts[0], MULTI_PACKET | FIRST_PACKET, len(parts) - 1, now_us)

    def _send_packet(self, data: bytes, control: int, following: int, now_us: int) -> bytes:
        self._toggle ^= TOGGLE
        packet = self._sent = build_packet(data, control | self._toggle, following, self.identity)
        self.awaiting_ack = True
        self._sends = 1
        self._silences = 0
        self._sent_us = now_us
        return packet

    def _resend(self, now_us: int, allowed: bool) -> bytes:
        """Return the last packet again, or give up if that is not `allowed` or it has had all its tries."""
        if not allowed or self._sends >= self.timing.sends_on_nak:
            self.awaiting_ack = False
            self.gave_up = True
            self._following = []
            return b""
        self._sends += 1
        self.repeats += 1
        self._sent_us = now_us
        return self._sent

    def _on_ack(self, now_us: int) -> bytes:
        self.progress_us = now_us
        if self._following:
            data, following = self._following.pop()
            return self._send_packet(data, MULTI_PACKET, following, now_us)
        self.awaiting_ack = False
        return b""

    def _on_nak(self, now_us: int) -> bytes:
        self.naks += 1
        return self._resend(now_us, allowed=True)

    def _hold_partial(self, partial: bytes, now_us: int, *, is_new: bool) -> None:
        """Keep the start of a packet until the rest comes, and restart the character timer."""
        if is_new:
            # However steadily noise trickles in, a packet must end some time.
            self._packet_due_us = now_us + self.timing.traffic_us + 2 * self.packet_size * self.byte_us
        self._partial = partial
        self._gap_due_us = min(now_us + self.timing.character_us, self._packet_due_us)

    def _on_packet(self, packet: bytes, now_us: int) -> bytes:
        """Take a packet of the length that its header gives, and return ACK, NAK or nothing."""
        if packet == self._sent:
            # An optical probe reflects what it sends, so our ACKs and NAKs will come back too.
            self.echo = True
            self._echoed = packet
            self._echoes_due = 0
            return b""
        if packet == self._last_good:
            return ACK
        identity = packet[1]
        if identity and self._is_for_another(identity):
            return b""
        if crc(packet) != GOOD_RESIDUE or len(packet) > self.packet_size:
            return self._refuse(packet)
        self._last_good = packet
        self.progress_us = now_us
        if self.awaiting_ack:
            # The other side has moved on, so its ACK was lost.
            self.awaiting_ack = False
            self.ack_missed = True
            self._following = []
        control = packet[2]
        if control & MULTI_PACKET:
            return self._on_part(packet)
        self.messages.append(packet[DATA_FIELD])
        return ACK

    def _on_part(self, packet: bytes) -> bytes:
        """Add a good packet to the message of several that it belongs to, and return ACK or NAK."""
        control, following = packet[2:4]
        data = packet[DATA_FIELD]
        if control & FIRST_PACKET:
            if following >= self.max_packets:
                # If it is sent again, it must be refused again, and not acknowledged as a duplicate.
                self._last_good = b""
                self._parts = []
                self.strays += 1
                return self._refuse(packet)
            if self._parts:
                # The message before this one never ended.
                self.strays += 1
            self._parts = [data]
        elif self._parts and following == self._parts_left - 1:
            self._parts.append(data)
        else:
            # The tail of a message whose start we missed.
            self._parts = []
            self.strays += 1
            return ACK
        self._parts_left = following
        if not following:
            self.messages.append(b"".join(self._parts))
            self._parts = []
        return ACK

    def _is_for_another(self, identity: int) -> bool:
        return bool(identity and self.identity and identity != self.identity)

    def _refuse(self, packet: bytes) -> bytes:
        self.bad_packets += 1
        self._keep_rubbish(packet)
        return NAK

    def _keep_rubbish(self, data: bytes) -> None:
        self.rubbish += data[: _RUBBISH_KEPT - len(self.rubbish)]
