"""The buffers that the non-resumable uplink streams share."""

from collections.abc import Callable

from emcm.links.usp.station import Station
from emcm.links.usp.transfer import TransferEvent

BUFFER_SIZE = 460
BUFFERS = 8
LARGEST = {3: 1024, 5: 2048, 7: BUFFER_SIZE, 8: BUFFER_SIZE}
_URGENT = (3, 5)
_ENDINGS = (TransferEvent.DELIVERED, TransferEvent.FAILED, TransferEvent.DROPPED)
_RESERVE = sum(LARGEST[stream] for stream in _URGENT)


class Uplink:
    __slots__ = ("_on_room", "_station")

    def __init__(self, station: Station, on_room: Callable[[], None]) -> None:
        self._station, self._on_room = station, on_room

    def has_room(self, stream: int, size: int) -> bool:
        waiting = self._station.waiting()
        free = BUFFERS * BUFFER_SIZE - sum(waiting.values())
        if stream not in _URGENT:
            free = 0 if stream in waiting else free - _RESERVE
        return size <= min(free, LARGEST[stream])

    def send(self, stream: int, message: bytes, on_end: Callable[[bool], None] | None = None) -> bool:
        """False if it can't be queued. `on_end` learns whether it was delivered."""
        if not self.has_room(stream, len(message)):
            return False

        def hear(_address: int, news: TransferEvent, _held: int) -> None:
            if news in _ENDINGS:
                if on_end is not None:
                    on_end(news is TransferEvent.DELIVERED)
                if news is TransferEvent.DELIVERED:
                    self._on_room()

        self._station.send(stream, message, hear)
        return True
