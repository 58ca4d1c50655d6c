"""One direction of the serial line between a host and its virtual modem."""

from collections.abc import Callable

from emcm.kernel.clock import SECOND, Clock
from emcm.protocols.usi.framing import BAUD

_BITS_PER_BYTE = 10


class Uart:
    """Delivers each frame to `receive` after its time at the baud rate. A fault may set `interfere`."""

    __slots__ = ("_clock", "_free_us", "frames", "interfere", "receive")

    def __init__(self, clock: Clock, receive: Callable[[bytes], None] | None = None) -> None:
        self._clock = clock
        self._free_us = 0
        self.receive = receive
        self.frames = 0
        self.interfere: Callable[[bytes], bytes] | None = None

    def write(self, data: bytes) -> None:
        """Send one whole frame, after those that are still on their way."""
        self.frames += 1
        self._free_us = max(self._free_us, self._clock.now_us) + len(data) * _BITS_PER_BYTE * SECOND // BAUD
        self._clock.call_at(self._free_us, self._arrive, data)

    def _arrive(self, data: bytes) -> None:
        if self.receive is not None:
            self.receive(data if self.interfere is None else self.interfere(data))
