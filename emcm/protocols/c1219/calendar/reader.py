"""Reads a calendar from YAML. Whatever could be a slip, or could be read in two ways, is refused."""

import re
from collections.abc import Mapping, Sequence
from typing import Any

from emcm.formats.values import quoted
from emcm.formats.yaml_tree import Place, YamlTree
from emcm.kernel.errors import InputError, suggest
from emcm.protocols.c1219.calendar.dates import When, parse_when
from emcm.protocols.c1219.calendar.model import (
    HOLIDAY_KEYS,
    NEVER,
    UNCHANGED,
    WEEKDAY_GROUPS,
    WEEKDAY_KEYS,
    Dates,
    Day,
    DaylightSaving,
    ReadableCalendar,
    Season,
    Switch,
)
from emcm.protocols.c1219.calendar_table import MOST_SEASONS, MOST_TIERS

_KEYS = ("days", "seasons", "demand_resets", "self_reads", "daylight_saving", "notes", *HOLIDAY_KEYS)
_SEASON_KEYS = ("from", *WEEKDAY_GROUPS, *WEEKDAY_KEYS, *HOLIDAY_KEYS)
_GROUP_OF = {key: group for group, keys in WEEKDAY_GROUPS.items() for key in keys}
# A day schedule's number is one byte, and FF marks an unused slot.
_MOST_DAYS = 255

_DAY_EXAMPLE = '{"00:00": 0, "16:00": 2}'
_SEASON_EXAMPLE = "{from: Oct 1, weekdays: flat, saturdays: flat, sundays: flat}"


def read_calendar(tree: YamlTree) -> ReadableCalendar:
    """Read the value of a `calendar:` key. Raises InputError, with the file and the line."""
    return _Reader(tree).calendar()


