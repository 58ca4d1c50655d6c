"""Integers in each INT_FORMAT, and non-integers in each NI_FORMAT. Each function makes a `Scalar` shape."""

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

# The codes of INT_FORMAT.
_TWOS_COMPLEMENT = 0
_ONES_COMPLEMENT = 1
_SIGN_AND_MAGNITUDE = 2

# The codes of NI_FORMAT, each with its size in bytes.
_FLOATS = {0: 8, 1: 4}
_TEXTS = {2: 12, 3: 6, 13: 21}
_BCDS = {5: 6, 6: 4, 12: 8}
_INTEGERS = {7: 3, 8: 4, 9: 5, 10: 6, 11: 8}
# This code is an INT32 with four decimal places, which leaves five whole digits.
_FIXED_POINT = 4
_FIXED_POINT_ROLLOVER = 100_000

_NUMBER = re.compile(r" *[-+]?([0-9]+(\.[0-9]*)?|\.[0-9]+)([eE^][-+]?[0-9]{1,3})? *")
# In BCD, the nibble A is a minus sign, B a blank and D the decimal point.
_FROM_NIBBLES = str.maketrans("abd", "- .")
_TO_NIBBLES = str.maketrans("-.", "ad")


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
    """Make a signed integer in the meter's INT_FORMAT. Raises LayoutError if that is not defined."""
    order = config.order
    form = config.integer_format
    if form > _SIGN_AND_MAGNITUDE:
        raise LayoutError(f"ST0's INT_FORMAT {form} is not defined")
    sign_bit = 1 << (8 * size - 1)
    lowest = -sign_bit if form == _TWOS_COMPLEMENT else 1 - sign_bit
    # In either complement, a negative number is stored with this added.
    modulus = 2 * sign_bit - 1 if form == _ONES_COMPLEMENT else 2 * sign_bit

    def read(data: bytes) -> int:
        word = int.from_bytes(data, order)
        if word < sign_bit:
            return word
        return sign_bit - word if form == _SIGN_AND_MAGNITUDE else word - modulus

    def write(value: int) -> bytes:
        if not lowest <= value < sign_bit:
            raise OverflowError
        if value < 0:
            value = sign_bit - value if form == _SIGN_AND_MAGNITUDE else value + modulus
        return int.to_bytes(value, size, order)

    return Scalar(f"INT{8 * size}", size, read, write, partial(parse_int, low=lowest, high=sign_bit - 1))


def floating(size: int, config: TableFormats) -> Scalar:
    """Make an IEEE float of 4 or 8 bytes. An infinity or a NaN decodes as its bytes."""
    order = "<" if config.order == "little" else ">"
    form = struct.Struct(order + ("f" if size == 4 else "d"))

    def read(data: bytes) -> float:
        value: float = form.unpack(data)[0]
        # JSON has no word for these, and a NaN would differ from itself.
        if not math.isfinite(value):
            raise ValueError
        return value

    def write(value: Any) -> bytes:
        # A decimal that is too large would silently become infinity.
        if isinstance(value, Decimal) and math.isinf(value):
            raise OverflowError
        return form.pack(float(value))

    return Scalar(f"FLOAT{8 * size}", size, read, write, _parse_decimal)


def non_integer(code: int, config: TableFormats) -> Scalar:
    """Make a number in the NI_FORMAT `code`. Raises LayoutError if that is not defined."""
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
    """Return where a register in this NI_FORMAT starts again from 0. Every whole number below it is exact."""
    if code in _INTEGERS:
        return 1 << (8 * _INTEGERS[code] - 1)
    if code in _FLOATS:
        significant_bits = 53 if _FLOATS[code] == 8 else 24
        return 1 << significant_bits
    if code in _TEXTS:
        return int(10 ** _TEXTS[code])
    if code in _BCDS:
        return int(10 ** (2 * _BCDS[code]))
    return _FIXED_POINT_ROLLOVER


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
        # The nibble E would pass for an exponent.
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
    """Write a number out in full, with no exponent."""
    return f"{_decimal(str(value)):f}"


def _parse_decimal(text: str) -> Decimal:
    try:
        return _decimal(text)
    except ValueError:
        raise InputError(f"{quoted(text)} is not a number", "write it like 42 or -1.5") from None
