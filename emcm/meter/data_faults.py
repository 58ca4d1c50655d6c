"""Faults that make an emulated meter's own data wrong. docs/how-to/bad-data.md says what each shows.

There are three places where that can happen:

- In counting. A `Miscount` changes the energy that registers, demands and the load profile all share.
- In the summation registers alone, which can stand still or be moved on.
- In the clock, which drifts by a scheduled action that schedules itself again.

A fault that lasts is named under the key `DATA_FAULTS` until `end` is called. What it did stays for good.
Each function needs a meter whose profile has live tables, and whose due actions have been run. End a fault
before beginning another of its kind.
"""

from collections.abc import Callable
from math import ceil

from emcm.kernel.clock import HOUR, MINUTE, SECOND
from emcm.meter import metrology, scheduled_actions
from emcm.meter.load_profile import profile_sets
from emcm.meter.memory import DATA_FAULTS, MeterMemory
from emcm.meter.metrology_state import OUTAGE, MetrologyState, Miscount
from emcm.meter.scheduled_actions import ScheduledAction
from emcm.models.load import subtract_energy
from emcm.models.setup import MeterSetup
from emcm.protocols.c1219 import config as ids
from emcm.protocols.c1219.numbers import rollover

# The faults that last. These names are stored.
STUCK_REGISTER = "stuck_register"
REVERSE_FLOW = "reverse_flow"
TAMPER = "tamper"
CLOCK_DRIFT = "clock_drift"

# Says whether a fault has changed anything so far. The meter has to catch up first.
EffectTest = Callable[[], bool]

_FLAGS = {REVERSE_FLOW: "ST3.REVERSE_ROTATION_FLAG", TAMPER: "ST3.TAMPER_DETECT_FLAG"}
# Registers are worked out in floating point, which holds every watt hour up to well past this.
_LARGEST_EXACT_WH = 2**50
# A drifting clock steps in the middle of each of its minutes. So it never skips or repeats an interval's end.
_STEP_AT_SECOND = 30
_SAFE_SECONDS = range(15, 45)


def add_spike(meter: MeterMemory, now_s: int, wh: int) -> bool:
    """Count energy that was never delivered, all in this second. Returns whether any table will show it."""
    state = _catch_up(meter, now_s)
    setup = meter.setup
    has_only_stuck_registers = STUCK_REGISTER in in_force(meter) and not (
        setup.recorders or setup.registers.demands
    )
    if state.stop_causes & OUTAGE or has_only_stuck_registers:
        return False
    state.change_counting(extra_wh=wh)
    metrology.save(meter)
    return True


def rollover_wh(setup: MeterSetup) -> tuple[float, float] | None:
    """Return the energy at which the first register of delivered energy shows 0, and how often it does.

    Returns None if there is no such register, or it has too many digits.
    """
    limit = rollover(setup.layouts.config.number_formats[0])
    for quantity in setup.registers.summations:
        if quantity.per_delivered > 0 and quantity.scale > 0 and not quantity.per_received:
            wh_per_count = quantity.scale / quantity.per_delivered
            period_wh = limit * wh_per_count
            return (quantity.offset * wh_per_count, period_wh) if period_wh <= _LARGEST_EXACT_WH else None
    return None


def approach_rollover(meter: MeterMemory, now_s: int, ahead_s: int) -> int:
    """Move the registers on, so that the customer's load rolls them over `ahead_s` from now.

    Returns by how many watt hours, which is 0 if they can't roll over.
    """
    setup = meter.setup
    if (rolls_over := rollover_wh(setup)) is None:
        return 0
    zero_wh, period_wh = rolls_over
    state = _catch_up(meter, now_s)
    totals = state.blocks[0]
    to_come_wh = max(1, state.load.energy(state.at_s + ahead_s)[0] - state.load.energy(state.at_s)[0])
    jump_wh = ceil((zero_wh - totals.shown_energy[0] - to_come_wh) % period_wh)
    totals.move_on(jump_wh)
    # So that the tiers still add up to the total.
    tier, _ = metrology.current_tier(meter, state, setup)
    if tier is not None and tier < setup.registers.tiers:
        state.blocks[tier + 1].move_on(jump_wh)
    metrology.save(meter)
    return jump_wh


def stick_registers(meter: MeterMemory, now_s: int) -> EffectTest:
    """Keep the summation registers where they are, while all else goes on counting."""
    state = _begin(meter, now_s, STUCK_REGISTER)
    for block in state.blocks:
        block.stick()
    metrology.save(meter)
    totals = state.blocks[0]
    before = tuple(totals.energy)

    def has_missed_energy() -> bool:
        missed = subtract_energy(totals.energy, before)
        return any(quantity.total(missed) for quantity in meter.setup.registers.summations)

    return has_missed_energy


