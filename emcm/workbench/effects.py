"""What follows from a program beyond the bytes that it writes, in words.

Each *effect* is a phrase with the program as its unwritten subject, like "resets demand". It is found on the
emulated meter, and never in the program: from how that meter differs from its twin, or from a procedure that
it carried out. The second matters because a new meter has no flags to clear, and a meter in service has.

An effect *explains* some of the differences. Those that none explains are counted table by table, so that
nothing is hidden.
"""

from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Sequence
from enum import IntEnum, auto
from typing import NamedTuple

from emcm.client.snapshot import PRIVATE_TABLES
from emcm.formats.values import format_duration
from emcm.kernel.clock import SECOND
from emcm.meter import programming, relays, scheduled_actions, standard_procedures
from emcm.meter.device import Meter
from emcm.meter.metrology_state import RELAY_OPEN, TEST_MODE
from emcm.models.profile import Profile
from emcm.protocols.c1219 import config as ids
from emcm.protocols.c1219.ids import MANUFACTURER, procedure_name, table_name
from emcm.protocols.c1219.lists import list_shape
from emcm.workbench.diff import CLOCK_PATHS, Difference
from emcm.workbench.trial import CLOCK_SLACK_US, TwinComparison


class Harm(IntEnum):
    """How much an effect matters. The order is our own, and the worst comes first."""

    CUTS_OFF = auto()
    LOSES_DATA = auto()
    AFTER_A_CUT = auto()
    BILLING = auto()
    UNKNOWN = auto()
    STATE = auto()
    NONE = auto()


class SideEffect(NamedTuple):
    """One thing that follows from a program, and the differences that it explains."""

    phrase: str
    harm: Harm
    explains: Sequence[Difference] = ()


_COLD_START = 0
_CLEAR_DATA = 3
_RESET_LIST = 4
# What a procedure does to a meter in service, though it may leave no trace in a new one.
_BY_PROCEDURE = {
    _COLD_START: SideEffect("makes a cold start", Harm.LOSES_DATA),
    1: SideEffect("makes a warm start", Harm.STATE),
    5: SideEffect("marks entries as read", Harm.STATE),
    7: SideEffect("clears the status flags", Harm.STATE),
    8: SideEffect("clears the manufacturer's status flags", Harm.STATE),
    **dict.fromkeys((12, 13), SideEffect("activates any pending tables", Harm.BILLING)),
    **dict.fromkeys((14, 15), SideEffect("clears any pending tables", Harm.LOSES_DATA)),
    20: SideEffect("has the meter make a call", Harm.STATE),
}
# The lists that are no load profile: each one's name, and the codes with which SP4 clears it.
_LISTS = {
    ids.SELF_READS: ("the self reads", b"\x02\xff"),
    ids.HISTORY_LOG: ("the history log", b"\x08\xff"),
    ids.EVENT_LOG: ("the event log", b"\x01"),
}
_LOAD_PROFILE = (ids.PROFILE_STATUS, *ids.PROFILE_DATA)
_LOAD_PROFILE_SETTINGS = (ids.UNITS, ids.CONSTANTS, ids.SOURCES, ids.PROFILE_LIMITS, ids.PROFILE_CONTROL)


def describe_effects(found: TwinComparison) -> list[SideEffect]:
    """Return the effects of a run. Between them they explain each difference that was not meant."""
    effects = [effect for observe in _OBSERVERS for effect in observe(found)]
    explained = {each.place for effect in effects for each in effect.explains}
    unexplained = [each for each in found.unmeant if each.place not in explained]
    return [*effects, *_count_by_table(unexplained)]


def in_order_of_harm(effects: Iterable[SideEffect]) -> list[str]:
    """Return each phrase once, the worst first."""
    ordered = sorted(effects, key=lambda effect: effect.harm)
    return list(dict.fromkeys(effect.phrase for effect in ordered))


def is_emulated(procedure: int, profile: Profile) -> bool:
    """Whether a meter does what the standard says. What it does for any other procedure is our invention."""
    return procedure in standard_procedures.BY_NUMBER and procedure not in profile.actions


