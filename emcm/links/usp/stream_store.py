"""One side's USP state on disk: sync epochs, and what has arrived on the resumable streams."""

from dataclasses import dataclass, field

from emcm.kernel.store import Journal, Schema, Store, Table
from emcm.protocols.usp.frames import ReceiveStatus, from_bitmap, to_bitmap
from emcm.protocols.usp.receiver import StreamReceiver

SCHEMA = Schema(
    "usp",
    [
        ";".join(
            f"""
            CREATE TABLE {side}_epochs (endpoint INTEGER PRIMARY KEY, epoch INTEGER NOT NULL);
            CREATE TABLE {side}_receivers (
                endpoint INTEGER, stream INTEGER, number INTEGER NOT NULL, mark INTEGER NOT NULL,
                total INTEGER NOT NULL, standing INTEGER NOT NULL, held BLOB NOT NULL,
                PRIMARY KEY (endpoint, stream)) WITHOUT ROWID;
            CREATE TABLE {side}_fragments (
                owner INTEGER, stream INTEGER, number INTEGER, position INTEGER, body BLOB NOT NULL,
                PRIMARY KEY (owner, stream, number, position))
            """
            for side in ("endpoint", "controller")
        )
    ],
)

# The rows that go when an endpoint leaves the fleet. Its epochs stay, as they have to go on rising if it
# comes back: the other end may be another process, which never saw it leave.
TABLES = ("endpoint_receivers", "controller_receivers")

_Key = tuple[int, int, int]


@dataclass(slots=True)
class SavedStreams:
    epoch: int = 0
    receivers: dict[int, StreamReceiver] = field(default_factory=dict)


class StreamStore:
    """Downlink numbers are unique across the fleet, so endpoints share one copy of each fragment.

    Fragments go through the ledger's own journal: one endpoint's power cut must not lose them for all.
    """

    def __init__(self, store: Store, side: str) -> None:
        self._store, self._journal = store, Journal(store)
        self._shared = side == "endpoint"
        self._epochs = Table(f"{side}_epochs", "endpoint", "epoch")
        self._receivers = Table(f"{side}_receivers", "endpoint stream", "number mark total standing held")
        self._fragments = Table(f"{side}_fragments", "owner stream number position", "body")
        self._parts: dict[_Key, dict[int, bytes]] = {}
        self._holders: dict[_Key, set[int]] = {}
        self._held_by: dict[int, tuple[_Key, ...]] = {}

    async def load(self) -> dict[int, SavedStreams]:
        for owner, stream, number, index, body in await self._store.read(self._fragments.select):
            self._parts.setdefault((owner, stream, number), {})[index] = body
        saved = await self.read("")
        for key in [key for key in self._parts if key not in self._holders]:
            self._drop(key)
        return saved

    async def read(self, where: str) -> dict[int, SavedStreams]:
        saved: dict[int, SavedStreams] = {}
        for address, epoch in await self._store.read(f"{self._epochs.select} {where}"):
            saved[address] = SavedStreams(epoch)
        for address, stream, *head, bitmap in await self._store.read(f"{self._receivers.select} {where}"):
            receiver = StreamReceiver(head[0], head[1], head[2], head[3], from_bitmap(bitmap))
            saved.setdefault(address, SavedStreams()).receivers[stream] = receiver
            if receiver.standing < ReceiveStatus.DELIVERED:
                key = self._key(address, stream, receiver.number)
                parts = self._parts.get(key, {})
                receiver.parts = {i: body for i, body in parts.items() if receiver.held >> i & 1}
                if len(receiver.parts) != receiver.held.bit_count():
                    raise self._store.damaged("fragments that were acknowledged are missing")
                self._hold(key, address)
        return saved

    def save_epoch(self, journal: Journal, address: int, epoch: int) -> None:
        journal.put(self._epochs, (address, epoch))

    def save_receiver(self, journal: Journal, address: int, stream: int, receiver: StreamReceiver) -> None:
        number, mark, held = receiver.number, receiver.mark, to_bitmap(receiver.held)
        journal.put(self._receivers, (address, stream, number, mark, receiver.total, receiver.standing, held))

    def save_fragment(self, address: int, stream: int, receiver: StreamReceiver, index: int) -> None:
        key = self._key(address, stream, receiver.number)
        parts = self._parts.get(key)
        if parts is None:
            parts = self._parts[key] = {}
        if key not in self._held_by.get(address, ()):
            self._hold(key, address)
        if index in parts:
            receiver.parts[index] = parts[index]
        else:
            parts[index] = receiver.parts[index]
            self._journal.put(self._fragments, (*key, index, parts[index]))

    def release(self, address: int, stream: int, number: int) -> None:
        """Call once the row that stops needing these fragments is committed."""
        key = self._key(address, stream, number)
        holders = self._holders.get(key, set())
        if address not in holders:
            return
        holders.remove(address)
        if others := tuple(each for each in self._held_by.pop(address) if each != key):
            self._held_by[address] = others
        if not holders:
            del self._holders[key]
            self._drop(key)

    def on_boot(self, address: int, saved: SavedStreams) -> None:
        """Release the fragments that an end held before a power cut, and that its saved rows don't need."""
        for _, stream, number in self._held_by.get(address, ()):
            receiver = saved.receivers.get(stream)
            if receiver is None or receiver.number != number or not receiver.parts:
                self.release(address, stream, number)

    def _hold(self, key: _Key, address: int) -> None:
        holders = self._holders.setdefault(key, set())
        if address not in holders:
            holders.add(address)
            self._held_by[address] = (*self._held_by.get(address, ()), key)

    def _drop(self, key: _Key) -> None:
        for index in self._parts.pop(key, ()):
            self._journal.delete(self._fragments, (*key, index))

    def _key(self, address: int, stream: int, number: int) -> _Key:
        return -1 if self._shared else address, stream, number
