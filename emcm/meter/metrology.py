"""Bringing a living meter up to the present. It has no timers: it catches up when it is asked."""

from contextlib import suppress
from functools import partial

from emcm.kernel.chance import draw
from emcm.kernel.clock import SECOND
from emcm.kernel.errors import InputError
from emcm.meter import logs, registers
from emcm.meter.load_profile import fit_recordings, profile_sets
from emcm.meter.logs import LogEvent
from emcm.meter.memory import LIFE, POWER_OFF, MeterMemory, shown, zone_at
from emcm.meter.metrology_format import decode_life, encode_life
from emcm.meter.metrology_state import OUTAGE, RELAY_OPEN, TEST_MODE, MetrologyState
from emcm.models.load import DAY_S, Load
from emcm.models.quantities import measure
from emcm.models.setup import MeterSetup
from emcm.protocols.c1219 import config as ids
from emcm.protocols.c1219.config import LayoutError
from emcm.protocols.c1219.ids import table_name
from emcm.protocols.c1219.layouts import Values

SAG, SWELL = 74, 76
# Instruments show the mean of this long.
INSTRUMENT_S = 300

_SUNDAY = 3


def catch_up(meter: MeterMemory, now_s: int, *, begin: bool = True) -> MetrologyState | None:
    """None for a meter with no live table. One that was never asked is left unborn, unless `begin`."""
    if not meter.profile.live:
        return None
    if (life := meter.life) is None:
        if state := meter.changed.get(LIFE):
            life = meter.life = decode_life(state, partial(Load.of, meter.profile.service, meter.key))
            refit(meter)
        elif begin:
            life = _born_before(meter, now_s)
        else:
            return None
    if now_s > life.at_s and _advance(meter, life, now_s):
        save(meter)
    return life


def catch_up_to_interval(meter: MeterMemory, now_s: int) -> MetrologyState | None:
    """Far enough for the load profile, which shows nothing of an interval until it has ended."""
    if (life := meter.life) is not None and now_s < zone_at(meter.zone, life.at_s)[2]:
        wall_s = now_s + life.offset_s
        now_s -= min([wall_s % each.interval_s for each in meter.setup.recorders.values()], default=0)
    return catch_up(meter, now_s)


def catch_up_to_disturbance(meter: MeterMemory, now_s: int) -> None:
    """Far enough for the power quality log."""
    if meter.life is None or meter.life.disturbance_s <= now_s:
        catch_up(meter, now_s)


def save(meter: MeterMemory) -> None:
    """Needed after any change that the passing of time would not make again."""
    if meter.life is not None:
        meter.keep(LIFE, encode_life(meter.life))


def refit(meter: MeterMemory) -> None:
    """After the meter's programming has changed."""
    if (life := meter.life) is not None:
        setup = meter.setup
        registers.fit_blocks(life, setup.registers)
        fit_recordings(life, setup, reprogrammed=True)


def begin_life(meter: MeterMemory, time_s: int) -> MetrologyState:
    """With nothing counted yet."""
    setup, (zone_s, saving_s, _) = meter.setup, zone_at(meter.zone, time_s)
    load, offset_s = Load.of(meter.profile.service, meter.key, zone_s - saving_s), meter.offset_s(time_s)
    day = (time_s + offset_s) // DAY_S
    life = meter.life = MetrologyState(
        load, time_s, offset_s, saving_s > 0, day, [[time_s, _causes(meter), *load.energy(time_s)]]
    )
    life.season = setup.calendar.season_on(day) if setup.calendar else 0
    registers.fit_blocks(life, setup.registers)
    fit_recordings(life, setup, reprogrammed=False)
    return life


def follow_supply(meter: MeterMemory) -> None:
    """After the power, the main relay or the mode has changed. The meter must have caught up before that."""
    if meter.life is not None:
        meter.life.interrupt(_causes(meter))
        save(meter)


