"""Follows a conversation from one end, and says what each packet means. It shows no secret."""

from collections import deque
from contextlib import suppress
from dataclasses import dataclass

from emcm.kernel.clock import SECOND
from emcm.protocols.c1218 import c1221, secrecy, services
from emcm.protocols.c1218.packet import (
    ACK,
    FIRST_PACKET,
    HEADER_SIZE,
    MULTI_PACKET,
    NAK,
    frame_size,
    is_good_packet,
)
from emcm.protocols.c1219.ids import table_name

# The bytes that may be shown, and their meaning.
Sight = tuple[bytes, str]

_ANSWERS = {ACK: "ACK", NAK: "NAK"}
_NAMES = {
    services.IDENTIFY: "identify",
    services.TERMINATE: "terminate",
    services.DISCONNECT: "disconnect",
    services.READ_DEFAULT: "read the default table",
    services.LOGON: "logon",
    services.SECURITY: "security",
    services.LOGOFF: "logoff",
    services.AUTHENTICATE: "authenticate",
    services.WAIT: "wait",
    services.TIMING_SETUP: "timing setup",
    **{services.NEGOTIATE + n: "negotiate" for n in range(services.MOST_BAUD_CODES + 1)},
}
_STANDARDS = {0: "C12.18", 2: "C12.21"}
_ECHOES_KEPT = 4


@dataclass(slots=True)
class _Direction:
    has_requests: bool
    partial: bytes = b""
    # From a byte that makes no sense to the next good packet, even an ACK may be a byte of a secret.
    unreadable: int = 0
    lost: bool = False
    last: bytes = b""
    last_sight: Sight = (b"", "")
    # How many packets of a message that may be shown are still to come.
    plain_left: int = 0


class Dissector:
    def __init__(self, *, is_meter: bool) -> None:
        self._out, self._in = _Direction(not is_meter), _Direction(is_meter)
        self._echoes: deque[tuple[bytes, Sight]] = deque(maxlen=_ECHOES_KEPT)
        self._request = b""
        # With several requests unanswered, a reply may be to any of them.
        self._unanswered = 0

    def sent(self, data: bytes) -> list[Sight]:
        """Each write is taken to be whole."""
        self._out.lost = False
        return self._take(self._out, data) + self._flush(self._out)

    def received(self, data: bytes) -> list[Sight]:
        return self._take(self._in, data)

    def give_up(self) -> list[Sight]:
        """Whatever has been received and has not made a packet."""
        return self._flush(self._in)

    def _take(self, way: _Direction, data: bytes) -> list[Sight]:
        data, sights = way.partial + data, []
        while (size := frame_size(data)) is not None:
            frame, data = data[:size], data[size:]
            if frame in _ANSWERS and not way.lost:
                sights.append((frame, _ANSWERS[frame]))
            elif is_good_packet(frame):
                sights += self._count_unreadable(way)
                way.lost = False
                sights.append(self._packet(way, frame))
            else:
                self._lose(way, size)
        way.partial = data
        return sights

    def _flush(self, way: _Direction) -> list[Sight]:
        if way.partial:
            self._lose(way, len(way.partial))
            way.partial = b""
        return self._count_unreadable(way)

    def _lose(self, way: _Direction, size: int) -> None:
        way.unreadable += size
        way.lost, way.plain_left = True, 0

    def _count_unreadable(self, way: _Direction) -> list[Sight]:
        count, way.unreadable = way.unreadable, 0
        return [(b"", f"noise or a bad packet ({_bytes(count)} hidden)")] if count else []

    def _packet(self, way: _Direction, packet: bytes) -> Sight:
        if way is self._in:
            for sent, (shown, meaning) in self._echoes:
                if packet == sent:
                    return shown, f"echo of: {meaning}"
        if packet == way.last:
            return way.last_sight[0], f"again: {way.last_sight[1]}"
        data = packet[HEADER_SIZE:-2]
        following = packet[3] if packet[2] & MULTI_PACKET else 0
        if packet[2] & (MULTI_PACKET | FIRST_PACKET) == MULTI_PACKET:
            count, meaning = None if way.plain_left == following + 1 else 0, "continued"
        else:
            self._in.plain_left = self._out.plain_left = 0
            count, meaning = self._ask(data, following) if way.has_requests else self._answer(data, following)
        way.plain_left = following if count is None else 0
        if following:
            meaning += f", {following} to follow"
        sight = packet, meaning
        if count is not None and count < len(data):
            # The CRC goes too, as it tells sixteen bits of the rest.
            sight = packet[: HEADER_SIZE + count], f"{meaning} ({_bytes(len(data) - count)} hidden)"
        way.last, way.last_sight = packet, sight
        if way is self._out:
            self._echoes.append((packet, sight))
        return sight

    def _ask(self, request: bytes, following: int) -> tuple[int | None, str]:
        if request == bytes((services.IDENTIFY,)):
            # A new session, where no table's data is due.
            self._unanswered = 0
        self._request = request
        self._unanswered += 1
        if following and not ((access := services.table_access(request)) and access.is_write):
            return 1, _name(request)
        return secrecy.shown_of_request(request), _describe_request(request)

    def _answer(self, reply: bytes, following: int) -> tuple[int | None, str]:
        request, access = self._request, services.table_access(self._request)
        is_read = request == bytes((services.READ_DEFAULT,)) or (access is not None and not access.is_write)
        if not is_read and (following or secrecy.looks_like_table_data(reply)):
            return 1, "a reply to an earlier request"
        if self._unanswered != 1:
            request = b""
        self._unanswered = max(0, self._unanswered - 1)
        count = secrecy.shown_of_reply(request, reply)
        return count, _describe_reply(request, reply[:count])