def _relays(found: TwinComparison) -> Iterator[SideEffect]:
    """Yield what has happened to the control points, and what the meter is still going to do to them."""
    meter = found.subject.meter
    config = meter.profile.relays
    flags = [*config.flags.values(), *config.point_flags.values()]
    flag_names = {path.rpartition(".")[2] for path in flags}
    flag_tables = {path.partition(".")[0] for path in flags}
    shown = _in_tables(found, ids.CONTROL_STATUS) + [
        each for each in found.unmeant if each.is_under(flag_tables) and _name(each) in flag_names
    ]
    old = _levels(found.twin.meter)
    new = _levels(meter)
    seen = set(found.subject.levels_seen)
    if _has_stopped_counting(found, RELAY_OPEN):
        shown += _measurements(found)
        seen.add((0, relays.FULL - config.closed_level))
    for point, level in sorted(new - old):
        yield SideEffect(_switching(meter, point, level), Harm.CUTS_OFF, shown)
    for point, level in sorted(seen - old - new):
        yield SideEffect(f"{_switching(meter, point, level)} for a while", Harm.CUTS_OFF, shown)
    for action in scheduled_actions.load(meter):
        if action.kind in (relays.SWITCH, relays.REVERT):
            yield SideEffect(f"{_switching(meter, action.subject, action.level)} later", Harm.CUTS_OFF, shown)
        elif action.kind == relays.DISARM:
            yield SideEffect(f"arms {_point_name(action.subject)}", Harm.CUTS_OFF, shown)


def _levels(meter: Meter) -> set[tuple[int, int]]:
    """Return each control point with its present level."""
    return set(enumerate(point["OUTPUT_LEVEL"] for point in relays.points(meter)))


def _switching(meter: Meter, point: int, level: int) -> str:
    if level not in (0, relays.FULL):
        return f"sets {_point_name(point)} to {level} %"
    verb = "closes" if level == meter.profile.relays.closed_level else "opens"
    return f"{verb} {_point_name(point)}"


def _point_name(point: int) -> str:
    return f"control point {point}" if point else "the relay"


def _load_profile(found: TwinComparison) -> Iterator[SideEffect]:
    """Yield whether the load profile has lost what it held, and whether it still records."""
    shown = _in_tables(found, *_LOAD_PROFILE)
    profile = found.subject.meter.profile
    # A clone's load profile stands still, and only its status can show a loss.
    stands_still = not profile.tables.keys().isdisjoint(ids.PROFILE_DATA)
    is_emptied = any(_name(each) == "NBR_VALID_BLOCKS" and not each.after for each in shown)
    has_lost_a_set = _sets_with_a_past(found.twin.meter, found) - _sets_with_a_past(
        found.subject.meter, found
    )
    is_reprogrammed = any(each.table in _LOAD_PROFILE_SETTINGS for each in found.changes)
    if has_lost_a_set or is_emptied:
        yield SideEffect("erases the load profile", Harm.LOSES_DATA, shown)
    elif stands_still and (is_reprogrammed or _has_cleared_data(found)):
        yield SideEffect("may erase the load profile, which a clone can't show", Harm.LOSES_DATA)
    for each in shown:
        if _name(each) == "ACTIVE_MODE_FLAG" and each.after:
            yield SideEffect("starts the load profile", Harm.STATE, shown)
        elif _name(each) == "ACTIVE_MODE_FLAG":
            yield SideEffect("stops the load profile", Harm.LOSES_DATA, shown)


def _sets_with_a_past(meter: Meter, found: TwinComparison) -> set[int]:
    """Return the live load profile sets that hold something from before the run."""
    recordings = meter.metrology.recordings if meter.metrology else []
    start_s = found.start_us // SECOND
    return {each.table for each in recordings if any(run.start_s < start_s for run in each.runs)}


