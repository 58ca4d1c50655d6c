"""An emulated meter's registers: their peaks, ST23, and the self reads, resets and seasons that copy them.

In a meter with no `MetrologyState`, such as a clone, ST23 stands still but for what a procedure does to it.
"""

from collections.abc import Callable, Sequence
from contextlib import suppress
from decimal import Decimal

from emcm.kernel.errors import InputError
from emcm.meter import logs
from emcm.meter.logs import LogEvent
from emcm.meter.memory import MeterMemory, wall_datetime
from emcm.meter.metrology_state import OUTAGE, MetrologyState, RegisterBlock
from emcm.models.load import Energy, add_energy, subtract_energy
from emcm.models.quantities import Quantity
from emcm.models.setup import MeterSetup, RegisterPlan
from emcm.protocols.c1219 import config as ids
from emcm.protocols.c1219.config import LayoutError
from emcm.protocols.c1219.layouts import Values
from emcm.protocols.c1219.numbers import rollover
from emcm.protocols.c1219.shapes import Record

# Is given the ends of some demand intervals, and returns those that may give one of the blocks a new peak.
PeakFinder = Callable[[range, list[RegisterBlock]], Sequence[int]]


def fit_blocks(state: MetrologyState, plan: RegisterPlan) -> None:
    """Make room for the plan's tiers and demands.

    Any beyond them are kept, though not shown: a program that writes several tables passes through
    plans that it does not mean.
    """
    if not state.blocks:
        state.blocks.append(RegisterBlock(list(state.energy(state.at_s)), [], []))
    while len(state.blocks) <= plan.tiers:
        state.blocks.append(RegisterBlock(list(state.no_energy), [], []))
    for block in state.blocks:
        while len(block.peaks) < len(plan.demands):
            block.peaks.append([])
            block.cumulative.append(0)


def freeze_coincidents(state: MetrologyState, old: MeterSetup, new: MeterSetup) -> None:
    """Store the coincident values in their peaks, if the `new` programming would work out other ones."""
    if (old.demand_window_s, old.registers.coincidents) == (new.demand_window_s, new.registers.coincidents):
        return
    count = len(old.registers.coincidents)
    for block in state.blocks:
        block.encoded = None
        values_by_coincident = [_coincident_values(state, old, block, number) for number in range(count)]
        # Every peak gets them all, as the new programming may tie a coincident to another demand.
        for peaks in block.peaks:
            for rank, peak in enumerate(peaks):
                peak.extend([0] * (state.peak_size + count - len(peak)))
                for number, values in enumerate(values_by_coincident):
                    if rank < len(values):
                        peak[state.peak_size + number] = values[rank]


def count_until(
    state: MetrologyState, setup: MeterSetup, tier: int | None, until_s: int, find_peaks: PeakFinder | None
) -> None:
    """Move the state on to `until_s`, and count the energy and the demands in the totals and in `tier`."""
    totals = state.blocks[0]
    blocks = [totals]
    if tier is not None and tier < setup.registers.tiers:
        blocks.append(state.blocks[tier + 1])

    counted: Sequence[int] = totals.energy
    if setup.registers.demands and not state.stop_causes & OUTAGE:
        step_s = setup.demand_step_s
        ends_s = range(state.at_s + step_s - (state.at_s + state.offset_s) % step_s, until_s + 1, step_s)
        for end_s in ends_s if find_peaks is None else find_peaks(ends_s, blocks):
            start_s = end_s - setup.demand_window_s
            at_start = counted if start_s == state.at_s else state.energy(start_s)
            counted = state.energy(end_s)
            state.at_s = end_s
            _record_demand(state, setup, blocks, subtract_energy(counted, at_start))
    if state.at_s < until_s:
        counted = state.energy(until_s)
        state.at_s = until_s

    passed = subtract_energy(counted, totals.energy)
    for block in blocks:
        block.energy[:] = add_energy(block.energy, passed)