def _bytes(count: int) -> str:
    return "1 byte" if count == 1 else f"{count:,} bytes"


def _name(request: bytes) -> str:
    return _NAMES.get(request[0], "an unknown or malformed request") if request else "an empty request"


def _describe_request(request: bytes) -> str:
    if access := services.table_access(request):
        text = f"{'write' if access.is_write else 'read'} {table_name(access.table)}"
        if access.indices:
            return f"{text}, index {'.'.join(map(str, access.indices))}, count {access.count}"
        text += "" if access.offset is None else f", offset {access.offset}"
        return f"{text}, {_bytes(access.count)}" if access.count else text
    name = _name(request)
    if not secrecy.is_plain(request):
        return name
    if request[0] == services.LOGON:
        return f"logon as {int.from_bytes(request[1:3])}, {request[3:].decode('latin-1').rstrip()!a}"
    return f"wait {request[1]} s" if request[0] == services.WAIT else name + _terms(name, request)


def _describe_reply(request: bytes, shown: bytes) -> str:
    if shown[:1] != services.OK:
        return services.describe_code(shown[0]) if shown else "an empty reply"
    if (access := services.table_access(request)) and len(shown) >= 3:
        count = int.from_bytes(shown[1:3])
        return f"ok, {f'count {count}' if access.indices else _bytes(count)} of {table_name(access.table)}"
    if _name(request) == "identify" and len(shown) >= 4:
        return f"ok, {_STANDARDS.get(shown[1], f'standard {shown[1]}')}, version {shown[2]}.{shown[3]}"
    return "ok" + _terms(_name(request), shown)


def _terms(service: str, message: bytes) -> str:
    """What a negotiation or a timing setup asks or grants."""
    with suppress(services.MalformedError):
        if service == "negotiate":
            size, packets, codes = services.parse_negotiation(message)
            bauds = " or ".join(str(services.baud_of(code) or "another") for code in codes)
            return f", {packets} packets of {_bytes(size)}" + (f", {bauds} baud" if codes else "")
        if service == "timing setup":
            timing = c1221.parse_timing(message)
            return (
                f", traffic {timing.traffic_us // SECOND} s, character {timing.character_us // SECOND} s"
                f", ACK {timing.ack_us // SECOND} s, {timing.sends_on_nak - 1} retries"
            )
    return ""
