"""Reads the calendar that is in a meter's ST54."""

from datetime import date, timedelta
from typing import NamedTuple

from emcm.protocols.c1219 import config as ids
from emcm.protocols.c1219.calendar.dates import Periodic, Recurring, When
from emcm.protocols.c1219.calendar.model import (
    HOLIDAY_KEYS,
    WEEKDAY_KEYS,
    Dates,
    Day,
    DaylightSaving,
    ReadableCalendar,
    Season,
    Switch,
)
from emcm.protocols.c1219.calendar_table import (
    DST_OFF,
    DST_ON,
    FIRST_SEASON,
    FIRST_SPECIAL,
    PERIODIC,
    CalendarTable,
    DateSlot,
    period_and_delta,
)
from emcm.protocols.c1219.config import LayoutError
from emcm.protocols.c1219.layouts import Layouts

_MOST_BYTES_SHOWN = 16


class MeterCalendar(NamedTuple):
    """What an ST54 says. Its senseless entries are in `problems`, and not in `calendar`."""

    # It has a season for each of the table's rows, and calls day schedule 2 `day_2`.
    calendar: ReadableCalendar
    # How many seasons are left without those at the end that only fill the table.
    seasons_in_use: int
    problems: list[str]
    # What else the table holds, which has no bearing on the calendar as far as we know.
    notes: list[str]


def has_calendar(layouts: Layouts) -> bool:
    """Say whether the meter has an ST54 with room for anything."""
    return ids.CALENDAR in layouts.config.tables and layouts.shape(ids.CALENDAR).size > 0


def decode_calendar(layouts: Layouts) -> MeterCalendar:
    """Read the meter's calendar. Raises LayoutError if it has none, or if ST54 does not fit its layout."""
    if not has_calendar(layouts):
        raise LayoutError("this meter has no calendar (ST54)")
    table = CalendarTable(layouts)
    holidays = {
        key: dates
        for number, key in enumerate(HOLIDAY_KEYS)
        if (dates := _dates(table, FIRST_SPECIAL + number))
    }
    days = _days(table)
    seasons = [_season(table, number, days, list(holidays)) for number in range(len(table.rows))]
    used = {name for season in seasons for name in season.days.values()}
    calendar = ReadableCalendar(
        days={name: day for name, day in days.items() if name in used},
        seasons=tuple(seasons),
        holidays=holidays,
        demand_resets={_when(table, slot): () for slot in table.dates if slot.action["DEMAND_RESET_FLAG"]},
        self_reads={_when(table, slot): () for slot in table.dates if slot.action["SELF_READ_FLAG"]},
        daylight_saving=DaylightSaving(_dates(table, DST_ON), _dates(table, DST_OFF)),
    )
    unused = {name: day for name, day in days.items() if name not in used}
    return MeterCalendar(
        calendar, _seasons_in_use(table, seasons), table.problems, _notes(layouts, table, unused)
    )


def day_in_words(day: Day) -> str:
    """Return a day's tiers, like `tier 0 from 00:00, tier 2 from 16:00`."""
    if not day:
        return "no tier"
    if len(day) == 1 and day[0].minute == 0:
        return f"tier {_tier_in_words(day[0])} all day"
    return ", ".join(f"tier {_tier_in_words(switch)} from {switch.time}" for switch in day)


def _tier_in_words(switch: Switch) -> str:
    if switch.summations == switch.demands:
        return str(switch.summations)
    tiers = {"summations": switch.summations, "demands": switch.demands}
    return " and ".join(f"{tier} for {kind}" for kind, tier in tiers.items() if tier is not None)


def _day_name(number: int) -> str:
    return f"day_{number}"


def _days(table: CalendarTable) -> dict[str, Day]:
    days: dict[str, dict[int, Switch]] = {}
    for slot in sorted(table.switches):
        switches = days.setdefault(_day_name(slot.day), {})
        switch = switches.get(slot.minute, Switch(slot.minute, None, None))
        if slot.summations:
            switch = switch._replace(summations=slot.tier)
        if slot.demands:
            switch = switch._replace(demands=slot.tier)
        switches[slot.minute] = switch
    return {name: tuple(switches.values()) for name, switches in days.items()}


def _season(table: CalendarTable, number: int, days: dict[str, Day], holiday_keys: list[str]) -> Season:
    row = table.rows[number]
    starts = _dates(table, FIRST_SEASON + number)
    if row.is_blank and _day_name(row.week[0]) not in days:
        return Season(starts, {})
    numbers = dict(zip(WEEKDAY_KEYS, row.week, strict=True))
    numbers |= {key: row.specials[HOLIDAY_KEYS.index(key)] for key in holiday_keys}
    return Season(starts, {key: _day_name(day) for key, day in numbers.items()})


def _seasons_in_use(table: CalendarTable, seasons: list[Season]) -> int:
    count = len(seasons)
    while count > 1:
        last = seasons[count - 1]
        only_fills = table.rows[count - 1].is_blank or last.days == seasons[count - 2].days
        if last.starts or not only_fills:
            break
        count -= 1
    return count


def _dates(table: CalendarTable, code: int) -> Dates:
    return {_when(table, slot): () for slot in table.dates if slot.action["CALENDAR_CTRL"] == code}


def _when(table: CalendarTable, slot: DateSlot) -> When:
    rule = slot.when
    if isinstance(rule, date):
        return rule
    if rule["MONTH"] == PERIODIC and table.anchor:
        period, delta = period_and_delta(rule)
        return Periodic(period, table.anchor + timedelta(delta))
    return Recurring.of(rule["MONTH"], rule["DAY"], rule["OFFSET"], rule["WEEKDAY"])


def _notes(layouts: Layouts, table: CalendarTable, unused_days: dict[str, Day]) -> list[str]:
    blank_day = (Switch(0, 0, 0),)
    notes = [
        f"{name} is never used, and has {day_in_words(day)}"
        for name, day in unused_days.items()
        if (name, day) != (_day_name(0), blank_day)
    ]
    notes += [
        f"{path} has a bit set to which the standard gives no meaning" for path in table.with_spare_bits
    ]
    shape, data = layouts.shape_and_bytes(ids.CALENDAR)
    if vendors := data[shape.size :]:
        shown = vendors.hex(" ") if len(vendors) <= _MOST_BYTES_SHOWN else f"{len(vendors):,} of them"
        notes.append(f"ST54 ends in bytes of the vendor's own, which a new calendar keeps: {shown}")
    return notes
