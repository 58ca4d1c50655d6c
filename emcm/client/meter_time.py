"""A meter's clock: reading it, setting it, and turning the times that it stamps into network time.

*Network time* is the line's, in seconds since 1970 in UTC. A meter shows *wall time*: a date and a time with
no zone, which may also be wrong. Where wall time is a number, it counts from the meter's own 1970.
"""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from datetime import UTC, datetime, timedelta, timezone, tzinfo

from emcm.client.errors import MeterError, NotAllowedError, RefusedError
from emcm.client.procedures import ProcedureCompletion, call, fresh_sequence
from emcm.client.tables import TableClient
from emcm.kernel.clock import SECOND
from emcm.kernel.notation import to_datetime
from emcm.protocols.c1218.services import ResponseCode
from emcm.protocols.c1219 import config as ids
from emcm.protocols.c1219 import numbers, procedures, times
from emcm.protocols.c1219.config import LayoutError, TableFormats
from emcm.protocols.c1219.times import Qualifier

# A quarter of an hour. Every zone is a whole number of these from UTC.
QUARTER_S = 900

_EPOCH = datetime(1970, 1, 1)
_ONE_SECOND = timedelta(seconds=1)
# In the second byte of ST50 and ST51.
_HAS_ZONE_OFFSET = 0x10
# In ST52's qualifier.
_WEEKDAY = 0x07
_LARGEST_ZONE_MINUTES = 14 * 60
# What a meter may answer to a read of a table that it lacks.
_MAYBE_ABSENT = (ResponseCode.IAR, ResponseCode.ONP, ResponseCode.SNS)


def wall_seconds(moment: datetime) -> int:
    return (moment - _EPOCH) // _ONE_SECOND


def zone_offset_s(zone: tzinfo, time_s: int) -> int:
    """Return how far a zone is ahead of UTC at a network time."""
    offset = datetime.fromtimestamp(time_s, zone).utcoffset()
    return offset // _ONE_SECOND if offset else 0


def nearest(seconds: int, step_s: int) -> int:
    """Round to the nearest multiple of `step_s`."""
    return (seconds + step_s // 2) // step_s * step_s


@dataclass(frozen=True, slots=True)
class MeterClock:
    """How a meter's clock stood against network time when it was read."""

    # The network time of the reading.
    now_s: int
    # From network time to the meter's: its zone, and its error.
    offset_s: int
    # The zone of the client's settings, which need not be the meter's.
    zone: tzinfo | None

    def network_time(self, moment: object) -> int:
        """Return the network time of one of the meter's stamps, at most `now_s`. 0 if it is not a time."""
        if not isinstance(moment, datetime):
            return 0
        shift_s = nearest(self.offset_s, QUARTER_S)
        time_s = wall_seconds(moment) - shift_s
        zone = self.zone
        if zone is not None and zone != UTC and shift_s == zone_offset_s(zone, self.now_s):
            # Daylight saving may have changed since. Of an hour that came twice, take the latest so far.
            both = [int(moment.replace(tzinfo=zone, fold=fold).timestamp()) for fold in (0, 1)]
            time_s = max((each for each in both if each <= self.now_s), default=time_s)
        return max(0, min(time_s, self.now_s))


async def read_time(tables: TableClient) -> datetime:
    """Read the wall time that the meter's clock shows."""
    config = await tables.config()
    with _as_meter_error():
        return times.decode_date_time(await tables.read(ids.CLOCK), config)


async def read_clock(tables: TableClient) -> MeterClock:
    """Read the meter's clock, and compare it with network time."""
    # ST0 goes first, so that the time which it takes to read does not count as the clock's error.
    await tables.config()
    now_s = tables.session.line.now_us // SECOND
    offset_s = wall_seconds(await read_time(tables)) - now_s
    return MeterClock(now_s, offset_s, tables.session.settings.zone)


async def set_time(tables: TableClient) -> ProcedureCompletion:
    """Set the clock to network time, in the meter's own zone if it has one, else in the settings'."""
    config = await tables.config()
    with _as_meter_error():
        size = times.date_time_size(config)
        # Only the qualifier is used: a clock that shows nonsense must still be settable.
        clock = await tables.read(ids.CLOCK)
        if len(clock) <= size:
            raise LayoutError("ST52 is too short")
        old_qualifier = clock[size]
        meter_zone = await own_zone(tables, config, old_qualifier)
        zone = meter_zone or tables.session.settings.zone
        if zone is None:
            raise NotAllowedError("the meter has no time zone of its own", "give a timezone to set its clock")
        # This reads ST8. The time is taken after that, so that a slow read does not put the clock behind.
        sequence = await fresh_sequence(tables)
        local = to_datetime(tables.session.line.now_us).astimezone(zone)
        qualifier = old_qualifier & ~_WEEKDAY | times.weekday(local)
        mask = procedures.SET_TIME | procedures.SET_DATE
        if meter_zone is None and bool(local.dst()) != bool(qualifier & Qualifier.DST_IN_FORCE):
            qualifier ^= Qualifier.DST_IN_FORCE
            mask |= procedures.SET_QUALIFIER
        moment = times.encode_date_time(local.replace(tzinfo=None), config)
    return await call(tables, procedures.SET_DATE_TIME, bytes((mask, *moment, qualifier)), sequence)


async def own_zone(tables: TableClient, config: TableFormats, qualifier: int) -> tzinfo | None:
    """Return the zone that the meter says it keeps at present, or None. `qualifier` is ST52's."""
    if qualifier & Qualifier.GMT and not qualifier & Qualifier.ZONE_APPLIED:
        return UTC
    limits = await _read_if_present(tables, config, ids.TIME_IN_USE)
    if not limits:
        limits = await _read_if_present(tables, config, ids.TIME_LIMITS)
    if len(limits) < 2 or not limits[1] & _HAS_ZONE_OFFSET:
        return None
    # After a time of day, ST53 has daylight saving's minutes in one byte, and the zone's in two.
    offsets = (await tables.read(ids.TIME_OFFSET))[times.time_size(config) :]
    if len(offsets) < 3:
        raise LayoutError("ST53 is too short to hold a zone")
    minutes = numbers.signed(2, config).decode(offsets, 1)
    if abs(minutes) > _LARGEST_ZONE_MINUTES:
        raise LayoutError(f"ST53's zone offset of {minutes} minutes is not on Earth")
    if qualifier & Qualifier.DST_IN_FORCE and qualifier & Qualifier.DST_APPLIED:
        minutes += offsets[0]
    return timezone(timedelta(minutes=minutes))


async def _read_if_present(tables: TableClient, config: TableFormats, table: int) -> bytes:
    """Read a table, or nothing if the meter lacks it. Any other refusal may hide a zone, and is raised."""
    try:
        return await tables.read(table)
    except RefusedError as refusal:
        is_listed_with_a_zone = table in config.tables and ids.TIME_OFFSET in config.tables
        if is_listed_with_a_zone or refusal.code not in _MAYBE_ABSENT:
            raise
        return b""


@contextmanager
def _as_meter_error() -> Iterator[None]:
    try:
        yield
    except LayoutError as error:
        raise MeterError(str(error)) from None