def _record_demand(
    state: MetrologyState, setup: MeterSetup, blocks: list[RegisterBlock], energy: Energy
) -> None:
    """Rank the demand interval that has just ended, in which `energy` passed, among each block's peaks."""
    occurrences = setup.registers.occurrences
    window_s = setup.demand_window_s
    key = state.load.key
    # The sign is 1 for a maximum, and -1 for a minimum. Only a minimum can have a peak of 0.
    for number, (quantity, sign) in enumerate(setup.registers.demands):
        value = quantity.over(energy, window_s, key, state.at_s)
        for block in blocks:
            peaks = block.peaks[number]
            rank = len(peaks)
            while rank and sign * value > sign * peaks[rank - 1][0]:
                rank -= 1
            if rank < occurrences and (value or sign < 0):
                peaks.insert(rank, [value, state.at_s, state.wall_s, *energy])
                del peaks[occurrences:]
                block.encoded = None


def register_value(quantity: Quantity, value: float, number_format: int) -> int:
    """Return a raw value, rolled over to fit a register. A negative one leaves a digit for its sign."""
    raw = quantity.raw(value)
    limit = rollover(number_format)
    return raw % limit if raw >= 0 else -(-raw % (limit // 10))


def encode_registers(meter: MeterMemory) -> bytes:
    """Return ST23. Raises LayoutError if the meter is programmed so that it has no meaning."""
    state = meter.metrology
    setup = meter.setup
    if state is None or ids.REGISTERS not in meter.profile.live:
        return meter.stored(ids.REGISTERS) or b""
    if problem := setup.problems.get(ids.REGISTERS):
        raise problem
    total, *tiers = (
        _block_fields(state, setup, block) for block in state.blocks[: 1 + setup.registers.tiers]
    )
    values = {"NBR_DEMAND_RESETS": state.resets % 256, "TOT_DATA_BLOCK": total, "TIER_DATA_BLOCK": tiers}
    return setup.layouts.encode(ids.REGISTERS, values)


def run_billing_actions(
    meter: MeterMemory,
    wall_s: int,
    user_id: int = 0,
    *,
    self_read: bool = False,
    demand_reset: bool = False,
    season: int | None = None,
) -> None:
    """Do any of a self read, a demand reset and a change of season, and those that ST21 and ST51 add to them.

    Each copy that they make shows the registers from before all of them.
    """
    setup = meter.setup
    if season is not None and season != _current_season(meter):
        _copy_registers_to(meter, ids.PREVIOUS_SEASON, wall_s)
        self_read |= bool(setup.setting(ids.TIME_IN_USE, "SEASON_SELF_READ_FLAG"))
        demand_reset |= bool(setup.setting(ids.TIME_IN_USE, "SEASON_DEMAND_RESET_FLAG"))
    if self_read or (demand_reset and setup.registers.self_read_on_reset):
        with suppress(LayoutError):
            if logs.append(meter, ids.SELF_READS, _snapshot(meter, wall_s)):
                logs.log(meter, LogEvent.SELF_READ, wall_s, user_id)
    if demand_reset or (self_read and setup.registers.reset_on_self_read):
        _copy_registers_to(meter, ids.PREVIOUS_DEMAND_RESET, wall_s)
        _reset_demand(meter)
        logs.log(meter, LogEvent.DEMAND_RESET, wall_s, user_id)
    if season is not None and season != _current_season(meter):
        meter.set_if_there("ST55.SEASON", season)
        if meter.metrology is not None:
            meter.metrology.season = season
        logs.log(meter, LogEvent.SEASON_CHANGE, wall_s, user_id, season)


def _current_season(meter: MeterMemory) -> int:
    if meter.metrology is not None:
        return meter.metrology.season
    try:
        return int(meter.field("ST55.SEASON"))
    except (InputError, LayoutError):
        return 0


def _snapshot(meter: MeterMemory, wall_s: int) -> Values:
    """Return the registers with their time and season, as ST24, ST25 and each self read hold them."""
    info = {"END_DATE_TIME": wall_datetime(wall_s), "SEASON": _current_season(meter)}
    return {"REGISTER_INFO": info, "REGISTER_DATA": encode_registers(meter)}


def _copy_registers_to(meter: MeterMemory, table: int, wall_s: int) -> None:
    if table in meter.profile.tables:
        with suppress(LayoutError):
            meter.keep(table, meter.setup.layouts.encode(table, _snapshot(meter, wall_s)))


def _reset_demand(meter: MeterMemory) -> None:
    """Add each highest peak to its cumulative demand and clear the peaks, in the state or a stored ST23."""
    if (state := meter.metrology) is not None:
        state.resets += 1
        state.reset_s = state.at_s
        state.reset_energy = list(state.energy(state.at_s))
        for block in state.blocks:
            block.cumulative = [
                total + _peak(peaks) for total, peaks in zip(block.cumulative, block.peaks, strict=True)
            ]
            block.peaks = [[] for _ in block.peaks]
            block.encoded = None
    if stored := meter.stored(ids.REGISTERS):
        layouts = meter.setup.layouts
        with suppress(LayoutError):
            values = _after_reset(layouts.decode(ids.REGISTERS, stored))
            meter.keep(ids.REGISTERS, layouts.encode(ids.REGISTERS, values))


def _after_reset(values: Values) -> Values:
    """Apply a demand reset to the fields of a stored ST23. An empty list is encoded as zeros."""
    values["NBR_DEMAND_RESETS"] = (values.get("NBR_DEMAND_RESETS", 0) + 1) % 256
    for block in (values["TOT_DATA_BLOCK"], *values["TIER_DATA_BLOCK"]):
        block["COINCIDENTS"] = []
        for demand in block["DEMANDS"]:
            parts = [demand.get("CUM_DEMAND", 0), *demand["DEMAND"][:1]]
            # A field that holds no valid number is decoded as its bytes.
            if not any(isinstance(part, bytes) for part in parts):
                total = sum(Decimal(str(part)) for part in parts)
                demand["CUM_DEMAND"] = int(total) if isinstance(parts[0], int) else total
            demand["DEMAND"] = demand["EVENT_TIME"] = []
    return values


def _peak(peaks: list[list[float]]) -> float:
    """Return the value of a demand's first peak, or 0 if it has none."""
    return peaks[0][0] if peaks else 0


def _coincident_values(
    state: MetrologyState, setup: MeterSetup, block: RegisterBlock, number: int
) -> list[float]:
    """Return a coincident's value at each peak of its demand."""
    quantity, demand = setup.registers.coincidents[number]
    if demand >= len(setup.registers.demands):
        return []
    values = []
    for peak in block.peaks[demand]:
        if frozen := peak[state.peak_size :]:
            values.append(frozen[number] if number < len(frozen) else 0)
        else:
            _, time_s, _, *parts = peak
            energy = tuple(map(int, parts))
            values.append(quantity.over(energy, setup.demand_window_s, state.load.key, int(time_s)))
    return values


def _block_fields(state: MetrologyState, setup: MeterSetup, block: RegisterBlock) -> Values:
    """Return the fields of one of ST23's data blocks. Its demands seldom change, so their bytes are kept."""
    if block.encoded is None or block.encoded[0] is not setup:
        block.encoded = setup, *_encode_demands(state, setup, block)
    _, demands, coincidents = block.encoded
    number_format = setup.layouts.config.number_formats[0]
    energy = block.shown_energy
    summations = [
        register_value(each, each.total(energy), number_format) for each in setup.registers.summations
    ]
    return {"SUMMATIONS": summations, "DEMANDS": demands, "COINCIDENTS": coincidents}


def _encode_demands(state: MetrologyState, setup: MeterSetup, block: RegisterBlock) -> tuple[bytes, bytes]:
    """Return the bytes of a data block's demands, and those of its coincidents."""
    plan = setup.registers
    format1, format2 = setup.layouts.config.number_formats
    demands = [
        {
            "EVENT_TIME": [wall_datetime(int(peak[2])) for peak in peaks[: plan.occurrences]],
            "CUM_DEMAND": register_value(quantity, total, format1),
            "CONT_CUM_DEMAND": register_value(quantity, total + _peak(peaks), format1),
            "DEMAND": [register_value(quantity, peak[0], format2) for peak in peaks[: plan.occurrences]],
        }
        for (quantity, _), peaks, total in zip(plan.demands, block.peaks, block.cumulative, strict=False)
    ]
    coincidents = []
    for number, (quantity, _) in enumerate(plan.coincidents):
        values = _coincident_values(state, setup, block, number)[: plan.occurrences]
        coincidents.append(
            {"COINCIDENT_VALUES": [register_value(quantity, each, format2) for each in values]}
        )
    shape = setup.layouts.shape(ids.REGISTERS).members["TOT_DATA_BLOCK"].shape
    assert isinstance(shape, Record)
    encoded_demands = shape.members["DEMANDS"].shape.encode(demands)
    encoded_coincidents = shape.members["COINCIDENTS"].shape.encode(coincidents)
    return encoded_demands, encoded_coincidents
