"""Converting COSEM values to plain Python ones, for JSON and for people to read."""

import math
import struct
from contextlib import suppress
from datetime import datetime
from decimal import Decimal
from typing import Any

from emcm.protocols.dlms.data import DELTAS, Data, DataType
from emcm.protocols.dlms.reader import DlmsError
from emcm.protocols.dlms.times import decode_time, has_time_of_day, is_in_doubt

# An octet string has no type of its own. With a year in this range, it is taken for a date-time.
_YEARS = range(1970, 2200)
_FLOAT32 = struct.Struct(">f")
_MOST_FLOAT32_DIGITS = 9


def plain(data: Data) -> Any:
    """Convert a value to lists, numbers and text. A date-time is ISO 8601, and other bytes are hex."""
    type_, value = data
    if type_ in (DataType.ARRAY, DataType.STRUCTURE):
        return [plain(item) for item in value]
    if type_ in (DataType.VISIBLE_STRING, DataType.UTF8_STRING):
        return value.decode(errors="backslashreplace")
    if type_ in DELTAS:
        return {"delta": value}
    if type_ == DataType.BCD:
        digits = f"{value:02x}"
        return int(digits) if digits.isdigit() else digits
    if isinstance(value, bytes):
        moment = _as_datetime(data)
        if moment is None:
            return value.hex()
        return moment.isoformat(timespec="milliseconds" if moment.microsecond else "seconds")
    if isinstance(value, float) and not math.isfinite(value):
        return str(value)
    return _shortest_float32(value) if type_ == DataType.FLOAT32 else value


def scale(raw: int | float, scaler: int) -> int | float | Decimal:
    """Multiply by ten to the power of `scaler`, exactly. It is a Decimal only if no float has its digits."""
    if isinstance(raw, int) and scaler >= 0:
        return int(raw * 10**scaler)
    exact = Decimal(str(raw)).scaleb(scaler)
    return float(exact) if Decimal(str(float(exact))) == exact else exact


def count_doubtful_times(data: Data) -> int:
    """Count the date-times in a value whose clock status says that they may be wrong."""
    if data.type in (DataType.ARRAY, DataType.STRUCTURE):
        return sum(map(count_doubtful_times, data.value))
    return int(_as_datetime(data) is not None and is_in_doubt(data.value))


def _as_datetime(data: Data) -> datetime | None:
    """Return the time that a value holds, or None unless it is a date-time that names one moment."""
    if data.type in (DataType.OCTET_STRING, DataType.DATE_TIME):
        with suppress(DlmsError):
            moment = decode_time(data.value)
            if moment.year in _YEARS and has_time_of_day(data.value):
                return moment
    return None


def _shortest_float32(value: float) -> float:
    """Return the shortest number that has the same 32 bits: 0.1, and not 0.10000000149011612."""
    for digits in range(1, _MOST_FLOAT32_DIGITS + 1):
        short = float(f"{value:.{digits}g}")
        with suppress(OverflowError):
            if _FLOAT32.pack(short) == _FLOAT32.pack(value):
                return short
    return value
