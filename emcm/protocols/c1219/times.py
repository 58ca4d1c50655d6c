"""A meter's dates and times, in each TM_FORMAT. They are local, so the datetimes here are naive."""

from datetime import datetime, timedelta
from enum import IntFlag

from emcm.protocols.c1219.config import Config, LayoutError

_EPOCH = datetime(1970, 1, 1)
_DATE_TIME_SIZES = {1: 6, 2: 6, 3: 5, 4: 4}


class Qualifier(IntFlag):
    """ST52's last byte. Its low three bits are the weekday, from Sunday."""

    DST_IN_FORCE = 0x08
    GMT = 0x10
    ZONE_APPLIED = 0x20
    DST_APPLIED = 0x40


def weekday(moment: datetime) -> int:
    return moment.isoweekday() % 7


def date_time_size(config: Config) -> int:
    """The size of an LTIME_DATE."""
    if config.time_format not in _DATE_TIME_SIZES:
        raise LayoutError(f"the meter has no clock that we can use (TM_FORMAT {config.time_format})")
    return _DATE_TIME_SIZES[config.time_format]


def time_size(config: Config) -> int:
    """The size of a TIME."""
    return 3 if config.time_format <= 2 else 4


def encode_date_time(moment: datetime, config: Config) -> bytes:
    date_time_size(config)
    if config.time_format <= 2:
        if not 1990 <= moment.year <= 2089:
            raise LayoutError(f"the year {moment.year} does not fit the meter's two digits")
        return _fields(config, moment.year % 100, *moment.timetuple()[1:6])
    seconds = (moment - _EPOCH) // timedelta(seconds=1)
    if not 0 <= seconds < 1 << 32:
        raise LayoutError(f"the year {moment.year} does not fit the meter's clock")
    if config.time_format == 3:
        return (seconds // 60).to_bytes(4, config.order) + bytes((seconds % 60,))
    return seconds.to_bytes(4, config.order)


def encode_time(hour: int, minute: int, config: Config) -> bytes:
    if config.time_format <= 2:
        return _fields(config, hour, minute, 0)
    return (hour * 3600 + minute * 60).to_bytes(4, config.order)


def decode_date_time(data: bytes, config: Config) -> datetime:
    """The LTIME_DATE that `data` starts with."""
    size = date_time_size(config)
    try:
        return _decode(data[:size], size, config)
    except (ValueError, OverflowError):
        raise LayoutError(f"{data[:size].hex(' ') or 'nothing'} is not a date and time") from None


def _decode(data: bytes, size: int, config: Config) -> datetime:
    if len(data) < size:
        raise ValueError
    if config.time_format <= 2:
        year, month, day, hour, minute, second = (
            int(f"{b:x}") if config.time_format == 1 else b for b in data
        )
        if year > 99:
            raise ValueError
        return datetime(year + (2000 if year < 90 else 1900), month, day, hour, minute, second)
    count = int.from_bytes(data[:4], config.order)
    if config.time_format == 3:
        return (_EPOCH + timedelta(minutes=count)).replace(second=data[4])
    return _EPOCH + timedelta(seconds=count)


def _fields(config: Config, *fields: int) -> bytes:
    return bytes(int(str(field), 16) if config.time_format == 1 else field for field in fields)
