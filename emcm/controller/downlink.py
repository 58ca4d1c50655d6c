"""The controller's side of the radio: message numbers, and one transfer for each access point."""

from collections.abc import Callable

from emcm.controller.stored import COUNTERS
from emcm.kernel.errors import InputError
from emcm.kernel.store import Journal
from emcm.links.usp.radio_port import RadioPort
from emcm.links.usp.station import Station
from emcm.links.usp.transfer import Listener, Transfer

# Frames and messages have 32 bits for a number, and a lower one would be taken for a repeat.
_LAST_NUMBER = 0xFFFF_FFFF


class Counters:
    """Numbers that are never used twice, even after what they named is deleted."""

    def __init__(self, journal: Journal, values: dict[str, int]) -> None:
        self.journal, self._values = journal, values

    def peek(self, name: str) -> int:
        return self._values.get(name, 0) + 1

    def check_room(self, name: str, wanted: int) -> None:
        """Raise `InputError` unless that many numbers are left."""
        if self._values.get(name, 0) + wanted > _LAST_NUMBER:
            raise InputError(f"this state has used up its {name} numbers", "use a new --state")

    def take(self, name: str) -> int:
        self.check_room(name, 1)
        value = self._values[name] = self.peek(name)
        self.journal.put(COUNTERS, (name, value))
        return value


class Downlink:
    """Stations that ask for the same message share a transfer, which makes it a multicast."""

    def __init__(self, stream: int, listener: Listener) -> None:
        self._stream, self._listener = stream, listener
        self._transfers: dict[tuple[RadioPort, int, bool], Transfer] = {}

    def join(
        self,
        station: Station,
        number: int,
        message: Callable[[], bytes] | None,
        *,
        resumed: bool,
        mark: int = 0,
    ) -> Transfer:
        """With no `message`, flush `number`."""
        key = station.air, number, message is None
        transfer = self._transfers.get(key)
        if transfer is None:
            content = None if message is None else message()
            transfer = Transfer(station.air, self._stream, number, mark, content, self._listener)
            self._transfers[key] = transfer
        station.join(transfer, resumed=resumed)
        return transfer

    def leave(self, station: Station, transfer: Transfer) -> None:
        station.leave(self._stream)
        key = station.air, transfer.number, transfer.flushing
        if not len(transfer) and self._transfers.get(key) is transfer:
            del self._transfers[key]
