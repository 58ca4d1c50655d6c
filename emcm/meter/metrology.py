"""An emulated meter's measuring: energy, demand, tiers, calendar actions and power quality events.

Theory of operation
-------------------

A meter has no timers. Whatever needs its registers first calls `catch_up`, which advances its
`MetrologyState` to the present. That goes in steps, each of which ends at the next tier switch, midnight,
change of the zone's offset, or disturbance. The customer's load is a function of time, so the result is the
same however often the meter is asked.

For the same reason the state need not be saved after mere counting: a restart counts the same again. It is
saved after anything else. Whoever changes what is measured, such as the power, a relay or the programming,
calls `catch_up` first, so that the old conditions hold up to that moment.

The state is made when it is first needed, with the history that the profile asks for. A meter whose profile
has no live table, such as a clone, never has one.
"""

from contextlib import suppress
from functools import partial

from emcm.kernel.chance import draw
from emcm.kernel.clock import SECOND
from emcm.kernel.errors import InputError
from emcm.meter import logs, registers
from emcm.meter.load_profile import fit_recordings, profile_sets
from emcm.meter.logs import LogEvent
from emcm.meter.memory import METROLOGY, POWER_OFF, MeterMemory, wall_datetime, zone_at
from emcm.meter.metrology_format import decode_metrology, encode_metrology
from emcm.meter.metrology_state import OUTAGE, RELAY_OPEN, TEST_MODE, MetrologyState
from emcm.models.load import DAY_S, CustomerLoad, Load
from emcm.models.quantities import measure
from emcm.models.setup import MeterSetup
from emcm.protocols.c1219 import config as ids
from emcm.protocols.c1219.config import LayoutError
from emcm.protocols.c1219.ids import table_name
from emcm.protocols.c1219.layouts import Values

# Event codes in the power quality log.
SAG = 74
SWELL = 76
# Instruments show the mean over this long.
INSTRUMENT_S = 300

# Days are counted from 1970, which began on a Thursday.
_SUNDAY = 3
# A smaller change of the clock is not logged: it is only the time that the request took to arrive.
_SMALLEST_LOGGED_CHANGE_US = 2 * SECOND
# Added to the load's key, so that each thing about a disturbance has chance of its own.
_WHEN_DRAW = 9
_KIND_DRAW = 10
_LENGTH_DRAW = 11
_DEPTH_DRAW = 12
_SHARE_OF_SAGS = 0.7


def catch_up(
    meter: MeterMemory, now_s: int, *, create: bool = True, find_peaks: registers.PeakFinder | None = None
) -> MetrologyState | None:
    """Advance a meter's state to `now_s`, and return it.

    Returns None if the meter has no live table, or has no state yet and `create` is False.
    """
    if not meter.profile.live:
        return None
    state = meter.metrology or restore(meter)
    if state is None:
        if not create:
            return None
        state = _create_with_history(meter, now_s)
    if now_s > state.at_s and _advance(meter, state, now_s, find_peaks):
        save(meter)
    return state


def restore(meter: MeterMemory) -> MetrologyState | None:
    """Return a meter's state, if it has one. One that is only stored so far is decoded first."""
    if meter.metrology is None and meter.profile.live and (stored := meter.changed.get(METROLOGY)):
        load_in_zone = partial(Load.of, meter.profile.service, meter.chance_key)
        meter.metrology = decode_metrology(stored, load_in_zone)
        fit_to_programming(meter)
    return meter.metrology


def catch_up_to_interval(meter: MeterMemory, now_s: int) -> MetrologyState | None:
    """Catch up far enough for the load profile, which shows nothing of an interval until it has ended."""
    state = meter.metrology
    if state is None or now_s >= zone_at(meter.zone, state.at_s)[2]:
        return catch_up(meter, now_s)
    wall_s = now_s + state.offset_s
    last_end_s = 0
    for recorder in meter.setup.recorders.values():
        end_s = now_s - wall_s % recorder.interval_s
        if end_s > last_end_s:
            last_end_s = end_s
    until_s = last_end_s or now_s
    return catch_up(meter, until_s) if until_s > state.at_s else state


