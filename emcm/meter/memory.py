"""An emulated meter's lasting state and its clock. It holds only what differs from its profile."""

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

# Keys of `changed` that no table id can reach.
LIFE, AGENDA, POWER_OFF = range(0x10000, 0x10003)

_EPOCH = datetime(1970, 1, 1)
_FIRST_S = (datetime(1990, 1, 1) - _EPOCH) // timedelta(seconds=1)
_CENTURY_S = 36525 * DAY_S
_locate = lru_cache(maxsize=1024)(locate)


class MeterMemory:
    __slots__ = ("changed", "label", "life", "on_change", "profile", "relays_stuck", "seed", "serial", "zone")

    def __init__(self, profile: Profile, serial: int, zone: tzinfo, seed: int) -> None:
        self.profile = profile
        self.serial = serial
        self.label: str | None = None  # what ST1 shows in its place
        # A fault: relay commands succeed, but no relay moves. It is not stored.
        self.relays_stuck = False
        self.seed = seed
        own = profile.zone_offset_minutes
        self.zone = zone if own is None else timezone(timedelta(minutes=own))
        # By table id or a key above. For ST52, how far the clock is ahead. Trailing zeros may be left off.
        self.changed: dict[int, bytes] = {}
        # Told of each change, with the serial number and the key. No content means that the key is gone.
        self.on_change: Callable[[int, int, bytes], None] | None = None
        # `changed[LIFE]`, and whatever has been worked out from it since.
        self.life: MetrologyState | None = None

    @property
    def key(self) -> int:
        """Of its chance."""
        return derive(self.seed, self.serial, "meter")

    @property
    def setup(self) -> MeterSetup:
        profile, changed = self.profile, self.changed
        if not profile.programming.isdisjoint(changed):
            written = changed.keys() & profile.programming
            return setup_for(profile, tuple((table, changed[table]) for table in sorted(written)))
        return setup_for(profile)

    def stored(self, table: int) -> bytes | None:
        """A table that is not worked out when it is read."""
        base = self.profile.tables.get(table)
        if base is None or (content := self.changed.get(table)) is None:
            return base
        return content.ljust(len(base), b"\0")

    def keep(self, key: int, content: bytes) -> None:
        if content:
            self.changed[key] = content
        elif self.changed.pop(key, None) is None:
            return
        if self.on_change is not None and key & ~PENDING not in ids.SECURITY_TABLES:
            self.on_change(self.serial, key, content)

    def field(self, path: str) -> Any:
        """Of a stored table. A path that this meter lacks is an InputError."""
        table, place = _locate(self.setup.layouts, path)
        return place.decode(self.stored(table) or b"")

    def set_field(self, path: str, value: Any) -> None:
        """Change a stored table from inside, as a fault or the meter's own firmware would."""
        table, place = _locate(self.setup.layouts, path)
        if (new := place.put(old := self.stored(table) or b"", value)) != old:
            self.keep(table, new)

    def set_if_there(self, path: str, value: Any) -> None:
        with suppress(InputError, LayoutError):
            self.set_field(path, value)

    @property
    def ahead_us(self) -> int:
        return int.from_bytes(self.changed.get(ids.CLOCK, b""), signed=True)

    def wall_us(self, now_us: int) -> int:
        """What the clock shows, in microseconds since its 1970."""
        return now_us + zone_at(self.zone, now_us // SECOND)[0] * SECOND + self.ahead_us

    def offset_s(self, time_s: int) -> int:
        """From true time to the clock's, to the nearest second."""
        return zone_at(self.zone, time_s)[0] + (self.ahead_us + SECOND // 2) // SECOND

    def time(self, now_us: int) -> datetime:
        return _EPOCH + timedelta(microseconds=self.wall_us(now_us))


def shown(wall_s: int) -> datetime:
    """Like a real clock, it wraps around when it runs out of years."""
    return _EPOCH + timedelta(seconds=(wall_s - _FIRST_S) % _CENTURY_S + _FIRST_S)


def to_wall_us(moment: datetime) -> int:
    return (moment - _EPOCH) // timedelta(microseconds=1)


def zone_at(zone: tzinfo, time_s: int) -> tuple[int, int, int]:
    """The zone's offset, how much of that is daylight saving, and a time until which both last."""
    early, late = _zone_day(zone, time_s // DAY_S)
    return early if time_s < early[2] else late


@lru_cache(maxsize=256)
def _zone_day(zone: tzinfo, day: int) -> tuple[tuple[int, int, int], tuple[int, int, int]]:
    def offsets(time_s: int) -> tuple[int, int]:
        local = (_EPOCH.replace(tzinfo=UTC) + timedelta(seconds=time_s)).astimezone(zone)
        whole, saving = (
            int(each.total_seconds()) if each else 0 for each in (local.utcoffset(), local.dst())
        )
        return whole, saving

    start_s, end_s = day * DAY_S, (day + 1) * DAY_S
    early = offsets(start_s)
    change_s = start_s + bisect_left(range(start_s, end_s), True, key=lambda time_s: offsets(time_s) != early)
    return (*early, change_s), (*offsets(end_s - 1), end_s)
