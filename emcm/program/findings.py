"""What a read that failed its check has found, beside what it expected: as a field's values, or as bytes."""

from itertools import zip_longest
from typing import NamedTuple
from zlib import crc32

from emcm.formats.values import format_bytes
from emcm.program.field_values import KnownField
from emcm.program.steps import ReadStep
from emcm.program.validation import Validation
from emcm.protocols.c1219.display import FieldRow, rows
from emcm.protocols.c1219.paths import FieldLocation

# Data of up to this many bytes is shown whole. Of longer data, we show a few from the first difference on.
_MOST_BYTES_SHOWN = 32
_BYTES_FROM_DIFFERENCE = 8
_LONGEST_VALUE_SHOWN = 3 * _MOST_BYTES_SHOWN  # characters


class Finding(NamedTuple):
    """The parts of a `Failure` that compare two values."""

    found: str
    expected: str
    field: str = ""
    first_difference: int | None = None


def compare_bytes(step: ReadStep, validation: Validation, data: bytes) -> Finding:
    """Show the bytes that failed a check, in the way that the check looked at them."""
    expected = validation.exact
    if not data:
        return Finding("no bytes", str(validation))
    if expected is None:
        return Finding(_describe_number(data, validation), str(validation))
    is_short = max(len(data), len(expected)) <= _MOST_BYTES_SHOWN
    if data == expected:
        return Finding(format_bytes(data) if is_short else "those very bytes", str(validation))
    if validation.negated:
        return Finding(format_bytes(data), str(validation))
    differing = [at for at, (ours, theirs) in enumerate(zip_longest(expected, data)) if ours != theirs]
    at = differing[0]
    offset = (step.offset or 0) + at
    if is_short:
        # The offset of the first byte is the operation's own, and is not repeated.
        return Finding(format_bytes(data), str(validation), "", offset if at else None)
    found = _describe_from(at, data)
    has_unshown_difference = at < len(data) and differing[-1] >= at + _BYTES_FROM_DIFFERENCE
    if has_unshown_difference:
        found += f" ({len(differing):,} bytes differ, {_checksum(data)})"
    return Finding(found, _describe_from(at, expected), "", offset)


def compare_field(
    field: KnownField, step: ReadStep, validation: Validation, data: bytes, whole: bytes | None
) -> Finding:
    """Show a named field's values. `data` is what the failed read found, and `whole` all of the field."""
    place = field.place
    as_bytes = compare_bytes(step, validation, data)._replace(field=place.path)
    if len(data) != step.length:
        return as_bytes
    negation = "not " if validation.negated else ""
    if place.bit and validation.bits is not None:
        expected = negation + _describe_value(place, field.data)
        if whole is not None:
            return Finding(_describe_value(place, whole), expected, place.path)
        # The program stopped at the first of the bytes that hold these bits.
        mask = validation.bits.mask
        bits = f"0x{data[0] & mask:02x} under mask 0x{mask:02x} at offset {step.offset}"
        return Finding(f"another value, with {bits}", expected, place.path)
    if validation.exact is None:
        is_number = validation.bits is None and isinstance(place.decode(data, place.offset), int)
        return Finding(_describe_value(place, data), str(validation), place.path) if is_number else as_bytes
    if validation.negated:
        values = list(rows(place, data, place.offset))
        if len(values) != 1 or data != validation.exact:
            return as_bytes
        return Finding(values[0].text, negation + values[0].text, place.path)
    return _first_differing_value(place, data, validation.exact) or as_bytes


def _first_differing_value(place: FieldLocation, data: bytes, expected: bytes) -> Finding | None:
    """Compare a field, or each value in a record or an array.

    Returns None if the values read alike, or are too long for a reader to see where they differ.
    """
    found_rows = {row.place.path: row.text for row in rows(place, data, place.offset)}
    differing = [
        Finding(found_rows[row.place.path], row.text, row.place.path)
        for row in rows(place, expected, place.offset)
        if found_rows.get(row.place.path, row.text) != row.text
    ]
    if not differing:
        return None
    first = differing[0]
    if max(len(first.found), len(first.expected)) > _LONGEST_VALUE_SHOWN:
        return None
    if len(differing) == 1:
        return first
    return first._replace(found=f"{first.found} ({len(differing):,} values differ, {_checksum(data)})")


def _describe_value(place: FieldLocation, data: bytes) -> str:
    return FieldRow(place, place.decode(data, place.offset)).text


def _describe_number(data: bytes, validation: Validation) -> str:
    if not validation.numeric:
        return f"0x{data[0]:02x}"
    if len(data) == 1:
        return str(data[0])
    # The response does not say the meter's byte order.
    return f"the bytes {data[:_MOST_BYTES_SHOWN].hex(' ')}"


def _describe_from(at: int, data: bytes) -> str:
    """Show a few bytes from the index `at` on, with dots for those that are left out."""
    end = at + _BYTES_FROM_DIFFERENCE
    if at >= len(data):
        return "no more bytes"
    before = "... " if at else ""
    after = " ..." if end < len(data) else ""
    return before + data[at:end].hex(" ") + after


def _checksum(data: bytes) -> str:
    """Return what tells two findings apart, where they differ only in what is not shown."""
    return f"CRC-32 {crc32(data):08x}"
