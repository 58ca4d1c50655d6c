"""Integers in each INT_FORMAT, and non-integers in each NI_FORMAT."""

import math
import re
import struct
from decimal import Decimal
from fractions import Fraction
from functools import partial
from typing import Any

from emcm.formats.values import parse_int, quoted
from emcm.kernel.errors import InputError
from emcm.protocols.c1219.config import LayoutError, TableFormats
from emcm.protocols.c1219.shapes import Scalar

_ONES_COMPLEMENT, _SIGN_AND_MAGNITUDE = 1, 2
_FLOATS = {0: 8, 1: 4}
_TEXTS = {2: 12, 3: 6, 13: 21}
_FIXED_POINT = 4
_BCDS = {5: 6, 6: 4, 12: 8}
_INTEGERS = {7: 3, 8: 4, 9: 5, 10: 6, 11: 8}
_NUMBER = re.compile(r" *[-+]?([0-9]+(\.[0-9]*)?|\.[0-9]+)([eE^][-+]?[0-9]{1,3})? *")
_FROM_NIBBLES, _TO_NIBBLES = str.maketrans("abd", "- ."), str.maketrans("-.", "ad")


def unsigned(size: int, config: TableFormats) -> Scalar:
    order = config.order
    return Scalar(
        f"UINT{8 * size}",
        size,
        partial(int.from_bytes, byteorder=order),
        lambda value: int.to_bytes(value, size, order),
        partial(parse_int, high=(1 << 8 * size) - 1),
    )


def signed(size: int, config: TableFormats) -> Scalar:
    order, form, sign = config.order, config.integer_format, 1 << 8 * size - 1
    if form > _SIGN_AND_MAGNITUDE:
        raise LayoutError(f"ST0's INT_FORMAT {form} is not defined")
    lowest = 1 - sign if form else -sign

    def read(data: bytes) -> int:
        word = int.from_bytes(data, order)
        if word < sign:
            return word
        return sign - word if form == _SIGN_AND_MAGNITUDE else word - 2 * sign + (form == _ONES_COMPLEMENT)

    def write(value: int) -> bytes:
        if not lowest <= value < sign:
            raise OverflowError
        if value < 0:
            value = sign - value if form == _SIGN_AND_MAGNITUDE else value + 2 * sign - form
        return int.to_bytes(value, size, order)

    return Scalar(f"INT{8 * size}", size, read, write, partial(parse_int, low=lowest, high=sign - 1))


def floating(size: int, config: TableFormats) -> Scalar:
    form = struct.Struct(("<" if config.order == "little" else ">") + ("f" if size == 4 else "d"))

    def read(data: bytes) -> float:
        value: float = form.unpack(data)[0]
        # JSON has no word for these, and a NaN would differ from itself.
        if value - value:
            raise ValueError
        return value

    def write(value: Any) -> bytes:
        # A decimal that is too large would silently become infinity.
        if isinstance(value, Decimal) and math.isinf(value):
            raise OverflowError
        return form.pack(float(value))

    return Scalar(f"FLOAT{8 * size}", size, read, write, _parse_decimal)


def non_integer(code: int, config: TableFormats) -> Scalar:
    if code in _INTEGERS:
        return signed(_INTEGERS[code], config)
    if code in _FLOATS:
        return floating(_FLOATS[code], config)
    if code in _TEXTS:
        return _as_text(_TEXTS[code])
    if code in _BCDS:
        return _as_bcd(_BCDS[code])
    if code == _FIXED_POINT:
        return _fixed_point(signed(4, config))
    raise LayoutError(f"ST0's NI_FORMAT {code} is not defined")


def rollover(code: int) -> int:
    """Where a register in this NI_FORMAT starts again from 0. Every whole number below it is exact."""
    if code in _INTEGERS:
        return 1 << 8 * _INTEGERS[code] - 1
    if code in _FLOATS:
        return 1 << (53 if _FLOATS[code] == 8 else 24)
    return int(10 ** (_TEXTS[code] if code in _TEXTS else 2 * _BCDS[code] if code in _BCDS else 5))


def _fixed_point(whole: Scalar) -> Scalar:
    def write(value: Any) -> bytes:
        units = Fraction(_digits(value)) * 10_000
        if units.denominator != 1:
            raise ValueError
        return whole.write(units.numerator)

    return Scalar(
        "INT32 in 0.0001s", 4, lambda data: Decimal(whole.read(data)).scaleb(-4), write, _parse_decimal
    )


def _as_text(size: int) -> Scalar:
    return Scalar(
        f"a number of {size} characters",
        size,
        lambda data: _decimal(data.decode("ascii")),
        lambda value: _digits(value).rjust(size).encode(),
        _parse_decimal,
        blank=b"0",
    )


def _as_bcd(size: int) -> Scalar:
    def read(data: bytes) -> Decimal:
        if "e" in data.hex():
            raise ValueError
        return _decimal(data.hex().translate(_FROM_NIBBLES))

    def write(value: Any) -> bytes:
        return bytes.fromhex(_digits(value).zfill(2 * size).translate(_TO_NIBBLES))

    return Scalar(f"a number of {2 * size} BCD digits", size, read, write, _parse_decimal)


def _decimal(text: str) -> Decimal:
    if not _NUMBER.fullmatch(text):
        raise ValueError
    return Decimal(text.replace("^", "e"))


def _digits(value: Any) -> str:
    return f"{_decimal(str(value)):f}"


def _parse_decimal(text: str) -> Decimal:
    try:
        return _decimal(text)
    except ValueError:
        raise InputError(f"{quoted(text)} is not a number", "write it like 42 or -1.5") from None
