"""Registers from ST23 or ST26, and the procedure that resets demand."""

from collections.abc import Sequence

from emcm.client import procedures
from emcm.client.errors import MeterError
from emcm.client.meter_clock import MeterClock
from emcm.client.meter_config import MeterConfig, at_least
from emcm.client.polled_tables import PolledTables
from emcm.kernel.errors import InputError
from emcm.protocols.c1219 import config as ids
from emcm.protocols.c1219.shapes import Array, Record
from emcm.protocols.metering import pack
from emcm.protocols.pb import metering_pb2 as pb
from emcm.protocols.quantities import PEAKS, Role

REMOTE_RESET = 9
_DEMAND_RESET = b"\1"
_LIST_HEAD = 6


def require_registers(survey: MeterConfig) -> None:
    if not survey.registers:
        raise InputError(survey.problems[0] if survey.problems else "this meter has no registers")


def has_demand(survey: MeterConfig) -> bool:
    return any(each.role in PEAKS for each in survey.report.registers)


def require_demand(survey: MeterConfig) -> None:
    if not has_demand(survey):
        raise InputError("this meter measures no demand")
    if REMOTE_RESET not in survey.config.procedures:
        raise InputError("this meter has no SP9 to reset demand with")


def with_roles(survey: MeterConfig, *, summations: bool) -> list[int]:
    return [
        n for n, each in enumerate(survey.report.registers) if (each.role == Role.SUMMATION) == summations
    ]


async def read_image(tables: PolledTables, survey: MeterConfig) -> bytes:
    return at_least(ids.REGISTERS, await tables.read(ids.REGISTERS), survey.layouts.shape(ids.REGISTERS).size)


async def read_self_read(tables: PolledTables, survey: MeterConfig) -> tuple[object, bytes] | None:
    """The newest self read: its stamp, and its image of ST23."""
    if ids.SELF_READS not in survey.config.tables:
        return None
    members = survey.layouts.shape(ids.SELF_READS).members
    _, _, offset, entries = members["SELF_READS_ENTRIES"]
    assert isinstance(entries, Array)
    head = await tables.read_part(survey.config, ids.SELF_READS, 0, _LIST_HEAD)
    valid, last = (head[members[name].offset] for name in ("NBR_VALID_ENTRIES", "LAST_ENTRY_ELEMENT"))
    if not valid or last >= entries.count or not isinstance(entry := entries.item, Record):
        return None
    data = await tables.read_part(survey.config, ids.SELF_READS, offset + last * entry.size, entry.size)
    info = entry.members["REGISTER_INFO"]
    return info.shape.decode(data, info.offset).get("END_DATE_TIME"), data[
        entry.members["REGISTER_DATA"].offset :
    ]


def reset_count(survey: MeterConfig, image: bytes) -> int | None:
    return image[0] if "NBR_DEMAND_RESETS" in survey.layouts.shape(ids.REGISTERS).members else None


def has_peak_times(survey: MeterConfig, picked: Sequence[int]) -> bool:
    return survey.has_clock and any(survey.registers[index].time for index in picked)


def fill_report(
    report: pb.BillingReport,
    survey: MeterConfig,
    image: bytes,
    picked: Sequence[int],
    clock: MeterClock | None,
    *,
    tiers: bool = True,
) -> None:
    """Give a report that has its time the total's block, and each tier's."""
    _, _, start, total = survey.layouts.shape(ids.REGISTERS).members["TOT_DATA_BLOCK"]
    registers = [survey.registers[index] for index in picked]
    peaks = [survey.registers[n].time for n in picked if survey.report.registers[n].role in PEAKS]
    if len(picked) < len(survey.registers):
        report.picked.extend(picked)
    for number in range(1 + survey.report.tiers * tiers):
        at = start + number * total.size
        digits, exponents = pack([shape.decode(image, at + offset) for offset, shape, _ in registers])
        block = report.blocks.add(tier=number - 1 if number else None, digits=digits, exponents=exponents)
        for place in peaks if clock is not None else ():
            time_s = clock.network_time(place[1].decode(image, at + place[0])) if clock and place else 0
            block.peakAges.append(1 + max(0, report.time - time_s) if time_s else 0)


async def reset_demand(tables: PolledTables, survey: MeterConfig, count_before: int | None) -> int:
    """ST8's result. Where the meter counts its resets, it is the count that says whether one was made."""
    result = (await procedures.call(tables, REMOTE_RESET, _DEMAND_RESET)).result
    if count_before is None:
        return result
    if reset_count(survey, await read_image(tables, survey)) != count_before:
        return 0
    if not result:
        raise MeterError("the meter reported a demand reset, but its count of them has not changed")
    return result
