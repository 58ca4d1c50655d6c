"""An emulated meter's registers: counting into them, showing them, and copying them aside.

With no `life`, as in a clone, ST23 stands still but for what a procedure does to it.
"""

from contextlib import suppress
from decimal import Decimal

from emcm.kernel.errors import InputError
from emcm.meter import logs
from emcm.meter.logs import LogEvent
from emcm.meter.memory import MeterMemory, shown
from emcm.meter.metrology_state import PEAK_SIZE, MetrologyState, RegisterBlock
from emcm.models.load import Energy
from emcm.models.quantities import Quantity
from emcm.models.setup import MeterSetup, RegisterPlan
from emcm.protocols.c1219 import config as ids
from emcm.protocols.c1219.config import LayoutError
from emcm.protocols.c1219.layouts import Values
from emcm.protocols.c1219.numbers import rollover


def fit_blocks(life: MetrologyState, plan: RegisterPlan) -> None:
    """Make room for the plan's tiers and demands.

    Any beyond them are kept, though not shown: a program that writes several tables passes through
    plans that it does not mean.
    """
    if not life.blocks:
        life.blocks.append(RegisterBlock(list(life.energy(life.at_s)), [], []))
    while len(life.blocks) <= plan.tiers:
        life.blocks.append(RegisterBlock([0, 0], [], []))
    for block in life.blocks:
        while len(block.peaks) < len(plan.demands):
            block.peaks.append([])
            block.cumulative.append(0)


def keep_coincidents(life: MetrologyState, old: MeterSetup, new: MeterSetup) -> None:
    """Store the coincident values in their peaks, if the `new` programming would work out other ones."""
    if (old.demand_window_s, old.registers.coincidents) == (new.demand_window_s, new.registers.coincidents):
        return
    for block in life.blocks:
        shown_so_far = [
            _coincident_values(life, old, block, n) for n in range(len(old.registers.coincidents))
        ]
        # Every peak gets them all, as the new programming may tie a coincident to another demand.
        for peaks in block.peaks:
            for rank, peak in enumerate(peaks):
                peak.extend([0] * (PEAK_SIZE + len(shown_so_far) - len(peak)))
                for number, values in enumerate(shown_so_far):
                    if rank < len(values):
                        peak[PEAK_SIZE + number] = values[rank]


def note_demand(life: MetrologyState, setup: MeterSetup, blocks: list[RegisterBlock], energy: Energy) -> None:
    """A demand interval, in which `energy` passed, has just ended."""
    plan = setup.registers
    for number, (quantity, sign) in enumerate(plan.demands):
        value = quantity.over(energy, setup.demand_window_s, life.load.key, life.at_s)
        for block in blocks:
            peaks = block.peaks[number]
            place = len(peaks)
            while place and sign * value > sign * peaks[place - 1][0]:
                place -= 1
            if place < plan.occurrences and (value or sign < 0):
                peaks.insert(place, [value, life.at_s, life.wall_s, *energy])
                del peaks[plan.occurrences :]


