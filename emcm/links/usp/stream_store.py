"""One side's USP state on disk: sync epochs, and what has arrived on the resumable streams."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field

from emcm.kernel.database import Change
from emcm.kernel.split_database import SplitRule
from emcm.kernel.store import Journal, Schema, Store, Table
from emcm.protocols.usp.frames import REPAIR, REPAIR_LABEL, ReceiveStatus, UspFrame, from_bitmap, to_bitmap
from emcm.protocols.usp.receiver import StreamReceiver
from emcm.protocols.usp.repair import label_of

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
        ),
        # A receiver's `held` has its plain fragments only, and `repairs` the labels of its repair fragments.
        ";".join(
            f"""
            ALTER TABLE {side}_receivers ADD COLUMN repairs BLOB NOT NULL DEFAULT x'';
            CREATE TABLE {side}_repairs (
                owner INTEGER, stream INTEGER, number INTEGER, label BLOB, body BLOB NOT NULL,
                PRIMARY KEY (owner, stream, number, label))
            """
            for side in ("endpoint", "controller")
        ),
    ],
)

TABLES = ("endpoint_receivers", "controller_receivers")
# How a split fleet divides the tables with no column `endpoint`. Every part gets the endpoints' fragments.
SPLIT_RULES = (
    SplitRule("controller_fragments", endpoint_column="owner"),
    SplitRule("controller_repairs", endpoint_column="owner"),
)

# Which message a fragment is of: the owner, the stream and the message's number.
_MessageKey = tuple[int, int, int]
# The owner of the fragments that all endpoints share. On the controller's side it is the sender's address.
_SHARED = -1
_MISSING = "fragments that were acknowledged are missing"


def removal_of(addresses: Sequence[int]) -> list[Change]:
    """Return the changes, for `Store.prepare`, that delete the streams of endpoints that leave the fleet.

    Their epochs stay, as those have to go on rising if one comes back: the other end may be another process,
    which never saw it leave.
    """
    rows = [(address,) for address in addresses]
    return [(f"DELETE FROM {table} WHERE endpoint = ?", rows) for table in TABLES]


@dataclass(slots=True)
class SavedStreams:
    """What one station boots from: its epoch, and the receivers of its resumable streams."""

    epoch: int = 0
    receivers: dict[int, StreamReceiver] = field(default_factory=dict)


class StreamStore:
    """The stored USP state of all the stations on one `side`, which is "endpoint" or "controller".

    Downlink numbers are unique across the fleet, so endpoints share one copy of each fragment. It is deleted
    when the last of its holders releases it. Fragments go through this store's own journal, as one
    endpoint's power cut must not lose them for all. Repair fragments are kept in the same way. Only what came
    over the radio is stored, and never what an endpoint has decoded.
    """

    def __init__(self, store: Store, side: str) -> None:
        self._store = store
        self._journal = Journal(store)
        self._is_shared = side == "endpoint"
        self._epochs = Table(f"{side}_epochs", "endpoint", "epoch")
        self._receivers = Table(
            f"{side}_receivers", "endpoint stream", "number mark total standing held repairs"
        )
        self._fragments = Table(f"{side}_fragments", "owner stream number position", "body")
        self._repair_fragments = Table(f"{side}_repairs", "owner stream number label", "body")
        # Each message's plain fragments by index, and its repair fragments by label.
        self._parts: dict[_MessageKey, dict[int, bytes]] = {}
        self._repairs: dict[_MessageKey, dict[bytes, bytes]] = {}
        # The addresses that hold each message, and the reverse of that.
        self._holders: dict[_MessageKey, set[int]] = {}
        self._held_by: dict[int, tuple[_MessageKey, ...]] = {}

    async def load(self) -> dict[int, SavedStreams]:
        """Read everything at start, and return it by address. Fragments that nobody holds are deleted."""
        for owner, stream, number, index, body in await self._store.read(self._fragments.select):
            self._parts.setdefault((owner, stream, number), {})[index] = body
        for owner, stream, number, label, body in await self._store.read(self._repair_fragments.select):
            self._repairs.setdefault((owner, stream, number), {})[label] = body
        saved = await self.read("")
        for key in [key for key in (*self._parts, *self._repairs) if key not in self._holders]:
            self._drop(key)
        return saved

    async def read_endpoints(self, addresses: Iterable[int]) -> dict[int, SavedStreams]:
        """Read what is committed for some endpoints, as they boot again. One with no rows is left out."""
        return await self.read(f"WHERE endpoint IN ({', '.join(map(str, addresses))})")

    async def read(self, where: str) -> dict[int, SavedStreams]:
        saved: dict[int, SavedStreams] = {}
        for address, epoch in await self._store.read(f"{self._epochs.select} {where}"):
            saved[address] = SavedStreams(epoch)
        rows = await self._store.read(f"{self._receivers.select} {where}")
        for address, stream, number, mark, total, state, bitmap, labels in rows:
            receiver = StreamReceiver(number, mark, total, state, from_bitmap(bitmap))
            saved.setdefault(address, SavedStreams()).receivers[stream] = receiver
            if receiver.standing < ReceiveStatus.DELIVERED:
                key = self._key(address, stream, receiver.number)
                self._restore_fragments(key, receiver, labels)
                self._hold(key, address)
        return saved

    def _restore_fragments(self, key: _MessageKey, receiver: StreamReceiver, labels: bytes) -> None:
        """Give a receiver the plain fragments that it holds, and the repair fragments with these labels."""
        parts = self._parts.get(key, {})
        receiver.parts = {i: body for i, body in parts.items() if receiver.held >> i & 1}
        if len(receiver.parts) != receiver.held.bit_count():
            raise self._store.damaged(_MISSING)
        repairs = self._repairs.get(key, {})
        for at in range(0, len(labels), REPAIR_LABEL.size):
            repair = repairs.get(labels[at : at + REPAIR_LABEL.size])
            if repair is None or not receiver.add_repair(repair):
                raise self._store.damaged(_MISSING)

    def save_epoch(self, journal: Journal, address: int, epoch: int) -> None:
        journal.put(self._epochs, (address, epoch))

    def save_receiver(self, journal: Journal, address: int, stream: int, receiver: StreamReceiver) -> None:
        plain = receiver.held
        labels = b""
        if receiver.decoder is not None:
            plain &= ~receiver.decoder.stands_in_for
            labels = receiver.decoder.labels
        head = (address, stream, receiver.number, receiver.mark, receiver.total, receiver.standing)
        journal.put(self._receivers, (*head, to_bitmap(plain), labels))

    def save_fragment(self, address: int, stream: int, receiver: StreamReceiver, frame: UspFrame) -> None:
        """Store a fragment that `receiver` has just taken, or give it the copy that is stored already."""
        key = self._key(address, stream, receiver.number)
        if key not in self._held_by.get(address, ()):
            self._hold(key, address)
        if frame.kind == REPAIR:
            assert receiver.decoder is not None
            receiver.decoder.repairs[-1] = self._save_repair(key, frame.body)
            return
        parts = self._parts.get(key)
        if parts is None:
            parts = self._parts[key] = {}
        index = frame.index
        if index in parts:
            receiver.parts[index] = parts[index]
        else:
            parts[index] = receiver.parts[index]
            self._journal.put(self._fragments, (*key, index, parts[index]))

    def _save_repair(self, key: _MessageKey, repair: bytes) -> bytes:
        """Store a repair fragment unless it is stored already, and return the stored copy."""
        repairs = self._repairs.setdefault(key, {})
        label = label_of(repair)
        if label not in repairs:
            repairs[label] = repair
            self._journal.put(self._repair_fragments, (*key, label, repair))
        return repairs[label]

    def release(self, address: int, stream: int, number: int) -> None:
        """Let go of a message's fragments. Call it once the row that stops needing them is committed."""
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
            if receiver is None or receiver.number != number or not receiver.held:
                self.release(address, stream, number)

    def _hold(self, key: _MessageKey, address: int) -> None:
        holders = self._holders.setdefault(key, set())
        if address not in holders:
            holders.add(address)
            self._held_by[address] = (*self._held_by.get(address, ()), key)

    def _drop(self, key: _MessageKey) -> None:
        for index in self._parts.pop(key, ()):
            self._journal.delete(self._fragments, (*key, index))
        for label in self._repairs.pop(key, ()):
            self._journal.delete(self._repair_fragments, (*key, label))

    def _key(self, address: int, stream: int, number: int) -> _MessageKey:
        owner = _SHARED if self._is_shared else address
        return owner, stream, number