def set_clock(meter: MeterMemory, wall_us: int, now_us: int, user_id: int = 0) -> None:
    life, old_us = catch_up(meter, now_us // SECOND, begin=False), meter.wall_us(now_us)
    meter.keep(ids.CLOCK, (meter.ahead_us + wall_us - old_us).to_bytes(8, signed=True))
    # Less than this is the time that the request took to arrive.
    if abs(wall_us - old_us) >= 2 * SECOND:
        logs.log(meter, LogEvent.TIME_CHANGED_OLD, old_us // SECOND, user_id)
        logs.log(meter, LogEvent.TIME_CHANGED_NEW, wall_us // SECOND, user_id)
    if life is not None and (offset_s := meter.offset_s(life.at_s)) != life.offset_s:
        _jump(meter, life, offset_s, was_set=True)
        save(meter)


def tier_of(meter: MeterMemory, life: MetrologyState, setup: MeterSetup) -> tuple[int | None, int]:
    """The tier in force, if any, and for how many seconds it surely lasts."""
    tier, lasts_s = setup.calendar.tier(life.wall_s, life.season) if setup.calendar else (None, DAY_S)
    return meter.profile.price_tier if life.price_signal else tier, lasts_s


def instruments(meter: MeterMemory, life: MetrologyState) -> Values:
    energy = (0, 0) if life.causes else life.energy_in(life.at_s - INSTRUMENT_S, life.at_s)
    return measure(meter.profile.service, life.load.key, life.at_s, energy, INSTRUMENT_S)


def disturb(meter: MeterMemory, life: MetrologyState, code: int, cycles: int, percent: int) -> None:
    """Count a sag or a swell, and log it or any other event. The voltage was `percent` of what it is."""
    profile = meter.profile
    if profile.quality_switch and not meter.field(profile.quality_switch):
        return
    life.sags, life.swells = life.sags + (code == SAG), life.swells + (code == SWELL)
    if profile.quality_log is not None:
        found = instruments(meter, life)
        voltages = [each * percent // 100 for each in found["LINE_TO_NEUTRAL_DECIVOLTS"]]
        entry = {"EVENT_TIME": shown(life.wall_s), "EVENT_CODE": code, "CYCLES": cycles}
        logs.append(meter, profile.quality_log, found | entry | {"LINE_TO_NEUTRAL_DECIVOLTS": voltages})
        name = table_name(profile.quality_log)
        meter.set_if_there(f"{name}.SAG_COUNT", life.sags & 0xFFFF)
        meter.set_if_there(f"{name}.SWELL_COUNT", life.swells & 0xFFFF)


def _causes(meter: MeterMemory) -> int:
    causes, relays = OUTAGE if POWER_OFF in meter.changed else 0, meter.profile.relays
    with suppress(InputError, LayoutError):
        causes |= TEST_MODE if meter.field("ST3.TEST_MODE_FLAG") else 0
    with suppress(InputError, LayoutError):
        if relays.count and meter.field("ST112.STATUS_ENTRIES[0].OUTPUT_LEVEL") != relays.closed_level:
            causes |= RELAY_OPEN
    return causes


def _born_before(meter: MeterMemory, now_s: int) -> MetrologyState:
    """Installed at a midnight, so that it has something to show."""
    start_s = now_s - meter.profile.service.history_s
    start_s -= (start_s + meter.offset_s(start_s)) % DAY_S if start_s < now_s else 0
    life = begin_life(meter, start_s)
    # Its logs may already hold later entries.
    earlier = {table: meter.changed.get(table, b"") for table in (ids.HISTORY_LOG, ids.EVENT_LOG)}
    _advance(meter, life, now_s)
    for table, content in earlier.items():
        meter.keep(table, content)
    save(meter)
    return life


def _advance(meter: MeterMemory, life: MetrologyState, now_s: int) -> bool:
    """Whether anything happened besides counting. How often it stops on the way changes nothing."""
    setup, every_s, eventful = meter.setup, meter.profile.service.disturbance_s, False
    step_s = setup.demand_step_s if setup.registers.demands else DAY_S
    total, tiers, counted_s = life.blocks[0], setup.registers.tiers, life.at_s
    tier, tier_until_s, zone_until_s = None, life.at_s, life.at_s
    while life.at_s < now_s:
        if life.at_s >= tier_until_s:
            tier, lasts_s = tier_of(meter, life, setup)
            zone_until_s = zone_at(meter.zone, life.at_s)[2]
            tier_until_s = min(life.at_s + min(lasts_s, DAY_S - life.wall_s % DAY_S), zone_until_s)
        if every_s and life.disturbance_s <= life.at_s:
            life.disturbance_s = _next_disturbance(life, every_s)
        disturbance_s = life.disturbance_s or now_s + 1
        step_ends_s = life.at_s + step_s - (life.at_s + life.offset_s) % step_s
        life.at_s = min(now_s, step_ends_s, tier_until_s, disturbance_s)

        blocks = [total, life.blocks[tier + 1]] if tier is not None and tier < tiers else [total]
        after = life.energy(life.at_s)
        passed = after[0] - total.energy[0], after[1] - total.energy[1]
        for block in blocks:
            block.energy[0] += passed[0]
            block.energy[1] += passed[1]
        wall_s = life.at_s + life.offset_s
        if wall_s % step_s == 0 and not life.causes & OUTAGE:
            if (start_s := life.at_s - setup.demand_window_s) != counted_s:
                passed = life.energy_in(start_s, life.at_s)
            registers.note_demand(life, setup, blocks, passed)
        counted_s = life.at_s

        if life.at_s == disturbance_s and not life.causes & OUTAGE:
            _disturb_by_chance(meter, life)
            eventful = True
        if life.at_s == zone_until_s and (offset_s := meter.offset_s(life.at_s)) != life.offset_s:
            _jump(meter, life, offset_s, was_set=False)
            eventful = True
        if (life.at_s + life.offset_s) // DAY_S > life.day:
            _begin_day(meter, life, setup)
            eventful = True
    return eventful


def _jump(meter: MeterMemory, life: MetrologyState, offset_s: int, *, was_set: bool) -> None:
    setup, old_s, was_dst = meter.setup, life.offset_s, life.dst
    life.offset_s, life.dst = offset_s, zone_at(meter.zone, life.at_s)[1] > 0
    for each in profile_sets(life, setup).values():
        each.follow_clock(old_s, was_set=was_set)
    if life.dst != was_dst:
        logs.log(meter, LogEvent.DST_ON if life.dst else LogEvent.DST_OFF, life.wall_s)
    day = life.wall_s // DAY_S
    if abs(day - life.day) > 1:
        life.day = day
        registers.take(meter, life.wall_s, season=setup.calendar.season_on(day) if setup.calendar else None)
    elif day > life.day:
        _begin_day(meter, life, setup)


def _begin_day(meter: MeterMemory, life: MetrologyState, setup: MeterSetup) -> None:
    life.day = day = life.wall_s // DAY_S
    plan, calendar = setup.registers, setup.calendar
    actions = calendar.actions(day) if calendar else []
    is_due = plan.daily_self_read or (plan.weekly_self_read and day % 7 == _SUNDAY)
    registers.take(
        meter,
        life.wall_s,
        self_read=is_due or any(action["SELF_READ_FLAG"] for action in actions),
        demand_reset=any(action["DEMAND_RESET_FLAG"] for action in actions),
        season=calendar.new_season(day) if calendar else None,
    )


def _next_disturbance(life: MetrologyState, every_s: int) -> int:
    """One falls somewhere in each period."""
    period = life.at_s // every_s
    time_s = int((period + draw(life.load.key + 9, period)) * every_s)
    return (
        time_s
        if time_s > life.at_s
        else max(life.at_s + 1, int((period + 1 + draw(life.load.key + 9, period + 1)) * every_s))
    )


def _disturb_by_chance(meter: MeterMemory, life: MetrologyState) -> None:
    kind, length, depth = (draw(life.load.key + 10 + n, life.at_s) for n in range(3))
    code, percent = (SAG, 60 + int(29 * depth)) if kind < 0.7 else (SWELL, 111 + int(14 * depth))
    disturb(meter, life, code, 2 + int(118 * length * length), percent)
