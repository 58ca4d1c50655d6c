"""The least that Python can spend on one C12.18 exchange, on this machine and at this moment.

An exchange is a framed 32-byte offset read and its reply, with both CRCs checked, both ACKs and
the checksum. It has no radio, storage, timer or protobuf, and shares no code with the product.
"""

import time
from binascii import crc_hqx
from statistics import median

_ACK = b"\x06"
_MIRROR = bytes(int(f"{byte:08b}"[::-1], 2) for byte in range(256))
_TABLE = bytes(range(256)) * 4


def crc(data: bytes) -> bytes:
    """HDLC's CRC, which is `crc_hqx` with the bits of each byte in the other order."""
    return (crc_hqx(data.translate(_MIRROR), 0xFFFF) ^ 0xFFFF).to_bytes(2).translate(_MIRROR)


class _LinkEnd:
    """One end of a bare C12.18 link, with no timers, retries or multi-packet messages."""

    def __init__(self) -> None:
        self.toggle = 0
        self.sent = self.received = b""

    def frame(self, message: bytes) -> bytes:
        self.toggle ^= 0x20
        packet = bytes((0xEE, 0, self.toggle, 0)) + len(message).to_bytes(2) + message
        self.sent = packet + crc(packet)
        return self.sent

    def receive(self, data: bytes) -> bytes:
        if data[0] == 6:
            self.sent = b""
            data = data[1:]
        if not data:
            return b""
        stop = 6 + int.from_bytes(data[4:6])
        if crc(data[:stop]) != data[stop:]:
            raise ValueError("bad CRC")
        self.received = data[6:stop]
        return _ACK


def _exchange(client: _LinkEnd, meter: _LinkEnd, offset: int) -> bytes:
    ack = meter.receive(client.frame(b"\x3f\x00\x06" + offset.to_bytes(3) + b"\x00\x20"))
    first = int.from_bytes(meter.received[3:6])
    data = _TABLE[first : first + int.from_bytes(meter.received[6:8])]
    meter.receive(
        client.receive(ack + meter.frame(len(data).to_bytes(3) + data + bytes((-sum(data) & 0xFF,))))
    )
    if sum(client.received[3:]) & 0xFF:
        raise ValueError("bad checksum")
    return client.received[3:-1]


def exchange_us(count: int = 20_000, rounds: int = 5) -> float:
    """Measure the CPU microseconds of one exchange, as the median of several rounds."""
    client = _LinkEnd()
    meter = _LinkEnd()
    times = []
    for _ in range(rounds):
        began = time.process_time()
        for number in range(count):
            _exchange(client, meter, number & 0xFF)
        times.append(time.process_time() - began)
    return median(times) / count * 1e6
