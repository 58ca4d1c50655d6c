"""A meter's flags, and the state of its relays."""

from emcm.client.meter_config import MeterConfig, at_least
from emcm.client.polled_tables import PolledTables
from emcm.protocols.c1219 import config as ids
from emcm.protocols.pb import metering_pb2 as pb

_STATUS_HEAD = 4


def control_points(survey: MeterConfig) -> int:
    if ids.CONTROL_STATUS not in survey.config.tables:
        return 0
    return int(survey.layouts.value(ids.CONTROL_LIMITS, "NBR_OF_CONTROL_POINTS"))


def relay_count(survey: MeterConfig) -> int:
    points, known = control_points(survey), survey.dialect.relays
    return points if known is None else min(points, known)


def _status_tables(survey: MeterConfig) -> tuple[int, ...]:
    wanted = [ids.STATUS, *(each.table for each in survey.dialect.flags)]
    wanted += [ids.CONTROL_STATUS] if relay_count(survey) else []
    return tuple(table for table in dict.fromkeys(wanted) if table in survey.config.tables)


async def read_status(tables: PolledTables, survey: MeterConfig) -> dict[int, bytes]:
    return await tables.read_each(survey.derived(_status_tables))


def to_flags(
    survey: MeterConfig, status: dict[int, bytes], closed_level: int, points: int | None = None
) -> pb.Flags:
    """With as many of ST112's control points as are relays, unless `points` says otherwise."""
    flags = pb.Flags(meterType=survey.dialect.name)
    if (data := status.get(ids.STATUS)) is not None:
        size = survey.layouts.value(ids.GENERAL_CONFIG, "DIM_MFG_STATUS_USED")
        flags.standard = int.from_bytes(at_least(ids.STATUS, data, _STATUS_HEAD)[1:3], survey.config.order)
        flags.manufacturer = data[_STATUS_HEAD : _STATUS_HEAD + size].rstrip(b"\0")
    for table, offset, size, first_bit, mask in survey.dialect.flags:
        flags.extra |= (
            int.from_bytes(status.get(table, b"")[offset : offset + size], "little") & mask
        ) << first_bit
    if (data := status.get(ids.CONTROL_STATUS)) is not None:
        for entry in survey.decode(ids.CONTROL_STATUS, data)["STATUS_ENTRIES"][
            : points or relay_count(survey)
        ]:
            flags.relays.add(
                requested=entry["REQUESTED_LEVEL"],
                output=entry["OUTPUT_LEVEL"],
                sensed=entry.get("SENSED_LEVEL"),
                open=entry.get("SENSED_LEVEL", entry["OUTPUT_LEVEL"]) != closed_level,
                armed=bool(entry["STATUS"]["WAITING_TO_BE_TURNED_ON_FLAG"]),
            )
    return flags