def _registers(found: TwinComparison) -> Iterator[SideEffect]:
    """Yield what has happened to the registers: a clearing, a demand reset, a pause in counting."""
    if _has_cleared_data(found):
        copies = _in_tables(found, ids.PREVIOUS_SEASON, ids.PREVIOUS_DEMAND_RESET)
        yield SideEffect("clears the registers", Harm.LOSES_DATA, _measurements(found) + copies)
    if _has_stopped_counting(found, TEST_MODE):
        yield SideEffect("stops the counting of energy", Harm.LOSES_DATA, _measurements(found))
    if (resets := _count_demand_resets(found)) > 0:
        demands = [each for each in _in_tables(found, ids.REGISTERS) if ".SUMMATIONS" not in each.path]
        times = {1: "", 2: " twice"}.get(resets, f" {resets} times")
        shown = demands + _in_tables(found, ids.PREVIOUS_DEMAND_RESET)
        yield SideEffect(f"resets demand{times}", Harm.BILLING, shown)


def _count_demand_resets(found: TwinComparison) -> int:
    """Return how many more demand resets the meter has had than its twin."""
    old = found.twin.meter.metrology
    new = found.subject.meter.metrology
    if old is not None and new is not None:
        return new.resets if _has_cleared_data(found) else new.resets - old.resets
    if _has_cleared_data(found):
        return 0
    for each in _in_tables(found, ids.REGISTERS):
        if _name(each) == "NBR_DEMAND_RESETS" and None not in (each.before, each.after):
            return int(each.after - each.before) % 256
    return 1 if _in_tables(found, ids.PREVIOUS_DEMAND_RESET) else 0


def _time_of_use(found: TwinComparison) -> Iterator[SideEffect]:
    """Yield what has happened to the clock, the season and the tier."""
    meter = found.subject.meter
    if ids.CLOCK in meter.changed:
        shown = [
            each for each in found.unmeant if each.is_under(CLOCK_PATHS) or _name(each) == "TIME_REMAINING"
        ]
        yield SideEffect("sets the clock", Harm.STATE, shown)
    if abs(meter.ahead_us) > CLOCK_SLACK_US:
        gap = format_duration(round(abs(meter.ahead_us) / SECOND) * SECOND)
        yield SideEffect(
            f"leaves the clock {gap} {'ahead' if meter.ahead_us > 0 else 'behind'}", Harm.BILLING
        )
    status = _in_tables(found, ids.CLOCK_STATE)
    if season := [each for each in status if _name(each) == "SEASON"]:
        yield SideEffect("changes the season", Harm.BILLING, season + _in_tables(found, ids.PREVIOUS_SEASON))
    if tier := [each for each in status if _name(each).endswith("_TIER")]:
        counted = [each for each in found.unmeant if each.is_under(["ST23.TIER_DATA_BLOCK"])]
        yield SideEffect("changes the tier in force", Harm.BILLING, tier + counted)


def _status(found: TwinComparison) -> Iterator[SideEffect]:
    """Yield the changes of ST3: the meter's mode, and the flags that it has raised."""
    status = _in_tables(found, ids.STATUS)
    mode = [each for each in status if each.is_under(["ST3.ED_MODE"])]
    if mode:
        yield SideEffect("changes the meter's mode", Harm.BILLING, mode)
    for each in status:
        if each not in mode and (each.before, each.after) == (0, 1):
            yield SideEffect(f"sets the status flag {_name(each)}", Harm.STATE, [each])


def _lists(found: TwinComparison) -> Iterator[SideEffect]:
    """Yield what the logs and the self reads have lost and gained."""
    meter = found.subject.meter
    reset_codes = {call.parameters for call in found.subject.calls if call.procedure == _RESET_LIST}
    for table, (name, codes) in _LISTS.items():
        if table not in meter.profile.config.tables:
            continue
        shown = _in_tables(found, table)
        added, lost = _count_entries(found, table) if shown else (0, 0)
        is_reset = any(bytes((code,)) in reset_codes for code in codes)
        is_cleared_with_data = _has_cleared_data(found) and table != ids.EVENT_LOG
        if lost or is_reset or is_cleared_with_data:
            yield SideEffect(f"clears {name}", Harm.LOSES_DATA, shown)
        if added and table == ids.SELF_READS:
            yield SideEffect(
                "makes a self read" if added == 1 else f"makes {added} self reads", Harm.STATE, shown
            )
        elif added:
            yield SideEffect(
                f"adds {added:,} {'entry' if added == 1 else 'entries'} to {name}", Harm.NONE, shown
            )


