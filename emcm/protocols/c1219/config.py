"""The formats that ST0 sets for a meter's other tables, and the tables that code refers to."""

from dataclasses import dataclass
from typing import Literal

from emcm.kernel.errors import EmcmError
from emcm.protocols.c1219.ids import table_name

ByteOrder = Literal["little", "big"]

# Standard tables, by number.
GENERAL_CONFIG = 0
MANUFACTURER_ID = 1
STATUS = 3
DEVICE_ID = 5
PROCEDURE = 7
PROCEDURE_RESPONSE = 8
UNITS = 12
DEMAND_CONTROL = 13
CONSTANTS = 15
SOURCES = 16
REGISTER_LIMITS = 21
REGISTER_SELECTION = 22
REGISTERS = 23
PREVIOUS_SEASON = 24
PREVIOUS_DEMAND_RESET = 25
SELF_READS = 26
PRESENT_SELECTION = 27
PRESENT_VALUES = 28
TIME_LIMITS = 50
TIME_IN_USE = 51
CLOCK = 52
TIME_OFFSET = 53
CALENDAR = 54
CLOCK_STATE = 55
PROFILE_LIMITS = 61
PROFILE_CONTROL = 62
PROFILE_STATUS = 63
PROFILE_DATA = (64, 65, 66, 67)
HISTORY_LOG = 74
EVENT_LOG = 76
CONTROL_LIMITS = 111
CONTROL_STATUS = 112
# They hold passwords and keys, so they are never copied or stored.
SECURITY_TABLES = range(40, 47)

# The bits of DATA_ACCESS_METHOD.
BY_OFFSET = 1
BY_INDEX = 2

_MOST_BYTES_SHOWN = 256


class LayoutError(EmcmError):
    """Bytes or values do not fit a layout."""


class MisfitError(LayoutError):
    """A table that can only be shown as its bytes, `data`."""

    def __init__(self, cause: str, data: bytes) -> None:
        more = f" ... ({len(data):,} bytes)" if len(data) > _MOST_BYTES_SHOWN else ""
        super().__init__(cause, f"it holds {data[:_MOST_BYTES_SHOWN].hex(' ') or 'nothing'}{more}")
        self.data = data

    @classmethod
    def of(cls, table: int, error: LayoutError, data: bytes) -> "MisfitError":
        """Make the error for a table whose layout could not be worked out."""
        return cls(f"{table_name(table)} can't be decoded: {error.cause}", data)


@dataclass(frozen=True, slots=True)
class TableFormats:
    """What ST0 says of a meter: how its values are written, and which tables and procedures it has."""

    order: ByteOrder = "little"
    time_format: int = 2  # TM_FORMAT, as in times.py
    integer_format: int = 0  # INT_FORMAT, as in numbers.py
    char_format: int = 1
    number_formats: tuple[int, int] = (8, 8)  # NI_FORMAT1 and NI_FORMAT2, as in numbers.py
    access: int = BY_OFFSET | BY_INDEX
    tables: frozenset[int] = frozenset()
    writable: frozenset[int] = frozenset()
    procedures: frozenset[int] = frozenset()
