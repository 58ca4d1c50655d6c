"""How a G3 device and its coordinator prove to each other that they hold the pre-shared key (PSK).

The exchange has the shape of LBP's, G3's own bootstrap protocol, but the bytes are ours: they never leave
the simulated line.
"""

import hmac
from enum import IntEnum
from typing import NamedTuple

NONCE_SIZE = 8
_SIGNATURE_SIZE = 16


class BootstrapStep(IntEnum):
    """The kinds of message, in their order, each with what its body holds."""

    HELLO = 1  # the device's nonce
    CHALLENGE = 2  # the coordinator's nonce
    PROOF = 3  # the device's signature
    ACCEPTED = 4  # the short address, then the coordinator's signature
    DECLINED = 5


class BootstrapMessage(NamedTuple):
    """One message of the exchange. In both directions, the address is the joining device's."""

    step: int
    extended_address: bytes
    body: bytes = b""

    def pack(self) -> bytes:
        return bytes([self.step]) + self.extended_address + self.body


def unpack(raw: bytes) -> BootstrapMessage:
    """Split any bytes into a message's fields, without checking them."""
    return BootstrapMessage(int.from_bytes(raw[:1]), raw[1:9], raw[9:])


def sign(
    psk: bytes, step: BootstrapStep, extended_address: bytes, nonces: bytes, content: bytes = b""
) -> BootstrapMessage:
    """Make a message whose body is `content`, then a signature over the message and the nonces."""
    signed = bytes([step]) + extended_address + nonces + content
    signature = hmac.digest(psk, signed, "sha256")[:_SIGNATURE_SIZE]
    return BootstrapMessage(step, extended_address, content + signature)