def _count_entries(found: TwinComparison, table: int) -> tuple[int, int]:
    """Return how many entries a list has gained, and how many it has lost other than to make room."""
    headers = []
    for meter in (found.twin.meter, found.subject.meter):
        shape = list_shape(meter.setup.layouts, table)
        data = meter.stored(table) or b""
        if shape is None or len(data) < shape.size:
            return 0, 0
        headers.append(shape.header.decode(data))
    assert shape is not None
    old, new = headers
    added = max(0, new["LAST_ENTRY_SEQ_NBR"] - old["LAST_ENTRY_SEQ_NBR"])
    expected = min(shape.slots, old["NBR_VALID_ENTRIES"] + added)
    return added, max(0, expected - new["NBR_VALID_ENTRIES"])


def _unseen(found: TwinComparison) -> Iterator[SideEffect]:
    """Yield what was done to the meter that the compared tables need not show."""
    subject = found.subject
    for procedure, _parameters in subject.calls:
        if not is_emulated(procedure, subject.meter.profile):
            yield SideEffect(
                f"calls {procedure_name(procedure)}, whose effect a rehearsal can't know", Harm.UNKNOWN
            )
        elif procedure in _BY_PROCEDURE:
            yield _BY_PROCEDURE[procedure]._replace(explains=_cleared_flags(found, procedure))
    for table, _offsets in subject.writes:
        if table in PRIVATE_TABLES:
            yield SideEffect(
                f"writes the security table {table_name(table)}, which is not shown", Harm.UNKNOWN
            )
    for table in programming.pending_tables(subject.meter):
        yield SideEffect(f"leaves a pending copy of {table_name(table)}", Harm.BILLING)


def _cleared_flags(found: TwinComparison, procedure: int) -> list[Difference]:
    """Return the flags of ST3 that SP7 or SP8 has cleared."""
    path = {7: "ST3.ED_STD_STATUS", 8: "ST3.ED_MFG_STATUS"}.get(procedure)
    return [each for each in found.unmeant if path and each.path.startswith(path) and not each.after]


def _count_by_table(unexplained: list[Difference]) -> Iterator[SideEffect]:
    """Yield a phrase for each table, for the differences that we have no better words for."""
    fields: Counter[int] = Counter()
    for each in unexplained:
        if each.offset is None:
            state = "unreadable" if each.after is None else "readable"
            yield SideEffect(f"makes {each.path} {state}", Harm.LOSES_DATA, [each])
        else:
            fields[each.table] += 1
    for table, count in fields.items():
        counted = [each for each in unexplained if each.table == table]
        unit = "field" if count == 1 else "fields"
        yield SideEffect(f"changes {count:,} {unit} of {table_name(table)}", Harm.STATE, counted)


def _has_cleared_data(found: TwinComparison) -> bool:
    profile = found.subject.meter.profile
    called = {call.procedure for call in found.subject.calls if is_emulated(call.procedure, profile)}
    return not called.isdisjoint((_COLD_START, _CLEAR_DATA))


def _has_stopped_counting(found: TwinComparison, cause: int) -> bool:
    """Whether a stop cause has held in the meter at any time, though its twin never had it."""

    def has_held(meter: Meter) -> bool:
        stop_history = meter.metrology.stop_history if meter.metrology else []
        return any(causes & cause for _time_s, causes, *_uncounted in stop_history)

    return has_held(found.subject.meter) and not has_held(found.twin.meter)


def _measurements(found: TwinComparison) -> list[Difference]:
    """Return the differences in what the meter has counted and what it measures at present."""
    live = [table for table in found.subject.meter.profile.live if table & MANUFACTURER]
    return _in_tables(found, ids.REGISTERS, ids.PRESENT_VALUES, *ids.PROFILE_DATA, *live)


def _in_tables(found: TwinComparison, *tables: int) -> list[Difference]:
    """Return the fields of some tables that have changed without being written."""
    return [each for each in found.unmeant if each.table in tables and each.offset is not None]


def _name(difference: Difference) -> str:
    return difference.path.rpartition(".")[2]


_OBSERVERS: tuple[Callable[[TwinComparison], Iterator[SideEffect]], ...] = (
    _relays,
    _load_profile,
    _registers,
    _time_of_use,
    _status,
    _unseen,
    _lists,
)
