"""The wrapper: the 8 bytes that go before an APDU on TCP and UDP.

They are four numbers of 16 bits: a version, the source, the destination and the APDU's length. The source and
the destination are the addresses of a client and a server, which the standard calls wPorts.
"""

import struct
from typing import NamedTuple

from emcm.protocols.dlms.reader import DlmsError

G3_PORT = 0xF0B1  # the UDP port of DLMS on a G3 network, at both ends
HEADER_SIZE = 8

_VERSION = 1
_HEADER = struct.Struct(">HHHH")


class WrappedApdu(NamedTuple):
    source: int
    destination: int
    apdu: bytes


def wrap(source: int, destination: int, apdu: bytes) -> bytes:
    return _HEADER.pack(_VERSION, source, destination, len(apdu)) + apdu


def apdu_size(header: bytes) -> int:
    """Return the length that a wrapper gives for its APDU. Raises DlmsError if it is not a wrapper."""
    if len(header) < HEADER_SIZE:
        raise DlmsError("the wrapper is cut short")
    if (version := int.from_bytes(header[:2])) != _VERSION:
        raise DlmsError(f"the wrapper's version is {version}, not {_VERSION}", "check that it speaks DLMS")
    return int.from_bytes(header[6:8])


def unwrap(message: bytes) -> WrappedApdu:
    """Split one whole message into its addresses and its APDU. Raises DlmsError if the wrapper is bad."""
    size = apdu_size(message)
    if size != len(message) - HEADER_SIZE:
        raise DlmsError(f"the wrapper promises {size:,} bytes, and has {len(message) - HEADER_SIZE:,}")
    _, source, destination, _ = _HEADER.unpack_from(message)
    return WrappedApdu(source, destination, message[HEADER_SIZE:])
