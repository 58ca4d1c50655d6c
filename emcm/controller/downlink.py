"""What the controller's multicasts need: message numbers, and one transfer for each access point."""

from collections.abc import Callable, Iterable

from emcm.controller.stored import COUNTERS
from emcm.kernel.errors import InputError
from emcm.kernel.store import Journal, Store
from emcm.links.usp.multicast import Multicast
from emcm.links.usp.radio_port import RadioPort
from emcm.links.usp.station import Station
from emcm.links.usp.transfer import Listener, Transfer

# Frames and messages have 32 bits for a number, and a lower one would be taken for a repeat.
_LAST_NUMBER = 0xFFFF_FFFF


class Counters:
    """The source of numbers that are never used twice, even after what they named is deleted.

    The counters are "campaign", "message" and "request". Each starts at 1.
    """

    def __init__(self, journal: Journal) -> None:
        self.journal = journal
        self._last_taken: dict[str, int] = {}

    async def restore(self, store: Store) -> None:
        self._last_taken.update(await store.read(COUNTERS.select))

    def peek(self, name: str) -> int:
        """Return the number that `take` will give next."""
        return self._last_taken.get(name, 0) + 1

    def skip_to(self, name: str, number: int) -> None:
        """Have `take` give no number below this one."""
        self._last_taken[name] = max(self.peek(name), number) - 1

    def check_room(self, name: str, wanted: int) -> None:
        """Raise InputError unless that many numbers are left."""
        if self._last_taken.get(name, 0) + wanted > _LAST_NUMBER:
            raise InputError(f"this state has used up its {name} numbers", "use a new --state")

    def take(self, name: str) -> int:
        """Return the next number. It is on disk once `journal` has committed."""
        self.check_room(name, 1)
        number = self._last_taken[name] = self.peek(name)
        self.journal.put(COUNTERS, (name, number))
        return number


class Downlink:
    """The transfers on one resumable stream.

    Stations at one access point that ask for the same message share a transfer, which makes it a multicast.
    """

    def __init__(self, stream: int, listener: Listener) -> None:
        self._stream = stream
        self._listener = listener
        # By access point, message number, and whether it is a flush.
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
        """Send message `number` to a station's endpoint, or with no `message`, flush it there.

        `message` is called only if the access point has no such transfer yet.
        """
        key = station.radio, number, message is None
        transfer = self._transfers.get(key)
        if transfer is None:
            content = None if message is None else message()
            transfer = Transfer(station.radio, self._stream, number, mark, content, self._listener)
            self._transfers[key] = transfer
        station.join(transfer, resumed=resumed)
        return transfer

    def leave(self, station: Station, transfer: Transfer) -> None:
        """Take a station out of a transfer, and forget the transfer if that was its last."""
        station.leave(self._stream)
        key = station.radio, transfer.number, transfer.flushing
        if len(transfer) == 0 and self._transfers.get(key) is transfer:
            del self._transfers[key]


class GroupMessage:
    """A message on a non-resumable stream, which is a multicast wherever members share an access point."""

    def __init__(self, stations: Iterable[Station], stream: int, message: bytes) -> None:
        """`stations` are those of the members. Nothing goes to a member until `send` is called for it."""
        self._stream = stream
        self._message = message
        by_access_point: dict[RadioPort, list[Station]] = {}
        for station in stations:
            by_access_point.setdefault(station.radio, []).append(station)
        self._multicasts: dict[RadioPort, Multicast] = {}
        for radio, members in by_access_point.items():
            if len(members) > 1:
                last_number = max(station.last_number for station in members)
                epoch = max(station.epoch for station in members)
                self._multicasts[radio] = Multicast(radio, stream, message, last_number, epoch)

    def send(self, station: Station, listener: Listener) -> None:
        """Queue the message for one member."""
        station.send(self._stream, self._message, listener, self._multicasts.get(station.radio))
