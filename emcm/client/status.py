"""A meter's status flags and the state of its relays, as an endpoint reports them."""

from collections.abc import Awaitable

from emcm.client.meter_config import MeterConfig, at_least
from emcm.client.polled_tables import PolledTables
from emcm.protocols.c1219 import config as ids
from emcm.protocols.pb import metering_pb2 as pb

# ST3 has a byte of modes and three of standard flags, and then the manufacturer's flags.
_STATUS_HEAD = 4


def control_points(meter: MeterConfig) -> int:
    """Return how many outputs ST112 lists. They need not all be relays."""
    if ids.CONTROL_STATUS not in meter.config.tables:
        return 0
    return int(meter.layouts.value(ids.CONTROL_LIMITS, "NBR_OF_CONTROL_POINTS"))


def relay_count(meter: MeterConfig) -> int:
    """Return how many of the control points, from the first on, are relays."""
    points = control_points(meter)
    known = meter.dialect.relays
    return points if known is None else min(points, known)


def _status_tables(meter: MeterConfig) -> tuple[int, ...]:
    wanted = [ids.STATUS, *(each.table for each in meter.dialect.flags)]
    if relay_count(meter):
        wanted.append(ids.CONTROL_STATUS)
    return tuple(table for table in dict.fromkeys(wanted) if table in meter.config.tables)


def read_status(
    tables: PolledTables, meter: MeterConfig, likely: tuple[bytes, ...] = ()
) -> Awaitable[dict[int, bytes]]:
    """Read the tables that hold the flags and the relays' states, for `to_flags`.

    `likely` is their bytes at an earlier read, if those are known.
    """
    return tables.read_each(meter.derived(_status_tables), likely)


def to_flags(
    meter: MeterConfig, status: dict[int, bytes], closed_level: int, points: int | None = None
) -> pb.Flags:
    """Decode what `read_status` read. A relay is open unless its level is `closed_level`.

    The result has the first `points` of ST112's control points, or by default those that are relays.
    """
    flags = pb.Flags(meterType=meter.dialect.name)
    if (data := status.get(ids.STATUS)) is not None:
        size = meter.layouts.value(ids.GENERAL_CONFIG, "DIM_MFG_STATUS_USED")
        flags.standard = int.from_bytes(at_least(ids.STATUS, data, _STATUS_HEAD)[1:3], meter.config.order)
        flags.manufacturer = data[_STATUS_HEAD : _STATUS_HEAD + size].rstrip(b"\0")
    for table, offset, size, first_bit, mask in meter.dialect.flags:
        bits = int.from_bytes(status.get(table, b"")[offset : offset + size], "little")
        flags.extra |= (bits & mask) << first_bit
    if (data := status.get(ids.CONTROL_STATUS)) is not None:
        entries = meter.decode(ids.CONTROL_STATUS, data)["STATUS_ENTRIES"]
        for entry in entries[: points or relay_count(meter)]:
            flags.relays.add(
                requested=entry["REQUESTED_LEVEL"],
                output=entry["OUTPUT_LEVEL"],
                sensed=entry.get("SENSED_LEVEL"),
                open=entry.get("SENSED_LEVEL", entry["OUTPUT_LEVEL"]) != closed_level,
                armed=bool(entry["STATUS"]["WAITING_TO_BE_TURNED_ON_FLAG"]),
            )
    return flags
