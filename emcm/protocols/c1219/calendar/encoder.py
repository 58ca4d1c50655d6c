"""Lays a calendar out as one meter's ST54.

The table has a fixed number of slots, and the standard has no mark for an unused one. So they are filled with
what does no harm, however a meter reads them:

| Unused slot | Holds | Because |
| --- | --- | --- |
| A date | zeros | Month 0 never comes, and action 0 does nothing |
| A tier switch | the last switch again | Zeros would say "day schedule 0 has tier 0 from 00:00" |
| A season | the last season's days | A meter may still be in that season, and needs real days there |
| A special schedule | the season's Sunday | No date leads to it, but it names a real day |

Tier switches and the dates that do not recur are always sorted. Recurring dates are if ST51 asks for it.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from datetime import date

from emcm.formats.yaml_tree import Place
from emcm.protocols.c1219 import config as ids
from emcm.protocols.c1219.calendar.dates import Periodic, Recurring, When
from emcm.protocols.c1219.calendar.decoder import MeterCalendar, decode_calendar, has_calendar
from emcm.protocols.c1219.calendar.model import (
    HOLIDAY_KEYS,
    WEEKDAY_GROUPS,
    WEEKDAY_KEYS,
    Dates,
    ReadableCalendar,
    Season,
    Switch,
)
from emcm.protocols.c1219.calendar_table import (
    DST_OFF,
    DST_ON,
    FIRST_SEASON,
    FIRST_SPECIAL,
    NO_ACTION,
    PERIODIC,
    WEEKDAYS,
    tier_count,
)
from emcm.protocols.c1219.config import MisfitError
from emcm.protocols.c1219.layouts import Layouts, Values


@dataclass
class _DateEntry:
    when: When
    action: Values
    # Empty for an entry that is kept from the meter.
    place: Place


def encode_calendar(calendar: ReadableCalendar, layouts: Layouts) -> bytes:
    """Return the whole ST54 that gives this meter the calendar: its present bytes, if they already do.

    Raises InputError at the part that the meter has no room for, and MissingTableError unless `layouts` has
    the meter's ST0, ST21, ST51 and ST54.
    """
    try:
        if not has_calendar(layouts):
            raise calendar.error(
                (),
                "this meter has no calendar (ST54)",
                'leave such meters out with `only: {"ST0.STD_TBLS_USED[54]": 1}`',
            )
        present = decode_calendar(layouts)
    except MisfitError as error:
        fix = "this meter does not lay its calendar out as the standard does; leave it out with `only`"
        raise calendar.error((), error.cause, fix) from None
    if calendar.daylight_saving is None:
        calendar = replace(calendar, daylight_saving=present.calendar.daylight_saving)
    shape, data = layouts.shape_and_bytes(ids.CALENDAR)
    if _means_the_same(present, calendar):
        return data
    return shape.encode(_Encoder(calendar, layouts).fields()) + data[shape.size :]


def _means_the_same(present: MeterCalendar, wanted: ReadableCalendar) -> bool:
    count = len(wanted.seasons)
    if present.problems or present.seasons_in_use > count:
        return False
    return replace(present.calendar, seasons=present.calendar.seasons[:count]).meaning() == wanted.meaning()


class _Encoder:
    """Works out the fields of ST54, and refuses what the meter has no room for."""

    def __init__(self, calendar: ReadableCalendar, layouts: Layouts) -> None:
        self._calendar = calendar
        self._layouts = layouts
        self._day_numbers = {name: number for number, name in enumerate(calendar.days)}

    def fields(self) -> Values:
        rows = self._season_rows()
        switches = self._tier_switches()
        entries = self._date_entries()
        anchor = self._anchor(entries)
        return {
            "ANCHOR_DATE": anchor,
            "NON_RECURR_DATES": self._single_dates(entries),
            "RECURR_DATES": self._recurring_dates(entries, anchor),
            "TIER_SWITCHES": switches,
            "DAILY_SCHEDULE_ID_MATRIX": rows,
        }

    def _limit(self, name: str) -> int:
        return int(self._layouts.value(ids.TIME_IN_USE, name))

    def _check_room(self, places: list[Place], name: str, things: str, fix: str) -> None:
        """Refuse the first of `places` for which the field `name` of ST51 has no room."""
        room = self._limit(name)
        if len(places) > room:
            cause = f"too many {things}: the calendar needs {len(places)}, and this meter has room for {room}"
            raise self._calendar.error(places[room], f"{cause} (ST51.{name})", fix)

    def _season_rows(self) -> list[Values]:
        seasons = self._calendar.seasons
        places: list[Place] = [("seasons", number) for number in range(len(seasons))]
        self._check_room(places, "NBR_SEASONS", "seasons", "give `from` a list for a season that returns")
        for key in self._calendar.holidays:
            needed: list[Place] = [(key,)] * (HOLIDAY_KEYS.index(key) + 1)
            self._check_room(needed, "NBR_SPECIAL_SCHED", "kinds of holiday", f"remove `{key}`")
        rows = {number: self._row(number, season) for number, season in enumerate(seasons) if season.days}
        if not rows:
            return []
        return [rows.get(number, rows[max(rows)]) for number in range(self._limit("NBR_SEASONS"))]

    def _row(self, number: int, season: Season) -> Values:
        days = {key: self._day_numbers[name] for key, name in season.days.items()}
        if not self._limit("SEPARATE_WEEKDAYS_FLAG"):
            self._refuse_separate_weekdays(number, season)
        special_count = self._limit("NBR_SPECIAL_SCHED")
        specials = [days.get(key, days["sundays"]) for key in HOLIDAY_KEYS]
        specials += [days["sundays"]] * special_count
        # The layout takes either the one field for weekdays, or the five.
        row: Values = {"WEEKDAY_SCHEDULE": days["mondays"], "SPECIAL_SCHEDULE": specials[:special_count]}
        for weekday, key in zip(WEEKDAYS, WEEKDAY_KEYS, strict=True):
            row[f"{weekday.upper()}_SCHEDULE"] = days[key]
        return row

    def _refuse_separate_weekdays(self, number: int, season: Season) -> None:
        tiers = self._calendar.tiers_of(season)
        for key in WEEKDAY_GROUPS["weekdays"]:
            if tiers[key] != tiers["mondays"]:
                cause = f"{key} differ from mondays, but this meter has one day for all of Monday to Friday"
                place = ("seasons", number, key)
                raise self._calendar.error(place, f"{cause} (ST51.SEPARATE_WEEKDAYS_FLAG)", "use `weekdays`")

    def _tier_switches(self) -> list[Values]:
        entries = []
        places = []
        for name, day in self._calendar.days.items():
            for switch in day:
                for fields in self._switch_fields(switch):
                    entries.append({"TIER_SWITCH": fields, "DAY_SCH_NUM": self._day_numbers[name]})
                    places.append(switch.place)
        self._check_room(
            places, "NBR_TIER_SWITCHES", "tier switches", "use fewer days, or fewer times in them"
        )
        return entries + entries[-1:] * (self._limit("NBR_TIER_SWITCHES") - len(entries))

    def _switch_fields(self, switch: Switch) -> Iterator[Values]:
        """Yield a switch's entry, or its two entries if summations and demands go to different tiers."""
        if switch.summations != switch.demands and not self._limit("SEPARATE_SUM_DEMANDS_FLAG"):
            cause = "this meter switches summations and demands together (ST51.SEPARATE_SUM_DEMANDS_FLAG)"
            raise self._calendar.error(switch.place, cause, "give one tier for both")
        count = tier_count(self._layouts)
        hour, minute = divmod(switch.minute, 60)
        for tier in dict.fromkeys((switch.summations, switch.demands)):
            if tier is None:
                continue
            if tier >= max(count, 1):
                cause = f"tier {tier} needs {tier + 1} tiers, and this meter has {count} (ST21.NBR_TIERS)"
                raise self._calendar.error(switch.place, cause, "mind that tiers count from 0")
            yield {
                "NEW_TIER": tier,
                "SUMMATION_SWITCH_FLAG": int(tier == switch.summations),
                "DEMANDS_SWITCH_FLAG": int(tier == switch.demands),
                "SWITCH_MIN": minute,
                "SWITCH_HOUR": hour,
            }

    def _date_entries(self) -> list[_DateEntry]:
        """Return an entry for each date. A demand reset or a self read shares one that has its date."""
        calendar = self._calendar
        starts, ends = calendar.daylight_saving or ({}, {})
        by_code: dict[int, Dates] = {DST_ON: starts, DST_OFF: ends}
        by_code |= {FIRST_SEASON + number: season.starts for number, season in enumerate(calendar.seasons)}
        by_code |= {
            FIRST_SPECIAL + HOLIDAY_KEYS.index(key): dates for key, dates in calendar.holidays.items()
        }
        entries = [
            _DateEntry(when, {"CALENDAR_CTRL": code}, place)
            for code, dates in by_code.items()
            for when, place in dates.items()
        ]
        flags = {"DEMAND_RESET_FLAG": calendar.demand_resets, "SELF_READ_FLAG": calendar.self_reads}
        for flag, dates in flags.items():
            for when, place in dates.items():
                entry = next((each for each in entries if each.when == when), None)
                if entry is None:
                    entry = _DateEntry(when, {"CALENDAR_CTRL": NO_ACTION}, place)
                    entries.append(entry)
                entry.action[flag] = 1
        return entries

    def _check_room_for_dates(self, entries: list[_DateEntry], name: str, things: str) -> None:
        fix = "use fewer"
        if kept := sum(not entry.place for entry in entries):
            fix += (
                f"; the meter's own daylight saving takes {kept} of them, unless you give `daylight_saving`"
            )
        self._check_room([entry.place for entry in entries], name, things, fix)

    def _single_dates(self, entries: list[_DateEntry]) -> list[Values]:
        entries = [entry for entry in entries if isinstance(entry.when, date)]
        self._check_room_for_dates(entries, "NBR_NON_RECURR_DATES", "dates with a year")
        fields: list[Values] = [
            {"NON_RECURR_DATE": each.when, "CALENDAR_ACTION": each.action} for each in entries
        ]
        return sorted(fields, key=lambda each: each["NON_RECURR_DATE"])

    def _recurring_dates(self, entries: list[_DateEntry], anchor: date | bytes | None) -> list[Values]:
        entries = [entry for entry in entries if not isinstance(entry.when, date)]
        self._check_room_for_dates(entries, "NBR_RECURR_DATES", "recurring dates")
        fields = [
            {"RECURR_DATE": _rdate(each.when, anchor), "CALENDAR_ACTION": each.action} for each in entries
        ]
        if self._limit("SORT_DATES_FLAG"):
            fields.sort(key=lambda each: [each["RECURR_DATE"][name] for name in ("MONTH", "DAY", "OFFSET")])
        return fields

    def _anchor(self, entries: list[_DateEntry]) -> date | bytes | None:
        """Return the date from which periods count. The meter keeps its own if the calendar has no period."""
        periodic = [(entry.when.start, entry.place) for entry in entries if isinstance(entry.when, Periodic)]
        if not periodic:
            own: date | bytes | None = self._layouts.values(ids.CALENDAR).get("ANCHOR_DATE")
            return own
        if not self._limit("ANCHOR_DATE_FLAG"):
            cause = "this meter has no date to count days from (ST51.ANCHOR_DATE_FLAG)"
            raise self._calendar.error(periodic[0][1], cause, "use a weekly or a monthly date")
        return min(start for start, _ in periodic)


def _rdate(when: When, anchor: date | bytes | None) -> Values:
    if isinstance(when, Recurring):
        return {"MONTH": when.month, "OFFSET": when.offset, "WEEKDAY": when.weekday, "DAY": when.day}
    assert isinstance(when, Periodic)
    assert isinstance(anchor, date)
    # The bits of the other three fields hold the period and the delta.
    bits = when.period | ((when.start - anchor).days % when.period) << 6
    return {"MONTH": PERIODIC, "OFFSET": bits & 0xF, "WEEKDAY": bits >> 4 & 0x7, "DAY": bits >> 7}
