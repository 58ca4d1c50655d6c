"""The tables that an emulated meter works out when they are read."""

from datetime import time
from functools import lru_cache

from emcm.kernel.clock import SECOND
from emcm.kernel.errors import InputError
from emcm.meter import metrology, registers
from emcm.meter.load_profile import ProfileSet, profile_sets
from emcm.meter.memory import MeterMemory, shown, zone_at
from emcm.meter.metrology_state import MetrologyState
from emcm.models.load import DAY_S
from emcm.models.profile import Profile
from emcm.models.quantities import BY_PHASE, power_factor
from emcm.protocols.c1219 import config as ids
from emcm.protocols.c1219 import times
from emcm.protocols.c1219.config import LayoutError
from emcm.protocols.c1219.layouts import Values
from emcm.protocols.c1219.paths import FieldLocation, root
from emcm.protocols.c1219.shapes import Array
from emcm.protocols.c1219.times import Qualifier

_NO_SPECIAL_SCHEDULE = 15
_APPLIED = int(Qualifier.ZONE_APPLIED | Qualifier.DST_APPLIED)


def identity(meter: MeterMemory) -> bytes | None:
    """ST1, with the meter's own serial number until someone writes another."""
    table, place = meter.stored(ids.MANUFACTURER_ID), _serial_place(meter.profile)
    if table is None or place is None or ids.MANUFACTURER_ID in meter.changed:
        return table
    return place.put(table, meter.label or f"{meter.serial:016d}")


def takes_serial(profile: Profile, label: str) -> bool:
    """Whether ST1 can show it. A BCD field has digits only."""
    try:
        place = _serial_place(profile)
        return place is not None and bool(place.put(profile.tables[ids.MANUFACTURER_ID], label))
    except (InputError, LayoutError):
        return False


def clock(meter: MeterMemory, now_us: int) -> bytes:
    """ST52."""
    moment = shown(meter.wall_us(now_us) // SECOND)
    qualifier = _APPLIED | times.weekday(moment)
    if zone_at(meter.zone, now_us // SECOND)[1] > 0:
        qualifier |= Qualifier.DST_IN_FORCE
    return times.encode_date_time(moment, meter.profile.config) + bytes((qualifier,))


def profile_data(
    meter: MeterMemory, life: MetrologyState, table: int, offset: int, count: int
) -> bytes | None:
    """Part of ST64 to ST67; count 0 is the rest. None if the offset is past the end."""
    setup = meter.setup
    if problem := setup.problems.get(table):
        raise problem
    if offset > (size := setup.recorders[table].blocks.size):
        return None
    return profile_sets(life, setup)[table].read(meter.profile.config, offset, count or size)


def live_table(meter: MeterMemory, life: MetrologyState, table: int, now_us: int) -> bytes:
    """A LayoutError if the meter has been programmed so that the table has no meaning."""
    setup = meter.setup
    if problem := setup.problems.get(table):
        raise problem
    if table == ids.REGISTERS:
        return registers.image(meter)
    if table == ids.PRESENT_VALUES:
        values = _present(meter, life)
    elif table == ids.CLOCK_STATE:
        values = _clock_state(meter, life, now_us)
    elif table == ids.PROFILE_STATUS:
        sets, order = setup.recorders, meter.profile.config.order
        return b"".join([ProfileSet(life, each, sets[each.table]).status(order) for each in life.recordings])
    else:
        values = _measurements(meter, life, table)
    return setup.layouts.encode(table, values)


@lru_cache(maxsize=64)
def _serial_place(profile: Profile) -> FieldLocation | None:
    try:
        place = root(profile.layouts, ids.MANUFACTURER_ID).find("MFG_SERIAL_NUMBER")
        place.put(profile.tables[ids.MANUFACTURER_ID], "0" * 16)
    except (InputError, LayoutError):
        return None
    return place


def _present(meter: MeterMemory, life: MetrologyState) -> Values:
    setup, now_s, key = meter.setup, life.at_s, life.load.key
    (demands, values), (large, small) = setup.present, meter.profile.config.number_formats
    window_s, step_s = setup.demand_window_s, setup.demand_step_s
    left_s = min(step_s - life.wall_s % step_s, DAY_S - 1)
    remaining = time(left_s // 3600, left_s // 60 % 60, left_s % 60)
    in_window, total = life.energy_in(now_s - window_s, now_s), life.energy(now_s)
    lately = (0, 0) if life.causes else life.energy_in(now_s - metrology.INSTRUMENT_S, now_s)
    return {
        "PRESENT_DEMAND": [
            {
                "TIME_REMAINING": remaining,
                "DEMAND_VALUE": registers.register(each, each.over(in_window, window_s, key, now_s), small),
            }
            for each in demands
        ],
        "PRESENT_VALUE": [
            registers.register(
                each,
                each.over(total if each.accumulates else lately, metrology.INSTRUMENT_S, key, now_s),
                large,
            )
            for each in values
        ],
    }


def _clock_state(meter: MeterMemory, life: MetrologyState, now_us: int) -> Values:
    setup, now = meter.setup, clock(meter, now_us)
    tier = metrology.tier_of(meter, life, setup)[0] or 0
    special = setup.calendar.special_schedule(life.wall_s // DAY_S) if setup.calendar else None
    status = {
        "CURR_TIER": tier,
        "CURR_DEMAND_TIER": tier,
        "TIER_DRIVE": life.price_signal,
        "SPECIAL_SCHD_ACTIVE": _NO_SPECIAL_SCHEDULE if special is None else special,
        "SEASON": life.season,
    }
    return {"CLOCK_CALENDAR": now[:-1], "TIME_DATE_QUAL": now[-1:], "STATUS": status}


def _measurements(meter: MeterMemory, life: MetrologyState, table: int) -> Values:
    total = life.energy(life.at_s)
    since_reset = total[0] - life.reset_energy[0], total[1] - life.reset_energy[1]
    found: Values = metrology.instruments(meter, life) | {
        "AVERAGE_POWER_FACTOR_PERCENT": round(100 * power_factor(meter.profile.service, since_reset)),
        "SAG_COUNT": life.sags & 0xFFFF,
        "SWELL_COUNT": life.swells & 0xFFFF,
        "PRICE_SIGNAL": int(life.price_signal),
    }
    values = {}
    for name, _, _, shape in meter.setup.layouts.shape(table).members.values():
        value = values[name] = found[name]
        if name in BY_PHASE:
            values[name] = value[: shape.count] if isinstance(shape, Array) else value[0]
    return values
