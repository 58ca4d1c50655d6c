"""COSEM's date-time of 12 bytes.

It holds the year, month, day, weekday, hour, minute, second and hundredths, then the deviation and the
clock's status. The deviation is UTC less local time, in minutes, so UTC+1 is -60.
"""

import struct
from datetime import datetime, timedelta, timezone, tzinfo

from emcm.kernel.notation import to_datetime, to_time_us
from emcm.protocols.dlms.reader import DlmsError

SIZE = 12
SUMMER_TIME = 0x80  # a bit of the clock's status

_DATE_TIME = struct.Struct(">HBBBBBBBhB")
_NOT_GIVEN = 0xFF
_NO_DEVIATION = -0x8000
_MINUTE = timedelta(minutes=1)
# More bits of the clock's status.
_INVALID = 0x01
_DOUBTFUL = 0x02


def encode_time(time_us: int, zone: tzinfo) -> bytes:
    """Encode a moment as the local time in `zone`, with its deviation and its summer-time bit."""
    local = to_datetime(time_us).astimezone(zone)
    hundredths = local.microsecond // 10_000
    deviation = -((local.utcoffset() or timedelta()) // _MINUTE)
    status = SUMMER_TIME if local.dst() else 0
    return _DATE_TIME.pack(
        local.year,
        local.month,
        local.day,
        local.isoweekday(),
        local.hour,
        local.minute,
        local.second,
        hundredths,
        deviation,
        status,
    )


def decode_time(raw: bytes) -> datetime:
    """Decode a date-time. Raises DlmsError if the bytes are not one.

    The result has no zone if the deviation is not given. The weekday is ignored, since senders get it wrong.
    """
    if len(raw) != SIZE:
        raise DlmsError(f"a date-time has {SIZE} bytes, not {len(raw)}")
    year, month, day, _, *of_day, deviation, status = _DATE_TIME.unpack(raw)
    hour, minute, second, hundredths = (0 if part == _NOT_GIVEN else part for part in of_day)
    try:
        zone = None if deviation == _NO_DEVIATION else timezone(-deviation * _MINUTE)
        # When summer time ends, an hour comes twice. Without the summer-time bit, it is the second one.
        fold = 0 if status & SUMMER_TIME else 1
        return datetime(year, month, day, hour, minute, second, hundredths * 10_000, zone, fold=fold)
    except ValueError:
        raise DlmsError(f"{raw.hex()} is not a date and time") from None


def has_time_of_day(raw: bytes) -> bool:
    """Whether a date-time gives its hour and minute. `decode_time` takes 0 for those that it leaves out."""
    return _NOT_GIVEN not in raw[5:7]


def is_in_doubt(raw: bytes) -> bool:
    """Whether a date-time's clock status marks it as invalid or doubtful."""
    status = raw[-1]
    return status != _NOT_GIVEN and bool(status & (_INVALID | _DOUBTFUL))


def decode_time_us(raw: bytes, zone: tzinfo) -> int:
    """Decode a date-time to microseconds since 1970. One without a deviation is taken to be in `zone`."""
    moment = decode_time(raw)
    return to_time_us(moment if moment.tzinfo else moment.replace(tzinfo=zone))
