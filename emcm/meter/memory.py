"""An emulated meter's lasting state and its clock.

A fleet has thousands of meters of one model, so each holds only what differs from their shared profile.

There are two kinds of time here. *True* time is the fleet's, in UTC. *Wall* time is what the meter's clock
shows, counted from that clock's own 1970: true time, plus the zone's offset, plus how far the clock is ahead.
"""

from bisect import bisect_left
from collections.abc import Callable
from contextlib import suppress
from datetime import UTC, datetime, timedelta, timezone, tzinfo
from functools import lru_cache
from typing import Any

from emcm.kernel.chance import derive
from emcm.kernel.clock import SECOND
from emcm.kernel.errors import InputError
from emcm.meter.metrology_state import MetrologyState
from emcm.models.load import DAY_S
from emcm.models.profile import Profile
from emcm.models.setup import MeterSetup, setup_for
from emcm.protocols.c1219 import config as ids
from emcm.protocols.c1219.config import LayoutError
from emcm.protocols.c1219.ids import PENDING
from emcm.protocols.c1219.paths import locate

# Keys of `MeterMemory.changed` that no table id can reach. They are stored, so their numbers are fixed.
METROLOGY = 0x10000
SCHEDULED_ACTIONS = 0x10001
POWER_OFF = 0x10002
DATA_FAULTS = 0x10003

# A zone's offset from UTC, how much of that is daylight saving, and a true time until which both last.
ZoneSpan = tuple[int, int, int]

_EPOCH = datetime(1970, 1, 1)
# A meter's clock can show the hundred years from 1990.
_EARLIEST_WALL_S = (datetime(1990, 1, 1) - _EPOCH) // timedelta(seconds=1)
_CENTURY_S = 36525 * DAY_S
_locate = lru_cache(maxsize=1024)(locate)


