"""The C12.18 link layer, the same for client and meter. Each method returns the bytes to write."""

from fastcrc.crc16 import ibm_sdlc as crc

from emcm.protocols.c1218.packet import (
    ACK,
    DEFAULT_PACKET_SIZE,
    FIRST_PACKET,
    GOOD_RESIDUE,
    HEADER_SIZE,
    MULTI_PACKET,
    NAK,
    OVERHEAD,
    START,
    TOGGLE,
    LinkTiming,
    build_packet,
    pack_crc,
    pack_header,
)

_ACK, _NAK = ACK[0], NAK[0]
_RUBBISH_KEPT = 32
# The headers of short messages in one packet for any device, each with the size of that packet.
_USUAL_HEADERS = {
    pack_header(START, 0, toggle, 0, size): size + OVERHEAD for toggle in (0, TOGGLE) for size in range(512)
}


class Link:
    __slots__ = (
        "_ack_due_us",
        "_echoed",
        "_echoes_due",
        "_following",
        "_gap_due_us",
        "_last_good",
        "_packet_due_us",
        "_partial",
        "_parts",
        "_parts_left",
        "_sends",
        "_sent",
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
        "packet_size",
        "progress_us",
        "repeats",
        "rubbish",
        "strays",
        "timing",
    )

    def __init__(self, timing: LinkTiming, byte_us: int, identity: int = 0) -> None:
        self.timing = timing
        self.byte_us = byte_us
        # The device on a shared line that this end is, or talks to. 0 is any.
        self.identity = identity
        self.messages: list[bytes] = []
        # When the other side last got something new across.
        self.progress_us = 0
        # Packets that were sent again, in all.
        self.repeats = 0
        # What has been heard on the line, to tell one kind of failure from another.
        self.echo = self.ack_missed = False
        self._start_afresh()
        self._toggle = TOGGLE
        self._sent = self._echoed = self._partial = b""
        # Whether anything has happened that the short ways of `send` and `receive` don't allow for.
        self._unusual = False
        self._echoes_due = self._parts_left = 0
        self._ack_due_us = self._gap_due_us = self._packet_due_us = 0
        self.reset()

    def reset(self) -> None:
        """Return to the base state."""
        self.packet_size = DEFAULT_PACKET_SIZE
        self.max_packets = 1
        self.awaiting_ack = self.gave_up = False
        if self._echoed != self._sent:
            # The probe has been changed, or what passed for an echo was none.
            self.echo, self._echoes_due = False, 0
        self._last_good = b""
        self._following: list[tuple[bytes, int]] = []
        self._parts: list[bytes] = []

    def stop_sending(self) -> None:
        """Give up the message under way. No packet of it is sent, or sent again, after this."""
        self.awaiting_ack = self.gave_up = False
        self._following = []

    @property
    def capacity(self) -> int:
        """The size of the largest message."""
        return (self.packet_size - OVERHEAD) * self.max_packets

    @property
    def sends(self) -> int:
        """How often the last packet has gone on the line."""
        return self._sends

    @property
    def deadline_us(self) -> int | None:
        """When to call `expire`."""
        return self.next_deadline_us()

    def next_deadline_us(self) -> int | None:
        if self._partial:
            return self._gap_due_us
        return self._ack_due_us if self.awaiting_ack else None

    def send(self, message: bytes, now_us: int) -> bytes:
        if self._unusual:
            self._start_afresh()
            self._unusual = bool(self._partial or self.echo or self._following)
        size = len(message)
        if size + OVERHEAD <= self.packet_size:
            # `_send_packet` written out, as nearly every message takes this way.
            toggle = self._toggle = self._toggle ^ TOGGLE
            body = pack_header(START, self.identity, toggle, 0, size) + message
            packet = self._sent = body + pack_crc(crc(body))
            self.awaiting_ack = True
            self._ack_due_us = now_us + (size + OVERHEAD) * self.byte_us + self.timing.ack_us
            return packet
        if len(message) > self.capacity:
            raise ValueError(f"{len(message)} bytes exceed the negotiated {self.capacity}")
        room, self._unusual = self.packet_size - OVERHEAD, True
        parts = [message[start : start + room] for start in range(0, len(message), room)]
        self._following = [(part, left) for left, part in enumerate(reversed(parts[1:]))]
        return self._send_packet(parts[0], MULTI_PACKET | FIRST_PACKET, len(parts) - 1, now_us)

    def receive(self, data: bytes, now_us: int) -> bytes:
        """Whole messages are added to `messages`."""
        # The usual case, for speed: one good new packet, behind the ACK if that is due. `_scan` agrees.
        packet = data.removeprefix(ACK)
        if (
            _USUAL_HEADERS.get(packet[:HEADER_SIZE]) == len(packet) <= self.packet_size
            and crc(packet) == GOOD_RESIDUE
            and self._last_good != packet != self._sent
            and not (self._unusual or (self.awaiting_ack and packet == data))
        ):
            self.awaiting_ack = False
            self._last_good = packet
            self.progress_us = now_us
            self.messages.append(packet[HEADER_SIZE:-2])
            return ACK
        if data == ACK and not self._unusual:
            return self._on_ack(now_us) if self.awaiting_ack else b""
        return self._scan(data, now_us)

    def _start_afresh(self) -> None:
        """Forget the trouble that the last message met."""
        self.noise = self.bad_packets = self.naks = self.strays = self._silences = 0
        self._sends = 1
        # The first of the bytes that made no sense. It may hold a part of a secret.
        self.rubbish = b""

    def _scan(self, data: bytes, now_us: int) -> bytes:
        continued, self._unusual = self._partial, True
        if continued:
            if not data:
                # A read that timed out must not restart the character timer.
                return b""
            data, self._partial = continued + data, b""
        out, at, size, sent = b"", 0, len(data), self._sent
        while at < size:
            byte = data[at]
            if byte == START:
                end = at + OVERHEAD + (data[at + 4] << 8 | data[at + 5] if size - at >= HEADER_SIZE else 0)
                if end > size:
                    self._hold(data[at:], now_us, is_new=bool(at or not continued))
                    break
                answer = self._on_packet(data[at:end], now_us)
                if self.echo:
                    self._echoes_due += len(answer)
                out += answer
                at = end
                continue
            at += 1
            if byte != _ACK and byte != _NAK:
                self.noise += 1
                self._keep_rubbish(data[at - 1 : at])
            elif self._echoes_due:
                self._echoes_due -= 1
            elif self.awaiting_ack and self._sent is sent:
                # Once the next packet is under way, the rest of these bytes can't be about it.
                out += self._on_ack(now_us) if byte == _ACK else self._on_nak(now_us)
        return out

    def expire(self, now_us: int) -> bytes:
        out, self._unusual = b"", True
        if self._partial and now_us >= self._gap_due_us:
            partial, self._partial = self._partial, b""
            if len(partial) < 2 or not self._is_for_another(partial[1]):
                out = self._refuse(partial)
                self._echoes_due += self.echo
        if self.awaiting_ack and not self._partial and now_us >= self._ack_due_us:
            self._silences += 1
            out += self._resend(now_us, self._silences < self.timing.sends_on_silence)
        return out

    def _send_packet(self, data: bytes, control: int, following: int, now_us: int) -> bytes:
        self._toggle ^= TOGGLE
        packet = self._sent = build_packet(data, control | self._toggle, following, self.identity)
        self.awaiting_ack = True
        self._sends, self._silences = 1, 0
        self._ack_due_us = now_us + len(packet) * self.byte_us + self.timing.ack_us
        return packet

    def _resend(self, now_us: int, allowed: bool) -> bytes:
        if not allowed or self._sends >= self.timing.sends_on_nak:
            self.awaiting_ack, self.gave_up, self._following = False, True, []
            return b""
        self._sends += 1
        self.repeats += 1
        self._ack_due_us = now_us + len(self._sent) * self.byte_us + self.timing.ack_us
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

    def _hold(self, partial: bytes, now_us: int, *, is_new: bool) -> None:
        if is_new:
            # However steadily noise trickles in, a packet must end some time.
            self._packet_due_us = now_us + self.timing.traffic_us + 2 * self.packet_size * self.byte_us
        self._partial = partial
        self._gap_due_us = min(now_us + self.timing.character_us, self._packet_due_us)

    def _on_packet(self, packet: bytes, now_us: int) -> bytes:
        if packet == self._sent:
            # An optical probe reflects what it sends, so our ACKs and NAKs will come back too.
            self.echo, self._echoed, self._echoes_due = True, packet, 0
            return b""
        if packet == self._last_good:
            return ACK
        if packet[1] and self._is_for_another(packet[1]):
            return b""
        if crc(packet) != GOOD_RESIDUE or len(packet) > self.packet_size:
            return self._refuse(packet)
        self._last_good = packet
        self.progress_us = now_us
        if self.awaiting_ack:
            # The other side has moved on, so its ACK was lost.
            self.awaiting_ack, self.ack_missed, self._following = False, True, []
        if packet[2] & MULTI_PACKET:
            return self._on_part(packet)
        self.messages.append(packet[HEADER_SIZE:-2])
        return ACK

    def _on_part(self, packet: bytes) -> bytes:
        control, following, data = packet[2], packet[3], packet[HEADER_SIZE:-2]
        if control & FIRST_PACKET:
            if following >= self.max_packets:
                self._last_good, self._parts = b"", []
                self.strays += 1
                return self._refuse(packet)
            self.strays += bool(self._parts)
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
