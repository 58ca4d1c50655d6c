"""USI's deframer, its messages, and the tables and packets inside them, in both dialects."""

from contextlib import suppress

from emcm.protocols import ipv6
from emcm.protocols.usi import adp, pib
from emcm.protocols.usi.framing import ADP, DIALECTS, Deframer, UsiError, build_frame
from fuzz._input import chunks, join

RAW, FRAMED, LONG = range(3)

_PACKET = ipv6.build_packet(ipv6.UdpDatagram(ipv6.link_local(1, 0), ipv6.link_local(1, 1), 1, 2, b"abc"))
_MESSAGES = [
    adp.Initialize(0),
    adp.SetRequest("adp", 0x20, 0, b"\x00\x5a"),
    adp.GetConfirm("mac", 0, 0x10A, 0, bytes(19), 2),
    adp.DiscoveryIndication(0x781D, 0x7E, 0, 0),
    adp.NetworkStatus(1, b"\0\1", bytes(8), 0, 5, 0),
    adp.DataIndication(110, _PACKET),
]
SEEDS = [
    *(join((FRAMED, adp.encode(m, "harmony")), (RAW, adp.frame(m, "asf"))) for m in _MESSAGES),
    join(
        (RAW, build_frame(0, b"\x7d\x7e")),
        (RAW, build_frame(0x31, b"\x80", "asf")),
        (LONG, b"\x0b\0\0\0\5\0"),
    ),
]


def check(data: bytes) -> None:
    for dialect in DIALECTS:
        pieces = [_piece(kind % 3, body, dialect) for kind, body in chunks(data[:1500])]
        piecemeal = Deframer(dialect)
        frames = [frame for piece in pieces for frame in piecemeal.feed(piece)]
        assert frames == Deframer(dialect).feed(b"".join(pieces)), "it matters how the stream is cut"
        assert piecemeal.feed(b"\x7e" + build_frame(ADP, b"\x10"))[-1] == (ADP, b"\x10"), "it lost its place"
        for frame in frames:
            assert Deframer(dialect).feed(build_frame(*frame, dialect)) == [frame]
            _check_message(frame.payload, dialect)


def _piece(kind, body, dialect):
    """No fuzzer guesses a CRC."""
    with suppress(UsiError):
        return body if kind == RAW else build_frame(ADP, body * (215 if kind == LONG else 1), dialect)
    return body * 20


def _check_message(payload, dialect):
    try:
        message = adp.decode(payload, dialect)
    except UsiError:
        return
    assert adp.decode(adp.encode(message, dialect), dialect) == message
    for entry in (pib.Neighbour, pib.Route) if isinstance(message, adp.GetConfirm) else ():
        with suppress(UsiError):
            entry.unpack(message.value)
    if isinstance(message, adp.DataIndication):
        with suppress(ipv6.PacketError):
            datagram = ipv6.parse_packet(message.packet)
            assert ipv6.build_packet(datagram)[8:] == message.packet[8:]
