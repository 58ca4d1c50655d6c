"""UDP over IPv6, and the addresses of a G3 network."""

import struct
from typing import NamedTuple

from emcm.kernel.errors import EmcmError

MTU = 1280
HEADER_SIZE = 40

_VERSION = 6
_UDP = 17
_HOP_LIMIT = 64
_UDP_HEADER_SIZE = 8
_ADDRESSES_AT = 8
_CHECKSUM_AT = 46
# IPv6's version, length, next header, hop limit and addresses. Then UDP's ports, length and checksum.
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
        """Make the datagram that goes back to this one's sender."""
        return UdpDatagram(self.destination, self.source, self.destination_port, self.source_port, payload)


def link_local(pan: int, short_address: int) -> bytes:
    """Return the fe80:: address of a node, from its network's PAN id and its short address."""
    return b"\xfe\x80" + bytes(6) + pan.to_bytes(2) + b"\x00\xff\xfe\x00" + short_address.to_bytes(2)


def unique_local(pan: int, extended_address: bytes) -> bytes:
    """Return the fd00:: address of a node, from its network's PAN id and its extended address."""
    return b"\xfd\x00\x00\x00\x00\x02" + pan.to_bytes(2) + extended_address[::-1]


def is_packet(packet: bytes) -> bool:
    """Return whether it is IPv6 of any kind, with a true length."""
    if not HEADER_SIZE <= len(packet) <= MTU:
        return False
    return packet[0] >> 4 == _VERSION and int.from_bytes(packet[4:6]) == len(packet) - HEADER_SIZE


def build_packet(datagram: UdpDatagram) -> bytes:
    """Put the IPv6 and UDP headers on a datagram. Raises PacketError if it does not fit the MTU."""
    addresses_and_ports = datagram[:4]
    length = _UDP_HEADER_SIZE + len(datagram.payload)
    if HEADER_SIZE + length > MTU:
        raise PacketError(f"{len(datagram.payload):,} bytes don't fit one packet")
    headers = _HEADERS.pack(_VERSION << 28, length, _UDP, _HOP_LIMIT, *addresses_and_ports, length, 0)
    checksum = 0xFFFF - _ones_complement_sum(headers + datagram.payload)
    return headers[:_CHECKSUM_AT] + checksum.to_bytes(2) + datagram.payload


def parse_packet(packet: bytes) -> UdpDatagram:
    """Check a packet's headers and checksum, and return its datagram. Raises PacketError."""
    if not is_packet(packet) or len(packet) < _HEADERS.size:
        raise PacketError("the packet is not IPv6, or its length is wrong")
    _, length, kind, _, source, destination, *ports, udp_length, checksum = _HEADERS.unpack_from(packet)
    if kind != _UDP or udp_length != length:
        raise PacketError("the packet is not UDP, or its length is wrong")
    if not checksum or _ones_complement_sum(packet):
        raise PacketError("the UDP checksum is wrong")
    return UdpDatagram(source, destination, ports[0], ports[1], packet[_HEADERS.size :])


def _ones_complement_sum(packet: bytes) -> int:
    """Sum the 16-bit words of the pseudo-header and the datagram, as a remainder by 0xFFFF."""
    words = int.from_bytes(packet[_ADDRESSES_AT:] + bytes(len(packet) % 2))
    return (words + len(packet) - HEADER_SIZE + _UDP) % 0xFFFF
