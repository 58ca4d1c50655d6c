"""How a G3 device and its coordinator prove to each other that they hold the PSK.

The exchange has the shape of LBP's, but the bytes are our own: they never leave the simulated line.
"""

import hmac
from enum import IntEnum
from typing import NamedTuple

NONCE_SIZE = 8


class BootstrapStep(IntEnum):
    HELLO = 1  # the device's nonce
    CHALLENGE = 2  # the coordinator's nonce
    PROOF = 3  # the device's signature
    ACCEPTED = 4  # the short address, then the coordinator's signature
    DECLINED = 5


class BootstrapMessage(NamedTuple):
    step: int
    extended_address: bytes
    body: bytes = b""

    def pack(self) -> bytes:
        return bytes([self.step]) + self.extended_address + self.body


def unpack(raw: bytes) -> BootstrapMessage:
    return BootstrapMessage(int.from_bytes(raw[:1]), raw[1:9], raw[9:])


def sign(
    psk: bytes, step: BootstrapStep, extended_address: bytes, nonces: bytes, content: bytes = b""
) -> BootstrapMessage:
    signature = hmac.digest(psk, bytes([step]) + extended_address + nonces + content, "sha256")[:16]
    return BootstrapMessage(step, extended_address, content + signature)