class _Reader:
    def __init__(self, tree: YamlTree) -> None:
        self._tree = tree
        self._error = tree.error

    def calendar(self) -> ReadableCalendar:
        data = self._tree.data
        if isinstance(data, dict) and "problems" in data:
            cause = "this calendar was read from a meter in which it makes no sense"
            raise self._error(("problems",), cause, "correct what `problems` lists, and remove that key")
        data = self._mapping((), data, "the calendar", "{days: ..., seasons: ...}", _KEYS)
        self._check_notes(data.get("notes", []))
        days = self._days(data.get("days", {}))
        holidays = {key: dates for key in HOLIDAY_KEYS if (dates := self._dates_under(data, key))}
        self._refuse_shared_dates(list(holidays.values()))
        if "seasons" not in data:
            raise self._error((), "the calendar has no `seasons`", f"add `seasons: [{_SEASON_EXAMPLE}]`")
        seasons = self._seasons(data["seasons"], days, holidays)
        self._refuse_unused_days(days, seasons)
        return ReadableCalendar(
            days=days,
            seasons=seasons,
            holidays=holidays,
            demand_resets=self._dates_under(data, "demand_resets"),
            self_reads=self._dates_under(data, "self_reads"),
            daylight_saving=self._daylight_saving(data),
            source=self._tree,
        )

    def _mapping(self, place: Place, value: Any, what: str, like: str, keys: Sequence[str] = ()) -> Any:
        """Return `value`, which must be a mapping, and have only `keys` if any are given."""
        if not isinstance(value, dict):
            raise self._error(place, f"{what} must be a mapping", f"write it like {like}")
        for key in value:
            if keys and key not in keys:
                raise self._error((*place, key), f"unknown key {quoted(key)} in {what}", suggest(key, keys))
        return value

    def _check_notes(self, notes: Any) -> None:
        if not isinstance(notes, list) or not all(isinstance(note, str) for note in notes):
            raise self._error(("notes",), "`notes` must be a list of texts", "remove it: it has no effect")

    def _days(self, value: Any) -> dict[str, Day]:
        days = self._mapping(("days",), value, "`days`", f"{{summer: {_DAY_EXAMPLE}}}")
        if len(days) > _MOST_DAYS:
            raise self._error(("days",), f"there are {len(days)} days", f"keep at most {_MOST_DAYS}")
        return {name: self._day(name, times) for name, times in days.items()}

    def _day(self, name: str, value: Any) -> Day:
        place = ("days", name)
        what = f"the day {quoted(name)}"
        switches: dict[int, Switch] = {}
        for time, tier in self._mapping(place, value, what, _DAY_EXAMPLE).items():
            switch = self._switch((*place, time), time, tier)
            if switch.minute in switches:
                raise self._error(switch.place, f"{what} has {switch.time} twice", "keep one")
            self._refuse_twelve_hour_clock(time, switch, max(switches, default=0))
            switches[switch.minute] = switch
        if 0 not in switches:
            fix = f'add "00:00": 0, or "00:00": {UNCHANGED} to go on in the tier of the day before'
            raise self._error(place, f"{what} does not say in which tier it starts", fix)
        day = [each for each in switches.values() if (each.summations, each.demands) != (None, None)]
        if not day:
            raise self._error(place, f"{what} has no tier", f"write it like {_DAY_EXAMPLE}")
        return tuple(sorted(day, key=lambda switch: switch.minute))

    def _refuse_twelve_hour_clock(self, time: str, switch: Switch, latest_minute: int) -> None:
        """Refuse a time like 8:00 that follows 16:00, as it may be meant for the evening."""
        evening = switch._replace(minute=switch.minute + 12 * 60)
        if re.match("[1-9]:", time) and switch.minute < latest_minute < evening.minute:
            cause = f"{time} follows a later time, so it could be morning or evening"
            raise self._error(switch.place, cause, f"write {switch.time} or {evening.time}")

    def _switch(self, place: Place, time: str, value: Any) -> Switch:
        minute = self._minute(place, time)
        if value == UNCHANGED and minute == 0:
            return Switch(minute, None, None, place)
        if not value or not isinstance(value, dict):
            tier = self._tier(place, value)
            return Switch(minute, tier, tier, place)
        self._mapping(place, value, "a switch", "{summations: 1, demands: 2}", ("summations", "demands"))
        tiers = {key: self._tier((*place, key), tier) for key, tier in value.items()}
        return Switch(minute, tiers.get("summations"), tiers.get("demands"), place)

    def _minute(self, place: Place, time: str) -> int:
        match = re.fullmatch(r"([0-9]{1,2}):([0-9]{2})", time)
        if not match:
            fix = 'write hours and minutes on the 24-hour clock, and then the tier, like "16:00": 2'
            raise self._error(place, f"{quoted(time)} is not a time of day", fix)
        hour, minute = map(int, match.groups())
        if hour > 23 or minute > 59:
            fix = "give one from 00:00 to 23:59; a day's last tier lasts until midnight"
            raise self._error(place, f"{quoted(time)} is not a real time", fix)
        return 60 * hour + minute

    def _tier(self, place: Place, value: Any) -> int:
        fix = f"give a number from 0 to {MOST_TIERS - 1}; a meter's tier A is 0"
        if not isinstance(value, str):
            raise self._error(place, f"{quoted(str(place[-1]))} needs one tier", fix)
        if not re.fullmatch("[0-9]", value) or int(value) >= MOST_TIERS:
            raise self._error(place, f"{quoted(value)} is not a tier", fix)
        return int(value)

    def _seasons(
        self, value: Any, days: Mapping[str, Day], holidays: Mapping[str, Dates]
    ) -> tuple[Season, ...]:
        place: Place = ("seasons",)
        if not isinstance(value, list):
            raise self._error(place, "`seasons` must be a list", f"write it like [{_SEASON_EXAMPLE}]")
        if len(value) > MOST_SEASONS:
            cause = f"there are {len(value)} seasons, but no meter has room for more than {MOST_SEASONS}"
            raise self._error((*place, MOST_SEASONS), cause, "give `from` a list for a season that returns")
        seasons = []
        for number, item in enumerate(value):
            place = ("seasons", number)
            given = self._mapping(place, item, "a season", _SEASON_EXAMPLE, _SEASON_KEYS)
            if "from" not in given and len(value) > 1:
                fix = f"add `from: Oct 1`, or `from: {NEVER}` if only a command starts it"
                raise self._error(place, "this season does not say when it starts", fix)
            starts = self._dates_under(given, "from", place)
            names = {key: self._day_name((*place, key), given[key], days) for key in given if key != "from"}
            only_holds_a_number = given.get("from") == NEVER and not names
            if days and not only_holds_a_number:
                names = self._day_for_each_kind(place, names, holidays)
            seasons.append(Season(starts, names))
        self._refuse_shared_dates([season.starts for season in seasons])
        return tuple(seasons)

    def _day_name(self, place: Place, name: Any, days: Mapping[str, Day]) -> str:
        if isinstance(name, str) and name in days:
            return str(name)
        if not isinstance(name, str):
            raise self._error(place, f"`{place[-1]}` needs the name of a day", "give one of those in `days`")
        fix = suggest(name, days) if days else f"add `days`, and define it there like {_DAY_EXAMPLE}"
        raise self._error(place, f"there is no day {quoted(name)} in `days`", fix)

    def _day_for_each_kind(
        self, place: Place, given: Mapping[str, str], holidays: Mapping[str, Dates]
    ) -> dict[str, str]:
        """Return a season's day for each weekday and each kind of holiday. `fridays` outranks `weekdays`."""
        for group, keys in WEEKDAY_GROUPS.items():
            if group in given and all(key in given for key in keys):
                cause = f"`{group}` has no effect, as each of those days is given too"
                raise self._error((*place, group), cause, "remove it")
        names = {key: name for key, name in given.items() if key in HOLIDAY_KEYS}
        for key in (*WEEKDAY_KEYS[1:], WEEKDAY_KEYS[0], *holidays):
            name = given.get(key, given.get(_GROUP_OF.get(key, key)))
            if name is None:
                has_no_weekday = given.keys().isdisjoint(WEEKDAY_GROUPS["weekdays"])
                missing = "weekdays" if key == "mondays" and has_no_weekday else key
                fix = f"add `{missing}:` and the name of a day"
                raise self._error(place, f"this season has no day for {missing}", fix)
            names[key] = name
        return names

    def _refuse_unused_days(self, days: Mapping[str, Day], seasons: Sequence[Season]) -> None:
        used = {name for season in seasons for name in season.days.values()}
        for name in days:
            if name not in used:
                cause = f"no season uses the day {quoted(name)}"
                raise self._error(("days", name), cause, "name it in a season, or remove it")

    def _daylight_saving(self, data: Mapping[str, Any]) -> DaylightSaving | None:
        key = "daylight_saving"
        if key not in data:
            return None
        if data[key] == NEVER:
            return DaylightSaving({}, {})
        like = f"{{starts: second Sunday of March, ends: first Sunday of November}}, or as `{NEVER}`"
        given = self._mapping((key,), data[key], f"`{key}`", like, DaylightSaving._fields)
        if len(given) < len(DaylightSaving._fields):
            raise self._error((key,), f"`{key}` needs both `starts` and `ends`", f"write it like {like}")
        saving = DaylightSaving(*(self._dates_under(given, end, (key,)) for end in DaylightSaving._fields))
        self._refuse_shared_dates(saving)
        return saving

    def _dates_under(self, data: Mapping[str, Any], key: str, outer: Place = ()) -> Dates:
        """Read one date, a list of them or `never`. A key that is left out has none."""
        place = (*outer, key)
        value = data.get(key, NEVER)
        if value == NEVER:
            return {}
        if not isinstance(value, list):
            return {self._date(place, value): place}
        dates = [{self._date((*place, n), text): (*place, n)} for n, text in enumerate(value)]
        self._refuse_shared_dates(dates)
        return {when: where for each in dates for when, where in each.items()}

    def _date(self, place: Place, text: Any) -> When:
        if not isinstance(text, str):
            raise self._error(place, "a date is needed here", "write it like Oct 1, or last Monday of May")
        try:
            return parse_when(text)
        except InputError as error:
            raise self._error(place, error.cause, error.fix) from None

    def _refuse_shared_dates(self, lists: Sequence[Dates]) -> None:
        seen: dict[When, Place] = {}
        for dates in lists:
            for when, place in dates.items():
                if when in seen:
                    cause = f"{when} is given twice (first on line {self._tree.line(seen[when])})"
                    raise self._error(place, cause, "correct one, or remove it")
                seen[when] = place
