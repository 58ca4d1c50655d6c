"""UDP over IPv6, and the addresses of a G3 network."""

import struct
from typing import NamedTuple

from emcm.kernel.errors import EmcmError

MTU = 1280
HEADER_SIZE = 40

_UDP = 17
_HOP_LIMIT = 64
_HEADERS = struct.Struct(">IHBB16s16sHHHH")


class PacketError(EmcmError):
    """Bytes that are not a good UDP datagram."""


class UdpDatagram(NamedTuple):
    source: bytes
    destination: bytes
    source_port: int
    destination_port: int
    payload: bytes

    def reply(self, payload: bytes) -> "UdpDatagram":
        return UdpDatagram(self.destination, self.source, self.destination_port, self.source_port, payload)


def link_local(pan: int, short: int) -> bytes:
    return b"\xfe\x80" + bytes(6) + pan.to_bytes(2) + b"\x00\xff\xfe\x00" + short.to_bytes(2)


def unique_local(pan: int, extended_address: bytes) -> bytes:
    return b"\xfd\x00\x00\x00\x00\x02" + pan.to_bytes(2) + extended_address[::-1]


def is_packet(packet: bytes) -> bool:
    """Whether it is IPv6 of any kind, with a true length."""
    fits = HEADER_SIZE <= len(packet) <= MTU
    return fits and packet[0] >> 4 == 6 and int.from_bytes(packet[4:6]) == len(packet) - HEADER_SIZE


def build_packet(datagram: UdpDatagram) -> bytes:
    length = 8 + len(datagram.payload)
    if HEADER_SIZE + length > MTU:
        raise PacketError(f"{len(datagram.payload):,} bytes don't fit one packet")
    packet = _HEADERS.pack(6 << 28, length, _UDP, _HOP_LIMIT, *datagram[:4], length, 0) + datagram.payload
    return packet[:46] + (0xFFFF - _sum(packet)).to_bytes(2) + datagram.payload


def parse_packet(packet: bytes) -> UdpDatagram:
    if not is_packet(packet) or len(packet) < _HEADERS.size:
        raise PacketError("the packet is not IPv6, or its length is wrong")
    _, length, kind, _, source, destination, *ports, udp_length, checksum = _HEADERS.unpack_from(packet)
    if kind != _UDP or udp_length != length:
        raise PacketError("the packet is not UDP, or its length is wrong")
    if not checksum or _sum(packet):
        raise PacketError("the UDP checksum is wrong")
    return UdpDatagram(source, destination, ports[0], ports[1], packet[_HEADERS.size :])


def _sum(packet: bytes) -> int:
    """The ones' complement sum of the pseudo-header and the datagram, which is a remainder by 0xFFFF."""
    words = int.from_bytes(packet[8:] + bytes(len(packet) % 2))
    return (words + len(packet) - HEADER_SIZE + _UDP) % 0xFFFF
