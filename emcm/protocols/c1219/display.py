"""Decoded tables for people and for JSON."""

from collections.abc import Iterator
from datetime import date, time
from decimal import Decimal
from typing import Any, NamedTuple

from emcm.formats.values import printable
from emcm.protocols.c1219.paths import FieldLocation
from emcm.protocols.c1219.shapes import FILLER, Array, BitField, Record


class FieldRow(NamedTuple):
    """One value of a table, and where it is."""

    place: FieldLocation
    value: Any

    @property
    def text(self) -> str:
        """The value with its label, in a form that is safe on a terminal."""
        value = self.value
        labels = self.place.labels
        if isinstance(value, list):
            return ", ".join(_labelled(member, labels.get(member)) for member in value) or "none"
        if isinstance(value, str):
            return f'"{printable(value)}"'.replace("\n", "\\n")
        if isinstance(value, bytes):
            return value.hex(" ")
        label = labels.get(value) if isinstance(value, int) else None
        return _labelled(plain(value), label)


def rows(place: FieldLocation, data: bytes, start: int = 0) -> Iterator[FieldRow]:
    """Yield each single value under `place` that lies wholly in `data`, which begins at offset `start`."""
    end = start + len(data)
    if place.offset >= end or place.offset + place.size <= start or not place.size:
        return
    if isinstance(place.shape, Record | Array):
        for part in place.parts():
            yield from rows(part, data, start)
    elif start <= place.offset and place.offset + place.size <= end:
        value = place.decode(data, start)
        if place.bit or not isinstance(place.shape, BitField):
            yield FieldRow(place, value)
            return
        yield from (FieldRow(part, value[part.bit.name]) for part in place.parts() if part.bit)
        if FILLER in value:
            filler = FieldLocation(f"{place.path}.{FILLER}", place.shape, place.offset, place.index)
            yield FieldRow(filler, value[FILLER])


def plain(value: Any) -> Any:
    """Convert a decoded value for JSON: bytes to hex, and times to ISO 8601."""
    if isinstance(value, dict):
        return {name: plain(inner) for name, inner in value.items()}
    if isinstance(value, list):
        return [plain(inner) for inner in value]
    if isinstance(value, bytes):
        return value.hex()
    if isinstance(value, Decimal):
        return int(value) if value == value.to_integral_value() else float(value)
    return value.isoformat() if isinstance(value, date | time) else value


def _labelled(value: Any, label: str | None) -> str:
    return f"{value} ({printable(label)})" if label else str(value)