def register(quantity: Quantity, value: float, number_format: int) -> int:
    """A raw value, rolled over to fit. A negative one leaves a digit for its sign."""
    raw, limit = quantity.raw(value), rollover(number_format)
    return raw % limit if raw >= 0 else -(-raw % (limit // 10))


def image(meter: MeterMemory) -> bytes:
    """ST23."""
    life, setup = meter.life, meter.setup
    if life is None or ids.REGISTERS not in meter.profile.live:
        return meter.stored(ids.REGISTERS) or b""
    if problem := setup.problems.get(ids.REGISTERS):
        raise problem
    total, *tiers = (_block(life, setup, block) for block in life.blocks[: 1 + setup.registers.tiers])
    values = {"NBR_DEMAND_RESETS": life.resets % 256, "TOT_DATA_BLOCK": total, "TIER_DATA_BLOCK": tiers}
    return setup.layouts.encode(ids.REGISTERS, values)


def take(
    meter: MeterMemory,
    wall_s: int,
    user_id: int = 0,
    *,
    self_read: bool = False,
    demand_reset: bool = False,
    season: int | None = None,
) -> None:
    """Any of these, and whatever ST21 and ST51 couple to them. Each copy shows the registers from before."""
    setup = meter.setup
    if season is not None and season != _season(meter):
        _copy_to(meter, ids.PREVIOUS_SEASON, wall_s)
        self_read |= bool(setup.setting(ids.TIME_IN_USE, "SEASON_SELF_READ_FLAG"))
        demand_reset |= bool(setup.setting(ids.TIME_IN_USE, "SEASON_DEMAND_RESET_FLAG"))
    if self_read or (demand_reset and setup.registers.self_read_on_reset):
        with suppress(LayoutError):
            if logs.append(meter, ids.SELF_READS, _snapshot(meter, wall_s)):
                logs.log(meter, LogEvent.SELF_READ, wall_s, user_id)
    if demand_reset or (self_read and setup.registers.reset_on_self_read):
        _copy_to(meter, ids.PREVIOUS_DEMAND_RESET, wall_s)
        _reset_demand(meter)
        logs.log(meter, LogEvent.DEMAND_RESET, wall_s, user_id)
    if season is not None and season != _season(meter):
        meter.set_if_there("ST55.SEASON", season)
        if meter.life is not None:
            meter.life.season = season
        logs.log(meter, LogEvent.SEASON_CHANGE, wall_s, user_id, season)


def _season(meter: MeterMemory) -> int:
    if meter.life is not None:
        return meter.life.season
    try:
        return int(meter.field("ST55.SEASON"))
    except (InputError, LayoutError):
        return 0


def _snapshot(meter: MeterMemory, wall_s: int) -> Values:
    info = {"END_DATE_TIME": shown(wall_s), "SEASON": _season(meter)}
    return {"REGISTER_INFO": info, "REGISTER_DATA": image(meter)}


def _copy_to(meter: MeterMemory, table: int, wall_s: int) -> None:
    if table in meter.profile.tables:
        with suppress(LayoutError):
            meter.keep(table, meter.setup.layouts.encode(table, _snapshot(meter, wall_s)))


def _reset_demand(meter: MeterMemory) -> None:
    if (life := meter.life) is not None:
        life.resets, life.reset_s, life.reset_energy = (
            life.resets + 1,
            life.at_s,
            list(life.energy(life.at_s)),
        )
        for block in life.blocks:
            block.cumulative = [
                total + _peak(peaks) for total, peaks in zip(block.cumulative, block.peaks, strict=True)
            ]
            block.peaks = [[] for _ in block.peaks]
    if stored := meter.stored(ids.REGISTERS):
        layouts = meter.setup.layouts
        with suppress(LayoutError):
            meter.keep(
                ids.REGISTERS,
                layouts.encode(ids.REGISTERS, _after_reset(layouts.decode(ids.REGISTERS, stored))),
            )


def _after_reset(values: Values) -> Values:
    values["NBR_DEMAND_RESETS"] = (values.get("NBR_DEMAND_RESETS", 0) + 1) % 256
    for block in (values["TOT_DATA_BLOCK"], *values["TIER_DATA_BLOCK"]):
        block["COINCIDENTS"] = []
        for demand in block["DEMANDS"]:
            parts = [demand.get("CUM_DEMAND", 0), *demand["DEMAND"][:1]]
            if not any(isinstance(part, bytes) for part in parts):
                total = sum(Decimal(str(part)) for part in parts)
                demand["CUM_DEMAND"] = int(total) if isinstance(parts[0], int) else total
            demand["DEMAND"] = demand["EVENT_TIME"] = []
    return values


def _peak(peaks: list[list[float]]) -> float:
    return peaks[0][0] if peaks else 0


def _coincident_values(
    life: MetrologyState, setup: MeterSetup, block: RegisterBlock, number: int
) -> list[float]:
    """A coincident's value at each peak of its demand."""
    quantity, demand = setup.registers.coincidents[number]
    if demand >= len(setup.registers.demands):
        return []
    values = []
    for _, time_s, _, delivered, received, *kept in block.peaks[demand]:
        if kept:
            values.append(kept[number] if number < len(kept) else 0)
        else:
            energy = int(delivered), int(received)
            values.append(quantity.over(energy, setup.demand_window_s, life.load.key, int(time_s)))
    return values


def _block(life: MetrologyState, setup: MeterSetup, block: RegisterBlock) -> Values:
    plan, (large, small) = setup.registers, setup.layouts.config.number_formats
    energy = block.energy[0], block.energy[1]
    demands = [
        {
            "EVENT_TIME": [shown(int(peak[2])) for peak in peaks[: plan.occurrences]],
            "CUM_DEMAND": register(quantity, total, large),
            "CONT_CUM_DEMAND": register(quantity, total + _peak(peaks), large),
            "DEMAND": [register(quantity, peak[0], small) for peak in peaks[: plan.occurrences]],
        }
        for (quantity, _), peaks, total in zip(plan.demands, block.peaks, block.cumulative, strict=False)
    ]
    coincidents = []
    for number, (quantity, _) in enumerate(plan.coincidents):
        values = _coincident_values(life, setup, block, number)[: plan.occurrences]
        coincidents.append({"COINCIDENT_VALUES": [register(quantity, value, small) for value in values]})
    return {
        "SUMMATIONS": [register(quantity, quantity.total(energy), large) for quantity in plan.summations],
        "DEMANDS": demands,
        "COINCIDENTS": coincidents,
    }
