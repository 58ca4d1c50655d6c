"""The buffers that an endpoint's non-resumable uplink streams share."""

from collections.abc import Callable

from emcm.links.usp.station import Station
from emcm.links.usp.transfer import Listener, TransferEvent

BUFFER_SIZE = 460
BUFFERS = 8
# The largest message of each stream, in bytes.
LARGEST_MESSAGE = {3: 1024, 5: 2048, 7: BUFFER_SIZE, 8: BUFFER_SIZE}

_URGENT_STREAMS = (3, 5)
_RESERVED_FOR_URGENT = sum(LARGEST_MESSAGE[stream] for stream in _URGENT_STREAMS)
_FINAL_EVENTS = (TransferEvent.DELIVERED, TransferEvent.FAILED, TransferEvent.DROPPED)


class Uplink:
    """Sends messages while there are buffers for them. It calls `on_room` after each delivery.

    A stream that is not urgent may have one message waiting, and leaves room for the urgent ones.
    """

    __slots__ = ("_on_room", "_station", "bypass")

    def __init__(self, station: Station, on_room: Callable[[], None]) -> None:
        self._station = station
        self._on_room = on_room
        # Is offered each message before the radio, and returns whether it takes it. For `simulate --fast`.
        self.bypass: Callable[[int, bytes, Listener], bool] | None = None

    def has_room(self, stream: int, size: int) -> bool:
        """Return whether a message of `size` bytes can be queued on `stream` now."""
        waiting = self._station.waiting()
        free = BUFFERS * BUFFER_SIZE - sum(waiting.values())
        if stream not in _URGENT_STREAMS:
            free = 0 if stream in waiting else free - _RESERVED_FOR_URGENT
        return size <= min(free, LARGEST_MESSAGE[stream])

    def send(self, stream: int, message: bytes, on_end: Callable[[bool], None] | None = None) -> bool:
        """Queue a message, or return False if there is no room. `on_end` is told whether it was delivered."""
        if not self.has_room(stream, len(message)):
            return False

        def on_transfer_event(_address: int, event: TransferEvent, _held: int) -> None:
            if event not in _FINAL_EVENTS:
                return
            delivered = event is TransferEvent.DELIVERED
            if on_end is not None:
                on_end(delivered)
            if delivered:
                self._on_room()

        if self.bypass is None or not self.bypass(stream, message, on_transfer_event):
            self._station.send(stream, message, on_transfer_event)
        return True
