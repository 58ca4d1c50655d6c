"""Reading and setting a meter's clock."""

from collections.abc import Iterator
from contextlib import contextmanager
from datetime import UTC, datetime, timedelta, timezone, tzinfo

from emcm.client.errors import MeterError, NotAllowedError, RefusedError
from emcm.client.procedures import ProcedureCompletion, call
from emcm.client.tables import TableClient
from emcm.kernel.notation import to_datetime
from emcm.protocols.c1218.services import ResponseCode
from emcm.protocols.c1219 import config as ids
from emcm.protocols.c1219 import numbers, procedures, times
from emcm.protocols.c1219.config import LayoutError, TableFormats
from emcm.protocols.c1219.times import Qualifier

_HAS_ZONE_OFFSET = 0x10
_WEEKDAY = 0x07
_LARGEST_ZONE_MINUTES = 14 * 60


async def read_time(tables: TableClient) -> datetime:
    """What the meter's clock shows."""
    config = await tables.config()
    with _explained():
        return times.decode_date_time(await tables.read(ids.CLOCK), config)


async def set_time(tables: TableClient) -> ProcedureCompletion:
    """Set the clock to network time, in the meter's own zone if it has one, else in the settings'."""
    config = await tables.config()
    with _explained():
        size = times.date_time_size(config)
        # Only the qualifier is used: a clock that shows nonsense must still be settable.
        if not (found := (await tables.read(ids.CLOCK))[size : size + 1]):
            raise LayoutError("ST52 is too short")
        stated = await own_zone(tables, config, found[0])
        if (zone := stated or tables.session.settings.zone) is None:
            raise NotAllowedError("the meter has no time zone of its own", "give a timezone to set its clock")
        local = to_datetime(tables.session.line.now_us).astimezone(zone)
        qualifier = found[0] & ~_WEEKDAY | times.weekday(local)
        mask = procedures.SET_TIME | procedures.SET_DATE
        if stated is None and bool(local.dst()) != bool(qualifier & Qualifier.DST_IN_FORCE):
            qualifier ^= Qualifier.DST_IN_FORCE
            mask |= procedures.SET_QUALIFIER
        moment = times.encode_date_time(local.replace(tzinfo=None), config)
    return await call(tables, procedures.SET_DATE_TIME, bytes((mask, *moment, qualifier)))


async def own_zone(tables: TableClient, config: TableFormats, qualifier: int) -> tzinfo | None:
    if qualifier & Qualifier.GMT and not qualifier & Qualifier.ZONE_APPLIED:
        return UTC
    limits = await _optional(tables, config, ids.TIME_IN_USE) or await _optional(
        tables, config, ids.TIME_LIMITS
    )
    if len(limits) < 2 or not limits[1] & _HAS_ZONE_OFFSET:
        return None
    offsets = (await tables.read(ids.TIME_OFFSET))[times.time_size(config) :]
    if len(offsets) < 3:
        raise LayoutError("ST53 is too short to hold a zone")
    minutes = numbers.signed(2, config).decode(offsets, 1)
    if abs(minutes) > _LARGEST_ZONE_MINUTES:
        raise LayoutError(f"ST53's zone offset of {minutes} minutes is not on Earth")
    shifted = qualifier & Qualifier.DST_IN_FORCE and qualifier & Qualifier.DST_APPLIED
    return timezone(timedelta(minutes=minutes + (offsets[0] if shifted else 0)))


async def _optional(tables: TableClient, config: TableFormats, table: int) -> bytes:
    """Nothing if the meter lacks the table. Any other refusal may be hiding a zone."""
    try:
        return await tables.read(table)
    except RefusedError as refusal:
        is_listed_with_a_zone = table in config.tables and ids.TIME_OFFSET in config.tables
        if is_listed_with_a_zone or refusal.code not in (
            ResponseCode.IAR,
            ResponseCode.ONP,
            ResponseCode.SNS,
        ):
            raise
        return b""


@contextmanager
def _explained() -> Iterator[None]:
    try:
        yield
    except LayoutError as error:
        raise MeterError(str(error)) from None
