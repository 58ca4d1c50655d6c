"""The power line's IPv6 traffic, as a pcap file."""

import struct
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import BinaryIO

from emcm.kernel.clock import SECOND
from emcm.kernel.errors import InputError, StorageError
from emcm.media.plc.line import PowerLine
from emcm.protocols import ipv6
from emcm.protocols.dlms.association import hide_password
from emcm.protocols.dlms.wrapper import G3_PORT, HEADER_SIZE

_LINKTYPE_IPV6 = 229
_FILE_HEADER = struct.pack("<IHHiIII", 0xA1B2C3D4, 2, 4, 0, 0, ipv6.MTU, _LINKTYPE_IPV6)
_RECORD_HEADER = struct.Struct("<IIII")


@contextmanager
def sniffing(line: PowerLine, path: Path | None) -> Iterator[None]:
    """Record the line's packets in `path` during the block. Unbuffered, the file is always whole."""
    if path is None:
        yield
        return

    def record(packet: bytes) -> None:
        header = _RECORD_HEADER.pack(*divmod(line.clock.now_us, SECOND), len(packet), len(packet))
        _write(file, header + _without_password(packet))

    try:
        file = path.open("wb", buffering=0)
    except OSError as error:
        raise InputError(f"can't write {path}: {error.strerror}") from None
    with file:
        _write(file, _FILE_HEADER)
        line.watchers.append(record)
        try:
            yield
        finally:
            line.watchers.remove(record)


def _write(file: BinaryIO, data: bytes) -> None:
    try:
        file.write(data)
    except OSError as error:
        raise StorageError(f"can't write {file.name}: {error.strerror}", "check the disk's space") from None


def _without_password(packet: bytes) -> bytes:
    with suppress(ipv6.PacketError):
        datagram = ipv6.parse_packet(packet)
        wrapper = datagram.payload[:HEADER_SIZE]
        apdu = datagram.payload[HEADER_SIZE:]
        if datagram.destination_port == G3_PORT and (hidden := hide_password(apdu)) != apdu:
            return ipv6.build_packet(datagram._replace(payload=wrapper + hidden))
    return packet
