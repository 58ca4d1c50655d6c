"""Runs of C12.18 exchanges whose replies are known in advance, as long as all goes well.

A write is answered with `ok`, and a read that verifies some bytes is answered with those bytes. A campaign
makes millions of such exchanges on in-memory lines, so `exchange_while_expected` does them in one loop. Each
request crosses the line in its packet, and each reply is checked by its CRC, compared, and acknowledged.

The loop decides nothing else. It stops at the first answer that is not the expected one, and leaves that to
the general path: `Exchanger.send_expected` says how. A test holds the two paths equal.
"""

from collections.abc import Iterable
from itertools import accumulate
from typing import NamedTuple

from fastcrc.crc16 import ibm_sdlc as crc

from emcm.links.line import Line
from emcm.protocols.c1218 import secrecy, services
from emcm.protocols.c1218.link import Link
from emcm.protocols.c1218.packet import (
    ACK,
    CRC_SIZE,
    DATA_FIELD,
    GOOD_RESIDUE,
    START,
    TOGGLE,
    PreparedMessage,
    pack_header,
)

_WITHOUT_CRC = slice(-CRC_SIZE)


class ExpectedExchanges:
    """Requests, each with the reply that it should get. All the meters that are sent them share this.

    Raises ValueError for a request that may hold a secret, or whose reply may.
    """

    __slots__ = ("exchanges", "longest", "requests", "writes_before")

    def __init__(self, requests_and_replies: Iterable[tuple[bytes, bytes]]) -> None:
        pairs = list(requests_and_replies)
        self.requests = [request for request, _ in pairs]
        if not all(map(secrecy.is_plain, self.requests)):
            raise ValueError("an exchange that may hold a secret is not kept")
        # For each exchange: the request's packet by toggle bit, and the answers that carry its reply.
        self.exchanges = [
            (PreparedMessage(request).packets, _answers_with(reply)) for request, reply in pairs
        ]
        # The size of the longest message, either way.
        self.longest = max((len(message) for pair in pairs for message in pair), default=0)
        # For each number of exchanges from the start, how many of them are writes.
        self.writes_before = list(accumulate(map(_is_write, self.requests), initial=0))


class BegunExchange(NamedTuple):
    """A request that has crossed the line, and the answer, if any, which the link has not been given yet."""

    request: bytes
    sent_us: int
    answer: bytes


def exchange_while_expected(
    link: Link, line: Line, expected: ExpectedExchanges
) -> tuple[list[bytes], BegunExchange | None]:
    """Make exchanges until one gets another answer. Returns the replies before it, and that exchange.

    The link has to be steady. It is left as it would be after the last exchange that was completed.
    """
    replies: list[bytes] = []
    begun = None
    toggle, last_received = link.last_toggle, link.last_received
    sent = b""
    sent_us = received_us = 0
    for packets, good_answers in expected.exchanges:
        toggle = TOGGLE - toggle
        began_us = line.now_us
        answer = line.ask(packets[toggle])
        received = answer.removeprefix(ACK)
        if (
            answer[_WITHOUT_CRC] not in good_answers
            or crc(received) != GOOD_RESIDUE
            or received == last_received
        ):
            begun = BegunExchange(expected.requests[len(replies)], began_us, answer)
            break
        sent = packets[toggle]
        sent_us = began_us
        last_received = received
        received_us = line.now_us
        line.write(ACK)
        replies.append(received[DATA_FIELD])
    if replies:
        link.on_exchanged(sent, sent_us, last_received, received_us)
    return replies, begun


def _answers_with(reply: bytes) -> tuple[bytes, ...]:
    """Return the bytes that give a reply, up to the CRC: an ACK, and a packet with either toggle."""
    return tuple(ACK + pack_header(START, 0, toggle, 0, len(reply)) + reply for toggle in (0, TOGGLE))


def _is_write(request: bytes) -> bool:
    access = services.table_access(request)
    return access is not None and access.is_write