class MeterMemory:
    """The tables and other state of one meter, copied on write over its profile."""

    __slots__ = (
        "changed",
        "encoded_identity",
        "label",
        "metrology",
        "on_change",
        "profile",
        "relays_stuck",
        "seed",
        "serial",
        "starts_varied",
        "zone",
    )

    def __init__(self, profile: Profile, serial: int, zone: tzinfo, seed: int) -> None:
        self.profile = profile
        self.serial = serial
        # What ST1 shows in place of `serial`.
        self.label: str | None = None
        # ST1 as it was last worked out, with the label or serial number that it shows.
        self.encoded_identity: tuple[str | int, bytes] | None = None
        # A fault: relay commands succeed, but no relay moves. It is not stored.
        self.relays_stuck = False
        self.seed = seed
        # Whether its load will be a varied one. Once it has a `metrology`, the load in that holds.
        self.starts_varied = False
        own_offset_minutes = profile.zone_offset_minutes
        self.zone = zone if own_offset_minutes is None else timezone(timedelta(minutes=own_offset_minutes))
        # By table id or a key above. For ST52, how far the clock is ahead. Trailing zeros may be left off.
        self.changed: dict[int, bytes] = {}
        # Told of each change, with the serial number and the key. No content means that the key is gone.
        self.on_change: Callable[[int, int, bytes], None] | None = None
        # `changed[METROLOGY]`, decoded, with whatever has been counted since it was saved.
        self.metrology: MetrologyState | None = None

    @property
    def chance_key(self) -> int:
        """The key from which this meter's load and other chance are drawn."""
        return derive(self.seed, self.serial, "meter")

    @property
    def setup(self) -> MeterSetup:
        """How its tables program it at present."""
        profile = self.profile
        changed = self.changed
        if not profile.setup_tables.isdisjoint(changed):
            written = changed.keys() & profile.setup_tables
            return setup_for(profile, tuple((table, changed[table]) for table in sorted(written)))
        return setup_for(profile)

    def stored(self, table: int) -> bytes | None:
        """Return a table as it is stored, or None if the meter lacks it or works it out at each read."""
        base = self.profile.tables.get(table)
        if base is None or (content := self.changed.get(table)) is None:
            return base
        return content.ljust(len(base), b"\0")

    def keep(self, key: int, content: bytes) -> None:
        """Store a table or other state. Empty content puts it back as the profile has it.

        `on_change` is not told of the security tables, so that no password reaches the disk.
        """
        if content:
            self.changed[key] = content
        elif self.changed.pop(key, None) is None:
            return
        if self.on_change is not None and key & ~PENDING not in ids.SECURITY_TABLES:
            self.on_change(self.serial, key, content)

    def field(self, path: str) -> Any:
        """Return a field of a stored table. Raises InputError for a path that this meter lacks."""
        table, location = _locate(self.setup.layouts, path)
        return location.decode(self.stored(table) or b"")

    def set_field(self, path: str, value: Any) -> None:
        """Change a stored table from inside, as a fault or the meter's own firmware would."""
        table, location = _locate(self.setup.layouts, path)
        old = self.stored(table) or b""
        new = location.put(old, value)
        if new != old:
            self.keep(table, new)

    def set_if_there(self, path: str, value: Any) -> None:
        """Do `set_field`, unless this meter lacks the field or it can't hold the value."""
        with suppress(InputError, LayoutError):
            self.set_field(path, value)

    @property
    def ahead_us(self) -> int:
        """How far the clock is ahead of the right time in its zone."""
        return int.from_bytes(self.changed.get(ids.CLOCK, b""), signed=True)

    def wall_us(self, now_us: int) -> int:
        """Return the wall time at a true time."""
        return now_us + zone_at(self.zone, now_us // SECOND)[0] * SECOND + self.ahead_us

    def offset_s(self, time_s: int) -> int:
        """Return what to add to a true time to get the wall time, to the nearest second."""
        return zone_at(self.zone, time_s)[0] + (self.ahead_us + SECOND // 2) // SECOND

    def time(self, now_us: int) -> datetime:
        """Return the wall time at a true time, as a naive datetime."""
        return _EPOCH + timedelta(microseconds=self.wall_us(now_us))


def wall_datetime(wall_s: int) -> datetime:
    """Return a wall time as tables show it. Like a real clock, it wraps around when it runs out of years."""
    return _EPOCH + timedelta(seconds=(wall_s - _EARLIEST_WALL_S) % _CENTURY_S + _EARLIEST_WALL_S)


def to_wall_us(moment: datetime) -> int:
    return (moment - _EPOCH) // timedelta(microseconds=1)


def zone_at(zone: tzinfo, time_s: int) -> ZoneSpan:
    """Return the zone's offset, how much of that is daylight saving, and a time until which both last."""
    early, late = _zone_spans(zone, time_s // DAY_S)
    return early if time_s < early[2] else late


def next_zone_change_s(zone: tzinfo, time_s: int, latest_s: int) -> int:
    """Return when the zone's offset next changes after `time_s`, or `latest_s` if it does not before that."""
    offset_s, saving_s, until_s = zone_at(zone, time_s)
    while until_s < latest_s:
        later = zone_at(zone, until_s)
        if later[:2] != (offset_s, saving_s):
            return until_s
        until_s = later[2]
    return latest_s


@lru_cache(maxsize=256)
def _zone_spans(zone: tzinfo, day: int) -> tuple[ZoneSpan, ZoneSpan]:
    """Split a UTC day where the zone's offset changes. On most days the first span is all of it."""

    def offsets(time_s: int) -> tuple[int, int]:
        local = (_EPOCH.replace(tzinfo=UTC) + timedelta(seconds=time_s)).astimezone(zone)
        whole = local.utcoffset() or timedelta()
        saving = local.dst() or timedelta()
        return int(whole.total_seconds()), int(saving.total_seconds())

    start_s = day * DAY_S
    end_s = start_s + DAY_S
    early = offsets(start_s)
    change_s = start_s + bisect_left(range(start_s, end_s), True, key=lambda time_s: offsets(time_s) != early)
    return (*early, change_s), (*offsets(end_s - 1), end_s)
