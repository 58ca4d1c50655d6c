"""A meter's dates and times, in each TM_FORMAT. They are local, so the datetimes here are naive."""

from datetime import date, datetime, time, timedelta
from enum import IntFlag

from emcm.protocols.c1219.config import LayoutError, TableFormats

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


def date_time_size(config: TableFormats) -> int:
    """The size of an LTIME_DATE."""
    if config.time_format not in _DATE_TIME_SIZES:
        raise LayoutError(f"the meter has no clock that we can use (TM_FORMAT {config.time_format})")
    return _DATE_TIME_SIZES[config.time_format]


def time_size(config: TableFormats) -> int:
    """The size of a TIME."""
    return 0 if not config.time_format else 3 if date_time_size(config) == 6 else 4


def short_size(config: TableFormats) -> int:
    """The size of an STIME_DATE."""
    return 0 if not config.time_format else 5 if date_time_size(config) == 6 else 4


def encode_date_time(moment: datetime, config: TableFormats) -> bytes:
    date_time_size(config)
    if config.time_format <= 2:
        return _fields(config, _two_digits(moment.year), *moment.timetuple()[1:6])
    seconds = (moment - _EPOCH) // timedelta(seconds=1)
    if not 0 <= seconds < 1 << 32:
        raise LayoutError(f"the year {moment.year} does not fit the meter's clock")
    if config.time_format == 3:
        return (seconds // 60).to_bytes(4, config.order) + bytes((seconds % 60,))
    return seconds.to_bytes(4, config.order)


def encode_short(moment: datetime, config: TableFormats) -> bytes:
    """An STIME_DATE is an LTIME_DATE less its byte of seconds, where there is one."""
    return encode_date_time(moment, config)[: short_size(config)]


def decode_short(data: bytes, config: TableFormats) -> datetime:
    return decode_date_time(data + b"\0", config)


def encode_time(moment: time, config: TableFormats) -> bytes:
    if config.time_format <= 2:
        return _fields(config, moment.hour, moment.minute, moment.second)
    return (moment.hour * 3600 + moment.minute * 60 + moment.second).to_bytes(4, config.order)


def decode_time(data: bytes, config: TableFormats) -> time:
    if config.time_format <= 2:
        hour, minute, second = _numbers(data, config)
        return time(hour, minute, second)
    minutes, second = divmod(int.from_bytes(data, config.order), 60)
    return time(minutes // 60, minutes % 60, second)


def encode_date(day: date, config: TableFormats) -> bytes:
    return (_two_digits(day.year) | day.month << 7 | day.day << 11).to_bytes(2, config.order)


def decode_date(data: bytes, config: TableFormats) -> date:
    word = int.from_bytes(data, config.order)
    return date(_year(word & 0x7F), word >> 7 & 0xF, word >> 11)


def decode_date_time(data: bytes, config: TableFormats) -> datetime:
    """The LTIME_DATE that `data` starts with."""
    size = date_time_size(config)
    try:
        return _decode(data[:size], size, config)
    except (ValueError, OverflowError):
        raise LayoutError(f"{data[:size].hex(' ') or 'nothing'} is not a date and time") from None


def _decode(data: bytes, size: int, config: TableFormats) -> datetime:
    if len(data) < size:
        raise ValueError
    if config.time_format <= 2:
        year, month, day, hour, minute, second = _numbers(data, config)
        return datetime(_year(year), month, day, hour, minute, second)
    count = int.from_bytes(data[:4], config.order)
    if config.time_format == 3:
        return (_EPOCH + timedelta(minutes=count)).replace(second=data[4])
    return _EPOCH + timedelta(seconds=count)


def _fields(config: TableFormats, *fields: int) -> bytes:
    return bytes(int(str(field), 16) if config.time_format == 1 else field for field in fields)


def _numbers(data: bytes, config: TableFormats) -> list[int]:
    return [int(f"{byte:x}") if config.time_format == 1 else byte for byte in data]


def _two_digits(year: int) -> int:
    if not 1990 <= year <= 2089:
        raise LayoutError(f"the year {year} does not fit the meter's two digits")
    return year % 100


def _year(digits: int) -> int:
    if digits > 99:
        raise ValueError
    return digits + (2000 if digits < 90 else 1900)
