"""The tables that an emulated meter works out when they are read."""

from datetime import time
from functools import lru_cache

from emcm.kernel.clock import SECOND
from emcm.kernel.errors import InputError
from emcm.meter import metrology
from emcm.meter.load_profile import ProfileSet
from emcm.meter.memory import MeterMemory, wall_datetime, zone_at
from emcm.meter.metrology_state import MetrologyState
from emcm.meter.registers import encode_registers, register_value
from emcm.models.load import DAY_S, subtract_energy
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
_ZONE_AND_DST_APPLIED = int(Qualifier.ZONE_APPLIED | Qualifier.DST_APPLIED)


def identity(meter: MeterMemory) -> bytes | None:
    """Return ST1, with the meter's own serial number until someone writes another."""
    table = meter.stored(ids.MANUFACTURER_ID)
    location = _serial_location(meter.profile)
    if table is None or location is None or ids.MANUFACTURER_ID in meter.changed:
        return table
    # Every session of an endpoint reads it, so it is encoded only when the serial number changes.
    shown = meter.label or meter.serial
    if meter.encoded_identity is None or meter.encoded_identity[0] != shown:
        meter.encoded_identity = shown, location.put(table, meter.label or f"{meter.serial:016d}")
    return meter.encoded_identity[1]


def takes_serial(profile: Profile, label: str) -> bool:
    """Return whether ST1 can show `label` as the serial number. A BCD field has digits only."""
    try:
        location = _serial_location(profile)
        return location is not None and bool(location.put(profile.tables[ids.MANUFACTURER_ID], label))
    except (InputError, LayoutError):
        return False


def clock(meter: MeterMemory, now_us: int) -> bytes:
    """Return ST52."""
    moment = wall_datetime(meter.wall_us(now_us) // SECOND)
    qualifier = _ZONE_AND_DST_APPLIED | times.weekday(moment)
    if zone_at(meter.zone, now_us // SECOND)[1] > 0:
        qualifier |= Qualifier.DST_IN_FORCE
    return times.encode_date_time(moment, meter.profile.config) + bytes((qualifier,))


def profile_data(
    meter: MeterMemory, state: MetrologyState, table: int, offset: int, count: int
) -> bytes | None:
    """Return part of ST64 to ST67, or with a count of 0 the rest. None means an offset past the end."""
    setup = meter.setup
    if problem := setup.problems.get(table):
        raise problem
    recorder = setup.recorders[table]
    size = recorder.blocks.size
    for recording in state.recordings:
        if recording.table == table and offset <= size:
            return ProfileSet(state, recording, recorder).read(meter.profile.config, offset, count or size)
    return None


def live_table(meter: MeterMemory, state: MetrologyState, table: int, now_us: int) -> bytes:
    """Return one of the profile's live tables, other than load profile data.

    Raises LayoutError if the meter has been programmed so that the table has no meaning.
    """
    setup = meter.setup
    if problem := setup.problems.get(table):
        raise problem
    if table == ids.REGISTERS:
        return encode_registers(meter)
    if table == ids.PRESENT_VALUES:
        values = _present_values(meter, state)
    elif table == ids.CLOCK_STATE:
        values = _clock_state(meter, state, now_us)
    elif table == ids.PROFILE_STATUS:
        status = b""
        for each in state.recordings:
            status += ProfileSet(state, each, setup.recorders[each.table]).status(meter.profile.config.order)
        return status
    else:
        values = _measurements(meter, state, table)
    return setup.layouts.encode(table, values)


@lru_cache(maxsize=64)
def _serial_location(profile: Profile) -> FieldLocation | None:
    """Return where ST1 has the serial number, or None if it has no field that takes 16 digits."""
    try:
        location = root(profile.layouts, ids.MANUFACTURER_ID).find("MFG_SERIAL_NUMBER")
        location.put(profile.tables[ids.MANUFACTURER_ID], "0" * 16)
    except (InputError, LayoutError):
        return None
    return location


def _present_values(meter: MeterMemory, state: MetrologyState) -> Values:
    """Return the fields of ST28."""
    setup = meter.setup
    now_s = state.at_s
    key = state.load.key
    demand_quantities, value_quantities = setup.present
    format1, format2 = meter.profile.config.number_formats
    window_s = setup.demand_window_s
    step_s = setup.demand_step_s
    left_s = min(step_s - state.wall_s % step_s, DAY_S - 1)
    remaining = time(left_s // 3600, left_s // 60 % 60, left_s % 60)
    in_window = state.energy_in(now_s - window_s, now_s)
    total = state.blocks[0].shown_energy
    recent = (0, 0) if state.stop_causes else state.true_energy_in(now_s - metrology.INSTRUMENT_S, now_s)
    demands = []
    for quantity in demand_quantities:
        demand = register_value(quantity, quantity.over(in_window, window_s, key, now_s), format2)
        demands.append({"TIME_REMAINING": remaining, "DEMAND_VALUE": demand})
    values = []
    for quantity in value_quantities:
        energy = total if quantity.accumulates else recent
        value = quantity.over(energy, metrology.INSTRUMENT_S, key, now_s)
        values.append(register_value(quantity, value, format1))
    return {"PRESENT_DEMAND": demands, "PRESENT_VALUE": values}


def _clock_state(meter: MeterMemory, state: MetrologyState, now_us: int) -> Values:
    """Return the fields of ST55."""
    setup = meter.setup
    clock_table = clock(meter, now_us)
    tier = metrology.current_tier(meter, state, setup)[0] or 0
    special = setup.calendar.special_schedule(state.wall_s // DAY_S) if setup.calendar else None
    status = {
        "CURR_TIER": tier,
        "CURR_DEMAND_TIER": tier,
        "TIER_DRIVE": state.price_signal,
        "SPECIAL_SCHD_ACTIVE": _NO_SPECIAL_SCHEDULE if special is None else special,
        "SEASON": state.season,
    }
    return {"CLOCK_CALENDAR": clock_table[:-1], "TIME_DATE_QUAL": clock_table[-1:], "STATUS": status}


def _measurements(meter: MeterMemory, state: MetrologyState, table: int) -> Values:
    """Return the fields of a table of measurements. Its layout picks them by their names."""
    total = state.energy(state.at_s)
    since_reset = subtract_energy(total, state.reset_energy)
    measured: Values = metrology.read_instruments(meter, state) | {
        "AVERAGE_POWER_FACTOR_PERCENT": round(100 * power_factor(meter.profile.service, since_reset)),
        "SAG_COUNT": state.sags & 0xFFFF,
        "SWELL_COUNT": state.swells & 0xFFFF,
        "PRICE_SIGNAL": int(state.price_signal),
    }
    values = {}
    for name, _, _, shape in meter.setup.layouts.shape(table).members.values():
        value = measured[name]
        if name in BY_PHASE:
            value = value[: shape.count] if isinstance(shape, Array) else value[0]
        values[name] = value
    return values
