"""Registers as an endpoint reports them, from ST23 or ST26, and the procedure that resets demand.

An *image* is the bytes of ST23, or of a copy of it. Registers are picked by their indices in
`MeterConfig.registers`, and are sent as raw numbers, which the controller scales.
"""

from collections.abc import Sequence
from typing import NamedTuple

from emcm.client import procedures
from emcm.client.errors import MeterError
from emcm.client.meter_config import MeterConfig, at_least
from emcm.client.meter_time import MeterClock
from emcm.client.polled_tables import PolledTables, TableParts
from emcm.kernel.errors import InputError
from emcm.protocols.c1219 import config as ids
from emcm.protocols.c1219.shapes import Array, Record
from emcm.protocols.metering import pack
from emcm.protocols.pb import metering_pb2 as pb
from emcm.protocols.quantities import PEAKS, Role

# SP9, and its parameter for a demand reset and nothing else.
REMOTE_RESET = 9
_DEMAND_RESET = b"\1"
# The bytes of ST26 that come before its entries.
_LIST_HEAD_SIZE = 6


class SelfRead(NamedTuple):
    """A copy of the registers that the meter took by itself."""

    # When it was taken, by the meter's clock. It is not a datetime if the meter gives no usable time.
    stamp: object
    image: bytes


def require_registers(meter: MeterConfig) -> None:
    """Raise InputError if the meter has no registers that can be read."""
    if not meter.registers:
        raise InputError(meter.problems[0] if meter.problems else "this meter has no registers")


def has_demand(meter: MeterConfig) -> bool:
    return any(each.role in PEAKS for each in meter.report.registers)


def require_demand(meter: MeterConfig) -> None:
    """Raise InputError unless the meter measures demand, and has the procedure to reset it."""
    if not has_demand(meter):
        raise InputError("this meter measures no demand")
    if REMOTE_RESET not in meter.config.procedures:
        raise InputError("this meter has no SP9 to reset demand with")


def register_indices(meter: MeterConfig, *, summations: bool) -> list[int]:
    """Return the indices of the registers that are summations, or else of all the others."""
    return [n for n, each in enumerate(meter.report.registers) if (each.role == Role.SUMMATION) == summations]


async def read_image(tables: PolledTables, meter: MeterConfig) -> bytes:
    return at_least(ids.REGISTERS, await tables.read(ids.REGISTERS), meter.layouts.shape(ids.REGISTERS).size)


async def read_self_read(tables: PolledTables, meter: MeterConfig) -> SelfRead | None:
    """Read the newest self read in ST26. Return None if the meter has none."""
    if ids.SELF_READS not in meter.config.tables:
        return None
    members = meter.layouts.shape(ids.SELF_READS).members
    _, _, offset, entries = members["SELF_READS_ENTRIES"]
    assert isinstance(entries, Array)
    self_reads = TableParts(tables, meter.config, ids.SELF_READS)
    head = await self_reads.read(0, _LIST_HEAD_SIZE)
    valid_entries = head[members["NBR_VALID_ENTRIES"].offset]
    newest = head[members["LAST_ENTRY_ELEMENT"].offset]
    entry = entries.item
    if not valid_entries or newest >= entries.count or not isinstance(entry, Record):
        return None
    data = await self_reads.read(offset + newest * entry.size, entry.size)
    info = entry.members["REGISTER_INFO"]
    stamp = info.shape.decode(data, info.offset).get("END_DATE_TIME")
    return SelfRead(stamp, data[entry.members["REGISTER_DATA"].offset :])


def reset_count(meter: MeterConfig, image: bytes) -> int | None:
    """Return the meter's count of demand resets, or None if it keeps none."""
    return image[0] if "NBR_DEMAND_RESETS" in meter.layouts.shape(ids.REGISTERS).members else None


def has_peak_times(meter: MeterConfig, picked: Sequence[int]) -> bool:
    """Return whether `fill_report` needs the meter's clock for these registers."""
    return meter.has_clock and any(meter.registers[index].time for index in picked)


def fill_report(
    report: pb.BillingReport,
    meter: MeterConfig,
    image: bytes,
    picked: Sequence[int],
    clock: MeterClock | None,
    *,
    tiers: bool = True,
) -> None:
    """Add the `picked` registers to a report: the total's block, and with `tiers` each tier's too.

    With a `clock`, each peak is given its age. That is counted from `report.time`, which must be set already.
    """
    _, _, start, total = meter.layouts.shape(ids.REGISTERS).members["TOT_DATA_BLOCK"]
    registers = [meter.registers[index] for index in picked]
    peak_times = [meter.registers[n].time for n in picked if meter.report.registers[n].role in PEAKS]
    if len(picked) < len(meter.registers):
        report.picked.extend(picked)
    tier_count = meter.report.tiers if tiers else 0
    # The tiers' blocks follow the total's, and have its layout.
    for number in range(1 + tier_count):
        at = start + number * total.size
        digits, exponents = pack([shape.decode(image, at + offset) for offset, shape, _ in registers])
        block = report.blocks.add(tier=number - 1 if number else None, digits=digits, exponents=exponents)
        if clock is None:
            continue
        for place in peak_times:
            time_s = 0
            if place is not None:
                time_offset, time_shape = place
                time_s = clock.network_time(time_shape.decode(image, at + time_offset))
            # An age is sent as 1 more than it is, so that 0 can mean that it is not known.
            block.peakAges.append(1 + max(0, report.time - time_s) if time_s else 0)


async def reset_demand(tables: PolledTables, meter: MeterConfig, count_before: int | None) -> int:
    """Reset demand, and return the procedure's result code, which is 0 if it was done.

    `count_before` is from `reset_count`. Where the meter counts its resets, the count decides whether one was
    made, whatever ST8 says. Raises MeterError if ST8 reports one that the count does not show.
    """
    result = (await procedures.call(tables, REMOTE_RESET, _DEMAND_RESET)).result
    if count_before is None:
        return result
    if reset_count(meter, await read_image(tables, meter)) != count_before:
        return 0
    if not result:
        raise MeterError("the meter reported a demand reset, but its count of them has not changed")
    return result
