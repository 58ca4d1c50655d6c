"""The types that every layout is built from, each of which makes a shape from a meter's formats."""

from collections.abc import Callable
from datetime import date, datetime, time
from functools import partial
from typing import Any, NamedTuple

from emcm.formats.values import parse_hex, quoted
from emcm.kernel.errors import InputError
from emcm.protocols.c1219 import numbers, times
from emcm.protocols.c1219.config import LayoutError, TableFormats
from emcm.protocols.c1219.shapes import Scalar, Set, Shape

# Takes what is left of a table.
REST = "REST"
UNSIGNED = {f"UINT{8 * size}": size for size in (1, 2, 3, 4, 5, 6, 8)}

# By ST0's CHAR_FORMAT. Any other is ASCII.
_ENCODINGS = {2: "latin-1", 3: "utf-8"}
# By a load profile's format code.
_INTERVAL_TYPES = {
    1: "UINT8",
    2: "UINT16",
    4: "UINT32",
    8: "INT8",
    16: "INT16",
    32: "INT32",
    64: "NI1",
    128: "NI2",
}


class BasicType(NamedTuple):
    argument_count: int
    # Called with the meter's formats, then the arguments.
    make_shape: Callable[..., Shape]


def binary(size: int) -> Scalar:
    return Scalar(f"BINARY({size})", size, bytes, memoryview.tobytes, parse_hex)


def _text(config: TableFormats, size: int) -> Scalar:
    encoding = _ENCODINGS.get(config.char_format, "ascii")
    return Scalar(
        f"{size} bytes of {encoding.upper()} text",
        size,
        lambda data: data.decode(encoding).rstrip(" "),
        lambda value: value.encode(encoding).ljust(size),
        str,
        blank=b" ",
    )


def _bcd(config: TableFormats, size: int) -> Scalar:
    return Scalar(
        f"{2 * size} BCD digits", size, bytes.hex, lambda value: bytes.fromhex(value.zfill(2 * size)), str
    )


def _time_type(
    kind: str,
    size: Callable[[TableFormats], int],
    read: Callable[..., Any],
    write: Callable[..., bytes],
    form: type[date | time],
    example: str,
) -> BasicType:
    """Make a type of date or time, whose values are of the class `form`. `example` is for errors."""

    def parse(text: str) -> date | time:
        try:
            value = form.fromisoformat(text.strip())
        except ValueError:
            raise InputError(f"{quoted(text)} is not a {kind}", f"write it like {example}") from None
        if getattr(value, "tzinfo", None):
            raise InputError(f"{quoted(text)} has a time zone", "give the meter's local time, without one")
        loses_seconds = kind == "STIME_DATE" and isinstance(value, datetime) and value.second > 0
        has_fraction = isinstance(value, datetime | time) and value.microsecond > 0
        if loses_seconds or has_fraction:
            raise InputError(f"{quoted(text)} is finer than a {kind} can hold", f"write it like {example}")
        return value

    def make_shape(config: TableFormats) -> Scalar:
        return Scalar(kind, size(config), partial(read, config=config), partial(write, config=config), parse)

    return BasicType(0, make_shape)


def _long_size(config: TableFormats) -> int:
    """Return the size of an LTIME_DATE, which is 0 in a meter with no clock."""
    return times.date_time_size(config) if config.time_format else 0


def _interval(config: TableFormats, code: int) -> Shape:
    if code not in _INTERVAL_TYPES:
        raise LayoutError(f"the interval format {code} is not defined")
    return BASIC_TYPES[_INTERVAL_TYPES[code]].make_shape(config)


BASIC_TYPES: dict[str, BasicType] = {
    **{name: BasicType(0, partial(numbers.unsigned, size)) for name, size in UNSIGNED.items()},
    **{f"INT{8 * size}": BasicType(0, partial(numbers.signed, size)) for size in UNSIGNED.values()},
    "FLOAT32": BasicType(0, partial(numbers.floating, 4)),
    "FLOAT64": BasicType(0, partial(numbers.floating, 8)),
    "NI1": BasicType(0, lambda config: numbers.non_integer(config.number_formats[0], config)),
    "NI2": BasicType(0, lambda config: numbers.non_integer(config.number_formats[1], config)),
    "INTERVAL": BasicType(1, _interval),
    "CHAR": BasicType(1, _text),
    "BCD": BasicType(1, _bcd),
    "BINARY": BasicType(1, lambda _, size: binary(size)),
    "SET": BasicType(1, lambda _, size: Set(size)),
    "LTIME_DATE": _time_type(
        "LTIME_DATE",
        _long_size,
        times.decode_date_time,
        times.encode_date_time,
        datetime,
        "2027-01-04T22:30:15",
    ),
    "STIME_DATE": _time_type(
        "STIME_DATE", times.short_size, times.decode_short, times.encode_short, datetime, "2027-01-04T22:30"
    ),
    "TIME": _time_type("TIME", times.time_size, times.decode_time, times.encode_time, time, "22:30:00"),
    "DATE": _time_type("DATE", lambda _: 2, times.decode_date, times.encode_date, date, "2027-01-04"),
}
