"""Tables that are a header and a ring of entries: self reads, logs, and vendors' logs laid out like them."""

from dataclasses import dataclass

from emcm.protocols.c1219.config import LayoutError
from emcm.protocols.c1219.layouts import Layouts, Values
from emcm.protocols.c1219.shapes import Array, BitField, Record, Scalar

_COUNTS = ("NBR_VALID_ENTRIES", "LAST_ENTRY_ELEMENT", "LAST_ENTRY_SEQ_NBR", "NBR_UNREAD_ENTRIES")
_FLAGS = frozenset(("ORDER_FLAG", "OVERFLOW_FLAG", "LIST_TYPE_FLAG", "INHIBIT_OVERFLOW_FLAG"))
_SEQUENCES = ("SELF_READ_SEQ_NBR", "HISTORY_SEQ_NBR", "EVENT_SEQ_NBR", "EVENT_NUMBER")


@dataclass(frozen=True, slots=True)
class ListShape:
    """Its methods take a whole table's bytes."""

    header: Record
    entry: Record
    slots: int

    @property
    def size(self) -> int:
        return self.header.size + self.slots * self.entry.size

    def entries(self, table: bytes) -> list[Values]:
        """The valid ones, oldest first. The unread ones are the last NBR_UNREAD_ENTRIES of these."""
        head = self.header.decode(table)
        step = -1 if head["LIST_STATUS"]["ORDER_FLAG"] else 1
        ages = reversed(range(min(head["NBR_VALID_ENTRIES"], self.slots)))
        slots = ((head["LAST_ENTRY_ELEMENT"] - step * age) % self.slots for age in ages)
        return [self.entry.decode(table, self.header.size + slot * self.entry.size) for slot in slots]

    def append(self, table: bytes, values: Values) -> bytes:
        """Of `values`, the entry takes those that it has fields for."""
        head, size = self.header.decode(table), self.entry.size
        flags, valid = head["LIST_STATUS"], min(head["NBR_VALID_ENTRIES"], self.slots)
        if head["NBR_UNREAD_ENTRIES"] >= self.slots:
            flags["OVERFLOW_FLAG"] = 1
            if flags["INHIBIT_OVERFLOW_FLAG"]:
                return self._with(head, table)
        sequence = head["LAST_ENTRY_SEQ_NBR"] + 1
        values = dict.fromkeys(_SEQUENCES, sequence & 0xFFFF) | values
        entry = self.entry.encode({name: values.get(name) for name in self.entry.members})
        ring, step = table[self.header.size : self.size], -1 if flags["ORDER_FLAG"] else 1
        if flags["LIST_TYPE_FLAG"]:
            slot = (head["LAST_ENTRY_ELEMENT"] + step) % self.slots if valid else 0
        elif step < 0:
            slot, ring = 0, entry + ring[:-size]
        else:
            slot, ring = min(valid, self.slots - 1), ring if valid < self.slots else ring[size:] + entry
        head |= {
            "NBR_VALID_ENTRIES": min(valid + 1, self.slots),
            "LAST_ENTRY_ELEMENT": slot,
            "LAST_ENTRY_SEQ_NBR": sequence % (1 << 8 * self.header.members["LAST_ENTRY_SEQ_NBR"].shape.size),
            "NBR_UNREAD_ENTRIES": min(head["NBR_UNREAD_ENTRIES"] + 1, self.slots),
        }
        return (
            self.header.encode(head)
            + ring[: slot * size]
            + entry
            + ring[(slot + 1) * size :]
            + table[self.size :]
        )

    def mark_read(self, table: bytes, count: int) -> bytes:
        head = self.header.decode(table)
        head["LIST_STATUS"]["OVERFLOW_FLAG"] = 0
        head["NBR_UNREAD_ENTRIES"] = max(0, head["NBR_UNREAD_ENTRIES"] - count)
        return self._with(head, table)

    def emptied(self, table: bytes) -> bytes:
        """The sequence numbers go on, so that a reader can tell that entries are missing."""
        head = self.header.decode(self.mark_read(table, 0))
        head |= {"NBR_VALID_ENTRIES": 0, "LAST_ENTRY_ELEMENT": 0, "NBR_UNREAD_ENTRIES": 0}
        return self.header.encode(head).ljust(self.size, b"\0") + table[self.size :]

    def _with(self, head: Values, table: bytes) -> bytes:
        return self.header.encode(head) + table[self.header.size :]


def list_shape(layouts: Layouts, table: int) -> ListShape | None:
    """None unless the table is such a list, with room for an entry."""
    try:
        *members, last = layouts.shape(table).members.values()
    except (LayoutError, ValueError):
        return None
    ring, header = last.shape, {member.name: member for member in members}
    status = header["LIST_STATUS"].shape if "LIST_STATUS" in header else None
    if not (isinstance(ring, Array) and ring.size and isinstance(ring.item, Record)):
        return None
    if not (isinstance(status, BitField) and status.members.keys() >= _FLAGS):
        return None
    counts = [header[name].shape if name in header else None for name in _COUNTS]
    if not all(isinstance(count, Scalar) and count.kind.startswith("UINT") for count in counts):
        return None
    return ListShape(Record(last.offset, header, frozenset(header)), ring.item, ring.count)
