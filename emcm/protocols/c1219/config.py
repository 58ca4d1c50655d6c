"""ST0, which says how a meter's other tables are laid out."""

from collections.abc import Iterable
from dataclasses import dataclass
from functools import lru_cache
from typing import Literal

from emcm.protocols.c1219.ids import MANUFACTURER, MAX_NUMBER

ByteOrder = Literal["little", "big"]

GENERAL_CONFIG = 0
MANUFACTURER_ID = 1
STATUS = 3
DEVICE_ID = 5
PROCEDURE = 7
PROCEDURE_RESPONSE = 8
TIME_LIMITS = 50
TIME_IN_USE = 51
CLOCK = 52
TIME_OFFSET = 53

_HEAD_SIZE = 19


class LayoutError(Exception):
    """A table's bytes do not fit its layout."""


@dataclass(frozen=True, slots=True)
class Config:
    order: ByteOrder
    time_format: int
    bcd_ids: bool
    integer_format: int
    status_size: int
    size: int


@lru_cache(maxsize=64)
def parse_config(table: bytes) -> Config:
    if len(table) < _HEAD_SIZE:
        raise LayoutError(f"ST0 has {len(table)} bytes, fewer than the {_HEAD_SIZE} of its fixed part")
    return Config(
        order="big" if table[0] & 1 else "little",
        time_format=table[1] & 7,
        bcd_ids=bool(table[1] & 0x20),
        integer_format=table[1] >> 6,
        status_size=table[17],
        size=_HEAD_SIZE + 2 * (table[13] + table[14]) + table[15] + table[16],
    )


def build_config(
    *,
    order: ByteOrder,
    time_format: int,
    manufacturer: bytes,
    status_size: int,
    tables: Iterable[int],
    writable: Iterable[int],
    procedures: Iterable[int],
) -> bytes:
    """The ST0 of an electricity meter with ASCII text, offset access and 32-bit integer values."""
    used, written, run = _sets(tables), _sets(writable), _sets(procedures)
    sizes = [max(1, (members.bit_length() + 7) // 8) for members in (*used, *run)]
    formats = ((order == "big") | 1 << 1, time_format | 1 << 3, 8 | 8 << 4)
    head = bytes((*formats, *manufacturer, 2, 0, 32, 32, 1, 0, *sizes, status_size, 0))
    sets = zip((*used, *run, *written), (*sizes, *sizes[:2]), strict=True)
    return head + b"".join(members.to_bytes(size, "little") for members, size in sets)


def _sets(ids: Iterable[int]) -> tuple[int, int]:
    """The standard and the manufacturer ids, each as the bits of a number."""
    bits = sum(1 << id_ for id_ in set(ids))
    return bits & (1 << MAX_NUMBER + 1) - 1, bits >> MANUFACTURER