def catch_up_to_disturbance(meter: MeterMemory, now_s: int) -> None:
    """Catch up far enough for the power quality log."""
    if meter.metrology is None or meter.metrology.disturbance_s <= now_s:
        catch_up(meter, now_s)


def next_disturbance_after(meter: MeterMemory, time_s: int) -> int | None:
    """Return when chance next brings a sag or a swell after `time_s`, or None if it brings none."""
    period_s = meter.profile.service.disturbance_s
    if meter.metrology is None or not period_s:
        return None
    return _next_disturbance_s(meter.metrology, time_s, period_s)


def save(meter: MeterMemory) -> None:
    """Store the state. This is needed after any change that the passing of time would not make again."""
    if meter.metrology is not None:
        meter.keep(METROLOGY, encode_metrology(meter.metrology))


def fit_to_programming(meter: MeterMemory) -> None:
    """Give the state the registers and load profile sets that the meter is programmed to have."""
    if (state := meter.metrology) is not None:
        setup = meter.setup
        registers.fit_blocks(state, setup.registers)
        fit_recordings(state, setup, reprogrammed=True)


def follow_new_calendar(meter: MeterMemory, state: MetrologyState) -> None:
    """Put the meter in the season that its new calendar gives for today.

    This is no change of season, with its self read and demand reset: a calendar that is written in parts
    passes through seasons that nobody means.
    """
    calendar = meter.setup.calendar
    if calendar is None:
        return
    season = calendar.season_on(state.day)
    if season is not None:
        state.season = season
    elif state.season >= calendar.seasons:
        state.season = 0


def start_counting(meter: MeterMemory, time_s: int) -> MetrologyState:
    """Give the meter a new state, with nothing counted before `time_s`, and return it."""
    setup = meter.setup
    zone_s, saving_s, _ = zone_at(meter.zone, time_s)
    load = _choose_load(meter, zone_s - saving_s)
    offset_s = meter.offset_s(time_s)
    day = (time_s + offset_s) // DAY_S
    season = setup.calendar.season_on(day) if setup.calendar else None
    state = meter.metrology = MetrologyState(
        load=load,
        at_s=time_s,
        offset_s=offset_s,
        dst=saving_s > 0,
        day=day,
        stop_history=[[time_s, _find_stop_causes(meter), *load.energy(time_s)]],
        season=season or 0,
    )
    state.reset_energy = list(state.no_energy)
    registers.fit_blocks(state, setup.registers)
    fit_recordings(state, setup, reprogrammed=False)
    return state


def update_stop_causes(meter: MeterMemory) -> None:
    """Stop or resume counting, after a change of the power, the main relay or the mode.

    The meter must have caught up before that change.
    """
    if meter.metrology is not None:
        meter.metrology.set_stop_causes(_find_stop_causes(meter))
        save(meter)


