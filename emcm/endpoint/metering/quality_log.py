"""Making a report from a meter's log of sags and swells, or from its counters of them."""

from collections import Counter
from collections.abc import Sequence

from emcm.client.meter_config import MeterConfig
from emcm.client.meter_time import MeterClock
from emcm.protocols.c1219.layouts import Values
from emcm.protocols.c1219.shapes import Array
from emcm.protocols.pb import metering_pb2 as pb
from emcm.protocols.quantities import SAG, SWELL

_COUNTERS = {SAG: "SAG_COUNT", SWELL: "SWELL_COUNT"}
_COUNTER_WRAP = 1 << 16
_SEQUENCE_WRAP = 1 << 32
# More events than this between two polls are less likely than a counter that was cleared.
_MOST_ACROSS_A_WRAP = 4096


class LogHead:
    """The counts at the start of a log. A circular array of entries follows them."""

    __slots__ = ("_entries", "_size", "_values", "unread")

    def __init__(self, meter: MeterConfig, data: bytes) -> None:
        assert meter.dialect.log is not None
        members = meter.layouts.shape(meter.dialect.log).members
        _, _, self._size, entries = members["ENTRIES"]
        assert isinstance(entries, Array)
        self._entries = entries
        self._values = {
            name: shape.decode(data, offset)
            for name, _, offset, shape in members.values()
            if offset < self._size
        }
        self.unread: int = min(self._values["NBR_UNREAD_ENTRIES"], entries.count)

    def unreported(self, cursor: pb.LogCursor) -> list[tuple[int, int]]:
        """Return the offset and the size of each entry that is yet to be reported, oldest first."""
        # The meter's own count of unread records lags if the power went before it was told.
        count = min(self.unread, (self._values["LAST_ENTRY_SEQ_NBR"] - cursor.sequence) % _SEQUENCE_WRAP)
        size = self._entries.item.size
        newest = self._values["LAST_ENTRY_ELEMENT"]
        return [
            (self._size + (newest - age) % self._entries.count * size, size) for age in reversed(range(count))
        ]

    def report(
        self, cursor: pb.LogCursor, raw_entries: Sequence[bytes], most_records: int, clock: MeterClock | None
    ) -> pb.PowerQualityEvents:
        """Return a count of the `unreported` entries with the oldest of them, and move the cursor on."""
        entries = [self._entries.item.decode(each) for each in raw_entries]
        logged = Counter(entry["EVENT_CODE"] for entry in entries)
        # The meter's counters of sags and swells also know of those that the log has overwritten.
        counted = Counter(advance_counters(cursor, self._values))
        cursor.sequence = self._values["LAST_ENTRY_SEQ_NBR"]
        records = [_to_record(entry, clock) for entry in entries[:most_records]]
        return pb.PowerQualityEvents(hasLog=True, counts=logged | counted, records=records)


def log_head_size(meter: MeterConfig) -> int:
    """Return how many bytes of the event log come before its entries."""
    assert meter.dialect.log is not None
    return meter.layouts.shape(meter.dialect.log).members["ENTRIES"].offset


def advance_counters(cursor: pb.LogCursor, values: Values) -> dict[int, int]:
    """Move the cursor on to the counters in `values`, and return how far each has risen, by event code."""
    counts = {}
    for code, name in _COUNTERS.items():
        now: int = values[name]
        if rise := _rise(cursor.counters.get(code, now), now):
            counts[code] = rise
        cursor.counters[code] = now
    return counts


def _rise(before: int, now: int) -> int:
    """Count the events between two readings of a 16-bit counter. It falls if it wraps or is cleared."""
    rise = (now - before) % _COUNTER_WRAP
    was_cleared = now < before and rise > _MOST_ACROSS_A_WRAP
    return now if was_cleared else rise


def _to_record(entry: Values, clock: MeterClock | None) -> pb.PowerQualityEvent:
    """Turn an entry of the log into a record, with its stamp in network time."""
    volts = entry["LINE_TO_NEUTRAL_DECIVOLTS"]
    # A single-phase meter logs zeros for the other two phases.
    phases = 3 if any(volts[1:]) else 1
    return pb.PowerQualityEvent(
        code=entry["EVENT_CODE"],
        time=0 if clock is None else clock.network_time(entry.get("EVENT_TIME")),
        cycles=entry["CYCLES"],
        decivolts=volts[:phases],
        deciamps=entry["DECIAMPS"][:phases],
    )
