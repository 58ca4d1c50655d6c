"""An emulated meter's tables and clock. It holds only what differs from its profile."""

from collections.abc import Callable
from datetime import UTC, datetime, timedelta, timezone, tzinfo
from hmac import compare_digest

from emcm.kernel.values import to_datetime
from emcm.models.profile import Profile
from emcm.protocols.c1218.services import Code
from emcm.protocols.c1219 import config as ids
from emcm.protocols.c1219 import times
from emcm.protocols.c1219.paths import locate
from emcm.protocols.c1219.times import Qualifier

_MICROSECOND = timedelta(microseconds=1)


class Meter:
    __slots__ = ("changed", "on_change", "password", "profile", "serial", "zone")

    def __init__(
        self, profile: Profile, serial: int = 1, zone: tzinfo = UTC, password: bytes | None = None
    ) -> None:
        self.profile = profile
        self.serial = serial
        self.password = password
        own = profile.zone_offset_minutes
        self.zone = zone if own is None else timezone(timedelta(minutes=own))
        # Tables that have been written. For ST52, how far the clock is ahead.
        self.changed: dict[int, bytes] = {}
        self.on_change: Callable[[int, int, bytes], None] | None = None

    def level_for(self, password: bytes | None) -> int | None:
        """The clearance that a password gives, or that needs none. None for a wrong one."""
        if self.password is None:
            return 1
        return 0 if password is None else 1 if compare_digest(password, self.password) else None

    def read(self, table: int, now_us: int) -> bytes | None:
        if table == ids.CLOCK:
            return self._clock_table(now_us) if self.profile.config.time_format else None
        if table == ids.MANUFACTURER_ID:
            return self._identity()
        return self.changed.get(table) or self.profile.tables.get(table)

    def write(self, table: int, offset: int, data: bytes) -> Code:
        if table not in self.profile.writable:
            return Code.IAR
        old = self.changed.get(table) or self.profile.tables[table]
        end = offset + len(data)
        if end > len(old):
            return Code.IAR if offset >= len(old) else Code.ONP
        self.keep(table, old[:offset] + data + old[end:])
        return Code.OK

    def keep(self, table: int, content: bytes) -> None:
        self.changed[table] = content
        if self.on_change is not None:
            self.on_change(self.serial, table, content)

    def time(self, now_us: int) -> datetime:
        """What the clock shows."""
        ahead_us = int.from_bytes(self.changed.get(ids.CLOCK, b""), signed=True)
        return self._local(now_us).replace(tzinfo=None) + ahead_us * _MICROSECOND

    def set_time(self, moment: datetime, now_us: int) -> None:
        ahead_us = (moment - self._local(now_us).replace(tzinfo=None)) // _MICROSECOND
        self.keep(ids.CLOCK, ahead_us.to_bytes(8, signed=True))

    def encoded_time(self, now_us: int) -> bytes:
        """The clock as an LTIME_DATE. Like a real one, it wraps around when it runs out of years."""
        moment = self.time(now_us)
        while moment.year > 2089:
            moment -= timedelta(days=36525)
        while moment.year < 1990:
            moment += timedelta(days=36525)
        return times.encode_date_time(moment, self.profile.config)

    def _identity(self) -> bytes:
        _, place = locate(self.profile.layouts, "ST1.MFG_SERIAL_NUMBER")
        return place.put(self.profile.tables[ids.MANUFACTURER_ID], f"{self.serial:016d}")

    def _local(self, now_us: int) -> datetime:
        return to_datetime(now_us).astimezone(self.zone)

    def _clock_table(self, now_us: int) -> bytes:
        qualifier = Qualifier.ZONE_APPLIED | Qualifier.DST_APPLIED | times.weekday(self.time(now_us))
        if self._local(now_us).dst():
            qualifier |= Qualifier.DST_IN_FORCE
        return self.encoded_time(now_us) + bytes((qualifier,))