def set_clock(meter: MeterMemory, wall_us: int, now_us: int, user_id: int = 0) -> None:
    """Make the clock show `wall_us` at the true time `now_us`, and log the change."""
    state = catch_up(meter, now_us // SECOND, create=False)
    old_wall_us = meter.wall_us(now_us)
    change_us = wall_us - old_wall_us
    meter.keep(ids.CLOCK, (meter.ahead_us + change_us).to_bytes(8, signed=True))
    if abs(change_us) >= _SMALLEST_LOGGED_CHANGE_US:
        logs.log(meter, LogEvent.TIME_CHANGED_OLD, old_wall_us // SECOND, user_id)
        logs.log(meter, LogEvent.TIME_CHANGED_NEW, wall_us // SECOND, user_id)
    if state is not None and (offset_s := meter.offset_s(state.at_s)) != state.offset_s:
        _on_clock_jump(meter, state, offset_s, was_set=True)
        save(meter)


def current_tier(meter: MeterMemory, state: MetrologyState, setup: MeterSetup) -> tuple[int | None, int]:
    """Return the tier in force, if any, and for how many seconds it surely lasts."""
    tier, lasts_s = setup.calendar.tier(state.wall_s, state.season) if setup.calendar else (None, DAY_S)
    if state.price_signal:
        tier = meter.profile.price_tier
    return tier, lasts_s


def read_instruments(meter: MeterMemory, state: MetrologyState) -> Values:
    """Return the voltages, currents and other present measurements, by their fields' names."""
    energy = (0, 0) if state.stop_causes else state.true_energy_in(state.at_s - INSTRUMENT_S, state.at_s)
    return measure(meter.profile.service, state.load.key, state.at_s, energy, INSTRUMENT_S)


def record_disturbance(
    meter: MeterMemory, state: MetrologyState, code: int, cycles: int, percent: float
) -> bool:
    """Log a power quality event, and count it if it is a sag or a swell, unless that is switched off.

    During the event, the voltage was `percent` of its present value. Returns False if it is switched off.
    """
    profile = meter.profile
    if profile.quality_switch and not meter.field(profile.quality_switch):
        return False
    if code == SAG:
        state.sags += 1
    elif code == SWELL:
        state.swells += 1
    if profile.quality_log is None:
        return True
    measured = read_instruments(meter, state)
    event = {
        "EVENT_TIME": wall_datetime(state.wall_s),
        "EVENT_CODE": code,
        "CYCLES": cycles,
        "LINE_TO_NEUTRAL_DECIVOLTS": [
            int(decivolts * percent // 100) for decivolts in measured["LINE_TO_NEUTRAL_DECIVOLTS"]
        ],
    }
    logs.append(meter, profile.quality_log, measured | event)
    log_name = table_name(profile.quality_log)
    meter.set_if_there(f"{log_name}.SAG_COUNT", state.sags & 0xFFFF)
    meter.set_if_there(f"{log_name}.SWELL_COUNT", state.swells & 0xFFFF)
    return True


def _choose_load(meter: MeterMemory, zone_s: int) -> CustomerLoad:
    """Return the load for a new state. A meter that has counted before keeps its kind of load."""
    old_state = restore(meter)
    if old_state is not None and old_state.load.is_varied:
        return old_state.load
    plain = Load.of(meter.profile.service, meter.chance_key, zone_s)
    if old_state is not None or not meter.starts_varied:
        return plain
    from emcm.models.varied_load import VariedLoad

    return VariedLoad.of(plain, meter.seed)


def _find_stop_causes(meter: MeterMemory) -> int:
    """Return why the meter should count no energy at present, from its power and its tables."""
    relays = meter.profile.relays
    causes = OUTAGE if POWER_OFF in meter.changed else 0
    with suppress(InputError, LayoutError):
        if meter.field("ST3.TEST_MODE_FLAG"):
            causes |= TEST_MODE
    with suppress(InputError, LayoutError):
        if relays.count and meter.field("ST112.STATUS_ENTRIES[0].OUTPUT_LEVEL") != relays.closed_level:
            causes |= RELAY_OPEN
    return causes


def _create_with_history(meter: MeterMemory, now_s: int) -> MetrologyState:
    """Make the state as if the meter had been installed at an earlier midnight, so that it has readings."""
    start_s = now_s - meter.profile.service.history_s
    if start_s < now_s:
        start_s -= (start_s + meter.offset_s(start_s)) % DAY_S
    state = start_counting(meter, start_s)
    if state.load.is_varied:
        from emcm.meter.earlier_years import add_earlier_years

        add_earlier_years(state, meter.setup)
    # The logs may already hold later entries, so what that history would add to them is dropped.
    logs_before = {table: meter.changed.get(table, b"") for table in (ids.HISTORY_LOG, ids.EVENT_LOG)}
    _advance(meter, state, now_s)
    for table, content in logs_before.items():
        meter.keep(table, content)
    save(meter)
    return state


def _advance(
    meter: MeterMemory, state: MetrologyState, now_s: int, find_peaks: registers.PeakFinder | None = None
) -> bool:
    """Count up to `now_s`, and return whether anything happened besides counting."""
    setup = meter.setup
    disturbance_period_s = meter.profile.service.disturbance_s
    is_eventful = False
    while state.at_s < now_s:
        # Count as far as the next moment at which anything else may be due.
        tier, tier_lasts_s = current_tier(meter, state, setup)
        zone_until_s = zone_at(meter.zone, state.at_s)[2]
        midnight_s = state.at_s + DAY_S - (state.at_s + state.offset_s) % DAY_S
        if disturbance_period_s and state.disturbance_s <= state.at_s:
            state.disturbance_s = _next_disturbance_s(state, state.at_s, disturbance_period_s)
        disturbance_s = state.disturbance_s or now_s + 1
        until_s = min(now_s, state.at_s + tier_lasts_s, zone_until_s, midnight_s, disturbance_s)
        registers.count_until(state, setup, tier, until_s, find_peaks)

        # Do whatever else is due at this moment.
        if state.at_s == disturbance_s and not state.stop_causes & OUTAGE:
            _record_chance_disturbance(meter, state)
            is_eventful = True
        if state.at_s == zone_until_s and (offset_s := meter.offset_s(state.at_s)) != state.offset_s:
            _on_clock_jump(meter, state, offset_s, was_set=False)
            is_eventful = True
        if (state.at_s + state.offset_s) // DAY_S > state.day:
            _begin_day(meter, state, setup)
            is_eventful = True
    return is_eventful


def _on_clock_jump(meter: MeterMemory, state: MetrologyState, offset_s: int, *, was_set: bool) -> None:
    """Follow the clock to a new offset, because it was set or because the zone's offset has changed."""
    setup = meter.setup
    old_offset_s = state.offset_s
    was_dst = state.dst
    state.offset_s = offset_s
    state.dst = zone_at(meter.zone, state.at_s)[1] > 0
    for profile_set in profile_sets(state, setup).values():
        profile_set.on_clock_jump(old_offset_s, was_set=was_set)
    if state.dst != was_dst:
        logs.log(meter, LogEvent.DST_ON if state.dst else LogEvent.DST_OFF, state.wall_s)
    day = state.wall_s // DAY_S
    if abs(day - state.day) > 1:
        # The actions of the days that were jumped over are not taken, but the season has to fit the date.
        state.day = day
        season = setup.calendar.season_on(day) if setup.calendar else None
        registers.run_billing_actions(meter, state.wall_s, season=season)
    elif day > state.day:
        _begin_day(meter, state, setup)


def _begin_day(meter: MeterMemory, state: MetrologyState, setup: MeterSetup) -> None:
    """Do the self read, demand reset and change of season that ST21 and the calendar ask of this day."""
    state.day = day = state.wall_s // DAY_S
    plan = setup.registers
    calendar = setup.calendar
    actions = calendar.actions(day) if calendar else []
    is_self_read_due = plan.daily_self_read or (plan.weekly_self_read and day % 7 == _SUNDAY)
    registers.run_billing_actions(
        meter,
        state.wall_s,
        self_read=is_self_read_due or any(action["SELF_READ_FLAG"] for action in actions),
        demand_reset=any(action["DEMAND_RESET_FLAG"] for action in actions),
        season=calendar.new_season(day) if calendar else None,
    )


def _next_disturbance_s(state: MetrologyState, after_s: int, period_s: int) -> int:
    """Return when chance next brings a disturbance. One falls somewhere in each period."""
    key = state.load.key + _WHEN_DRAW
    period = after_s // period_s
    in_this_period_s = int((period + draw(key, period)) * period_s)
    if in_this_period_s > after_s:
        return in_this_period_s
    in_next_period_s = int((period + 1 + draw(key, period + 1)) * period_s)
    return max(after_s + 1, in_next_period_s)


def _record_chance_disturbance(meter: MeterMemory, state: MetrologyState) -> None:
    """Record a sag to 60-88 % or a swell to 111-124 %, of 2 to 119 cycles. Most are short."""
    key = state.load.key
    length = draw(key + _LENGTH_DRAW, state.at_s)
    depth = draw(key + _DEPTH_DRAW, state.at_s)
    cycles = 2 + int(118 * length * length)
    if draw(key + _KIND_DRAW, state.at_s) < _SHARE_OF_SAGS:
        record_disturbance(meter, state, SAG, cycles, 60 + int(29 * depth))
    else:
        record_disturbance(meter, state, SWELL, cycles, 111 + int(14 * depth))
