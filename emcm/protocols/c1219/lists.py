"""Tables that are a header and a ring of entries: self reads, logs, and vendors' logs laid out like them."""

from dataclasses import dataclass

from emcm.protocols.c1219.config import LayoutError
from emcm.protocols.c1219.layouts import Layouts, Values
from emcm.protocols.c1219.shapes import Array, BitField, Record, Scalar

# A table is such a list if its header has these counts, and these flags in its LIST_STATUS.
_COUNTS = ("NBR_VALID_ENTRIES", "LAST_ENTRY_ELEMENT", "LAST_ENTRY_SEQ_NBR", "NBR_UNREAD_ENTRIES")
_FLAGS = frozenset(("ORDER_FLAG", "OVERFLOW_FLAG", "LIST_TYPE_FLAG", "INHIBIT_OVERFLOW_FLAG"))
# The fields in which an entry may repeat its sequence number.
_SEQUENCES = ("SELF_READ_SEQ_NBR", "HISTORY_SEQ_NBR", "EVENT_SEQ_NBR", "EVENT_NUMBER")


@dataclass(frozen=True, slots=True)
class ListShape:
    """The layout of one list table. Its methods take the whole table's bytes, and return new ones."""

    header: Record
    entry: Record
    slots: int

    @property
    def size(self) -> int:
        return self.header.size + self.slots * self.entry.size

    def entries(self, table: bytes) -> list[Values]:
        """Decode the valid entries, oldest first. The last NBR_UNREAD_ENTRIES of them are unread."""
        head = self.header.decode(table)
        step = -1 if head["LIST_STATUS"]["ORDER_FLAG"] else 1
        ages = reversed(range(min(head["NBR_VALID_ENTRIES"], self.slots)))
        slots = ((head["LAST_ENTRY_ELEMENT"] - step * age) % self.slots for age in ages)
        return [self.entry.decode(table, self.header.size + slot * self.entry.size) for slot in slots]

    def append(self, table: bytes, values: Values) -> bytes:
        """Add an entry, which takes those of `values` that it has fields for.

        A list that is full of unread entries flags an overflow, and keeps them if it is set to.
        """
        head = self.header.decode(table)
        flags = head["LIST_STATUS"]
        if head["NBR_UNREAD_ENTRIES"] >= self.slots:
            flags["OVERFLOW_FLAG"] = 1
            if flags["INHIBIT_OVERFLOW_FLAG"]:
                return self._with_header(head, table)
        sequence = head["LAST_ENTRY_SEQ_NBR"] + 1
        values = dict.fromkeys(_SEQUENCES, sequence & 0xFFFF) | values
        entry = self.entry.encode({name: values.get(name) for name in self.entry.members})

        size = self.entry.size
        ring = table[self.header.size : self.size]
        valid = min(head["NBR_VALID_ENTRIES"], self.slots)
        is_descending = flags["ORDER_FLAG"]
        is_circular = flags["LIST_TYPE_FLAG"]
        if is_circular:
            step = -1 if is_descending else 1
            slot = (head["LAST_ENTRY_ELEMENT"] + step) % self.slots if valid else 0
        elif is_descending:
            # The newest is always first, so the others move up.
            slot = 0
            ring = entry + ring[:-size]
        elif valid < self.slots:
            slot = valid
        else:
            # The newest is always last, so the others move down.
            slot = self.slots - 1
            ring = ring[size:] + entry
        ring = ring[: slot * size] + entry + ring[(slot + 1) * size :]

        sequence_bits = 8 * self.header.members["LAST_ENTRY_SEQ_NBR"].shape.size
        head |= {
            "NBR_VALID_ENTRIES": min(valid + 1, self.slots),
            "LAST_ENTRY_ELEMENT": slot,
            "LAST_ENTRY_SEQ_NBR": sequence % (1 << sequence_bits),
            "NBR_UNREAD_ENTRIES": min(head["NBR_UNREAD_ENTRIES"] + 1, self.slots),
        }
        return self.header.encode(head) + ring + table[self.size :]

    def mark_read(self, table: bytes, count: int) -> bytes:
        """Count the oldest `count` unread entries as read, and clear the overflow flag."""
        head = self.header.decode(table)
        head["LIST_STATUS"]["OVERFLOW_FLAG"] = 0
        head["NBR_UNREAD_ENTRIES"] = max(0, head["NBR_UNREAD_ENTRIES"] - count)
        return self._with_header(head, table)

    def emptied(self, table: bytes) -> bytes:
        """Remove every entry. The sequence numbers go on, so that a reader can see the gap."""
        head = self.header.decode(self.mark_read(table, 0))
        head |= {"NBR_VALID_ENTRIES": 0, "LAST_ENTRY_ELEMENT": 0, "NBR_UNREAD_ENTRIES": 0}
        return self.header.encode(head).ljust(self.size, b"\0") + table[self.size :]

    def _with_header(self, head: Values, table: bytes) -> bytes:
        return self.header.encode(head) + table[self.header.size :]


def list_shape(layouts: Layouts, table: int) -> ListShape | None:
    """Return the layout of a list table. Returns None if it is no such list, or can hold no entry."""
    try:
        *members, last = layouts.shape(table).members.values()
    except (LayoutError, ValueError):
        return None
    ring = last.shape
    header = {member.name: member for member in members}
    status = header["LIST_STATUS"].shape if "LIST_STATUS" in header else None
    if not (isinstance(ring, Array) and ring.size and isinstance(ring.item, Record)):
        return None
    if not (isinstance(status, BitField) and status.members.keys() >= _FLAGS):
        return None
    counts = [header[name].shape if name in header else None for name in _COUNTS]
    if not all(isinstance(count, Scalar) and count.kind.startswith("UINT") for count in counts):
        return None
    return ListShape(Record(last.offset, header, frozenset(header)), ring.item, ring.count)