def reverse_flow(meter: MeterMemory, now_s: int) -> EffectTest:
    """Count what is delivered as received, and the other way round, and raise the flag for that."""
    state = _begin(meter, now_s, REVERSE_FLOW)
    state.change_counting(is_reversed=True)
    return _watch_counting(meter, state)


def tamper(meter: MeterMemory, now_s: int, uncounted_percent: float) -> EffectTest:
    """Let a share of the energy bypass the meter, and raise the tamper flag."""
    state = _begin(meter, now_s, TAMPER)
    state.change_counting(share=1 - uncounted_percent / 100)
    return _watch_counting(meter, state)


def drift_clock(meter: MeterMemory, now_s: int, seconds_per_hour: float) -> EffectTest:
    """Make the clock gain, or with a negative rate lose, up to ten minutes in each hour."""
    state = _begin(meter, now_s, CLOCK_DRIFT)
    metrology.save(meter)
    gain = seconds_per_hour * SECOND / HOUR
    _schedule_step(meter, state, step_us=round(MINUTE * gain / (1 + gain)))
    before_us = meter.ahead_us
    return lambda: abs(meter.ahead_us - before_us) >= SECOND


def step_clock(meter: MeterMemory, action: ScheduledAction, due_s: int) -> None:
    """Move a drifting clock by one minute's drift. The meter does not notice, so nothing is logged."""
    state = _catch_up(meter, due_s)
    # It is in another second only if the clock has been set since this was scheduled.
    if state.wall_s % 60 in _SAFE_SECONDS:
        meter.keep(ids.CLOCK, (meter.ahead_us + action.level).to_bytes(8, signed=True))
    if (offset_s := meter.offset_s(state.at_s)) != state.offset_s:
        state.offset_s = offset_s
        for profile_set in profile_sets(state, meter.setup).values():
            profile_set.on_clock_drift()
        metrology.save(meter)
    _schedule_step(meter, state, action.level)


def in_force(meter: MeterMemory) -> list[str]:
    """Return the names of the faults that have begun and not ended."""
    return meter.changed.get(DATA_FAULTS, b"").decode().split()


def end(meter: MeterMemory, now_s: int, name: str) -> None:
    """End a fault, if it is in force. Its flag stays up until it is cleared, and a clock stays wrong."""
    names = in_force(meter)
    if name not in names:
        return
    state = _catch_up(meter, now_s)
    names.remove(name)
    meter.keep(DATA_FAULTS, " ".join(names).encode())
    if name == STUCK_REGISTER:
        for block in state.blocks:
            block.release()
    elif name == REVERSE_FLOW:
        state.change_counting(is_reversed=False)
    elif name == TAMPER:
        state.change_counting(share=1)
    else:
        scheduled_actions.cancel(meter, 0, CLOCK_DRIFT)
    metrology.save(meter)


def raise_flags(meter: MeterMemory) -> None:
    """Raise the flag of each fault that is in force, as a meter does again as soon as one is cleared."""
    for name in in_force(meter):
        if name in _FLAGS:
            meter.set_if_there(_FLAGS[name], 1)


def _catch_up(meter: MeterMemory, now_s: int) -> MetrologyState:
    """Return the meter's state as of `now_s`, marked as one that faults have touched."""
    state = metrology.catch_up(meter, now_s)
    assert state is not None
    if not state.miscounts:
        state.miscounts.append(Miscount(0, state.no_energy, state.no_energy))
    return state


def _begin(meter: MeterMemory, now_s: int, name: str) -> MetrologyState:
    state = _catch_up(meter, now_s)
    meter.keep(DATA_FAULTS, " ".join([*in_force(meter), name]).encode())
    return state


def _watch_counting(meter: MeterMemory, state: MetrologyState) -> EffectTest:
    """Finish the start of a fault in counting, and return its test: a new flag, or energy miscounted."""
    metrology.save(meter)
    status = meter.stored(ids.STATUS)
    raise_flags(meter)
    is_flag_new = meter.stored(ids.STATUS) != status
    miscount = state.miscounts[-1]

    def has_had_effect() -> bool:
        true = state.true_energy(state.at_s)
        counted = subtract_energy(miscount.apply(true), miscount.counted)
        return is_flag_new or counted != subtract_energy(true, miscount.true)

    return has_had_effect


def _schedule_step(meter: MeterMemory, state: MetrologyState, step_us: int) -> None:
    due_s = state.at_s - state.wall_s % 60 + 60 + _STEP_AT_SECOND
    scheduled_actions.add(meter, ScheduledAction(CLOCK_DRIFT, 0, due_s, level=step_us))
