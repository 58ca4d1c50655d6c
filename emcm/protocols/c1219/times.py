"""A meter's dates and times, in each TM_FORMAT. They are local, so the datetimes here are naive."""

from datetime import date, datetime, time, timedelta
from enum import IntFlag

from emcm.protocols.c1219.config import LayoutError, TableFormats

_EPOCH = datetime(1970, 1, 1)

# The codes of TM_FORMAT.
_NO_CLOCK = 0
_BCD_FIELDS = 1  # a byte each for the year, month, day, hour, minute and second
_BINARY_FIELDS = 2  # likewise
_MINUTE_COUNT = 3  # minutes since 1970, then a byte of seconds
_SECOND_COUNT = 4  # seconds since 1970

_DATE_TIME_SIZES = {_BCD_FIELDS: 6, _BINARY_FIELDS: 6, _MINUTE_COUNT: 5, _SECOND_COUNT: 4}
_COUNT_SIZE = 4


class Qualifier(IntFlag):
    """ST52's last byte. Its low three bits are the weekday, from Sunday."""

    DST_IN_FORCE = 0x08
    GMT = 0x10
    ZONE_APPLIED = 0x20
    DST_APPLIED = 0x40


def weekday(moment: datetime) -> int:
    """Return the day of the week as a meter counts it, with 0 for Sunday."""
    return moment.isoweekday() % 7


def date_time_size(config: TableFormats) -> int:
    """Return the size of an LTIME_DATE. Raises LayoutError if the meter has no clock in a known format."""
    if config.time_format not in _DATE_TIME_SIZES:
        raise LayoutError(f"the meter has no clock that we can use (TM_FORMAT {config.time_format})")
    return _DATE_TIME_SIZES[config.time_format]


def time_size(config: TableFormats) -> int:
    """Return the size of a TIME, which is 0 in a meter with no clock."""
    if config.time_format == _NO_CLOCK:
        return 0
    has_fields = date_time_size(config) == 6
    return 3 if has_fields else _COUNT_SIZE


def short_size(config: TableFormats) -> int:
    """Return the size of an STIME_DATE, which is 0 in a meter with no clock."""
    if config.time_format == _NO_CLOCK:
        return 0
    has_fields = date_time_size(config) == 6
    return 5 if has_fields else _COUNT_SIZE


def encode_date_time(moment: datetime, config: TableFormats) -> bytes:
    """Encode an LTIME_DATE. Raises LayoutError if the meter has no clock, or can't hold the year."""
    date_time_size(config)  # only for its check
    if config.time_format <= _BINARY_FIELDS:
        month_to_second = moment.month, moment.day, moment.hour, moment.minute, moment.second
        return _encode_fields(config, _two_digit_year(moment.year), *month_to_second)
    seconds = (moment - _EPOCH) // timedelta(seconds=1)
    if not 0 <= seconds < 1 << 32:
        raise LayoutError(f"the year {moment.year} does not fit the meter's clock")
    if config.time_format == _MINUTE_COUNT:
        return (seconds // 60).to_bytes(_COUNT_SIZE, config.order) + bytes((seconds % 60,))
    return seconds.to_bytes(_COUNT_SIZE, config.order)


def decode_date_time(data: bytes, config: TableFormats) -> datetime:
    """Decode the LTIME_DATE that `data` starts with. Raises LayoutError if it is none."""
    size = date_time_size(config)
    try:
        return _decode(data[:size], size, config)
    except (ValueError, OverflowError):
        raise LayoutError(f"{data[:size].hex(' ') or 'nothing'} is not a date and time") from None


def encode_short(moment: datetime, config: TableFormats) -> bytes:
    """Encode an STIME_DATE, which is an LTIME_DATE less its byte of seconds, where there is one."""
    return encode_date_time(moment, config)[: short_size(config)]


def decode_short(data: bytes, config: TableFormats) -> datetime:
    return decode_date_time(data + b"\0", config)


def encode_time(moment: time, config: TableFormats) -> bytes:
    """Encode a TIME: three fields, or else the seconds since midnight."""
    if config.time_format <= _BINARY_FIELDS:
        return _encode_fields(config, moment.hour, moment.minute, moment.second)
    return (moment.hour * 3600 + moment.minute * 60 + moment.second).to_bytes(_COUNT_SIZE, config.order)


def decode_time(data: bytes, config: TableFormats) -> time:
    if config.time_format <= _BINARY_FIELDS:
        hour, minute, second = _decode_fields(data, config)
        return time(hour, minute, second)
    minutes, second = divmod(int.from_bytes(data, config.order), 60)
    return time(minutes // 60, minutes % 60, second)


def encode_date(day: date, config: TableFormats) -> bytes:
    """Encode a DATE: from the lowest bit, 7 bits of year, 4 of month and 5 of day."""
    return (_two_digit_year(day.year) | day.month << 7 | day.day << 11).to_bytes(2, config.order)


def decode_date(data: bytes, config: TableFormats) -> date:
    word = int.from_bytes(data, config.order)
    return date(_full_year(word & 0x7F), word >> 7 & 0xF, word >> 11)


def _decode(data: bytes, size: int, config: TableFormats) -> datetime:
    if len(data) < size:
        raise ValueError
    if config.time_format <= _BINARY_FIELDS:
        year, month, day, hour, minute, second = _decode_fields(data, config)
        return datetime(_full_year(year), month, day, hour, minute, second)
    count = int.from_bytes(data[:_COUNT_SIZE], config.order)
    if config.time_format == _MINUTE_COUNT:
        return (_EPOCH + timedelta(minutes=count)).replace(second=data[_COUNT_SIZE])
    return _EPOCH + timedelta(seconds=count)


def _encode_fields(config: TableFormats, *fields: int) -> bytes:
    if config.time_format == _BCD_FIELDS:
        return bytes(int(str(field), 16) for field in fields)
    return bytes(fields)


def _decode_fields(data: bytes, config: TableFormats) -> list[int]:
    if config.time_format == _BCD_FIELDS:
        return [int(f"{byte:x}") for byte in data]
    return list(data)


def _two_digit_year(year: int) -> int:
    if not 1990 <= year <= 2089:
        raise LayoutError(f"the year {year} does not fit the meter's two digits")
    return year % 100


def _full_year(digits: int) -> int:
    if digits > 99:
        raise ValueError
    return digits + (2000 if digits < 90 else 1900)
