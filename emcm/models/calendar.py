"""A time-of-use calendar, as table ST54 gives it: the actions of each day, and the tier at each time.

Days are numbered from 1970-01-01, on the meter's own clock.
"""

from bisect import bisect_right
from datetime import date, timedelta
from functools import lru_cache

from emcm.models.load import DAY_S
from emcm.protocols.c1219.layouts import Values

_EPOCH = date(1970, 1, 1)
# The action codes for season 0 and for special schedule 0.
_FIRST_SEASON = 3
_FIRST_SPECIAL = 19
# An RDATE's month is 1 to 12, or one of these.
_MONTHLY = 13
_WEEKLY = 14
_PERIODIC = 15
_SUNDAY = 0
_SATURDAY = 6
_FIRST_WEEKDAY_OF_1970 = 4
_DAY_NAMES = ("SUNDAY", "MONDAY", "TUESDAY", "WEDNESDAY", "THURSDAY", "FRIDAY", "SATURDAY")
# An RDATE's offset moves its date. Offset 0 leaves it where it is.
_WEEKDAY_BEFORE = 1
_FIRST_TO_FOURTH_WEEKDAY = range(2, 6)
_LAST_WEEKDAY_OF_MONTH = 6
_ALSO_NEXT_DAY = 7
_ONLY_NEXT_DAY = 15
# For offsets 8 to 14: how many days a Saturday moves, and a Sunday.
_WEEKEND_MOVES = {8: (0, 1), 9: (0, -2), 10: (2, 0), 11: (-1, 0), 12: (2, 1), 13: (-1, -2), 14: (-1, 1)}


class Calendar:
    """Answers questions about one decoded ST54.

    `actions(day)` gives that day's calendar actions, and `season_on(day)` the season that the calendar has
    chosen by then. Both are cached, as a whole fleet asks about the same few days.
    """

    def __init__(self, table: Values) -> None:
        self._table = table
        self._by_season: list[Values] = table["DAILY_SCHEDULE_ID_MATRIX"]
        self.seasons = len(self._by_season)
        self._switches: dict[int, list[tuple[int, int]]] = {}
        for entry in table["TIER_SWITCHES"]:
            switch = entry["TIER_SWITCH"]
            second = 3600 * switch["SWITCH_HOUR"] + 60 * switch["SWITCH_MIN"]
            if second < DAY_S:
                self._switches.setdefault(entry["DAY_SCH_NUM"], []).append((second, switch["NEW_TIER"]))
        for switches in self._switches.values():
            switches.sort()
        self.actions = lru_cache(1024)(self._actions)
        self.season_on = lru_cache(16)(self._season_on)
        self._plan = lru_cache(64)(self._day_plan)

    def tier(self, wall_s: int, season: int) -> tuple[int, int]:
        """Return the tier at a time of the meter's clock, and for how many seconds it surely lasts."""
        day, second = divmod(wall_s, DAY_S)
        starts, tiers = self._plan(day, season)
        after = bisect_right(starts, second)
        return tiers[after - 1], starts[after] - second

    def new_season(self, day: int) -> int | None:
        """Return the season that begins on that day, if any."""
        return self._chosen(day, _FIRST_SEASON, self.seasons)

    def special_schedule(self, day: int) -> int | None:
        """Return the special schedule for that day, such as a holiday's, if any."""
        count = len(self._by_season[0]["SPECIAL_SCHEDULE"]) if self.seasons else 0
        return self._chosen(day, _FIRST_SPECIAL, count)

    def _chosen(self, day: int, first: int, count: int) -> int | None:
        """Return which of the `count` action codes from `first` on is among that day's actions, if any."""
        numbers = (action["CALENDAR_CTRL"] - first for action in self.actions(day))
        return next((number for number in numbers if 0 <= number < count), None)

    def _season_on(self, day: int) -> int:
        for days_back in range(367):
            season = self.new_season(day - days_back)
            if season is not None:
                return season
        return 0

    def _day_plan(self, day: int, season: int) -> tuple[list[int], list[int]]:
        """Return the seconds at which a day's tiers start, with the end of the day last, and those tiers."""
        # Until its first switch, a day has the tier that the day before ended in.
        day_before = self._day_switches(day - 1, season)
        carried_tier = day_before[-1][1] if day_before else 0
        switches = [(0, carried_tier), *self._day_switches(day, season)]
        return [*(second for second, _ in switches), DAY_S], [tier for _, tier in switches]

    def _day_switches(self, day: int, season: int) -> list[tuple[int, int]]:
        """Return a day's tier switches, each as its second and its new tier."""
        if season >= self.seasons:
            return []
        schedules = self._by_season[season]
        special = self.special_schedule(day)
        name = f"{_DAY_NAMES[(day + _FIRST_WEEKDAY_OF_1970) % 7]}_SCHEDULE"
        usual = schedules[name if name in schedules else "WEEKDAY_SCHEDULE"]
        return self._switches.get(usual if special is None else schedules["SPECIAL_SCHEDULE"][special], [])

    def _actions(self, day: int) -> list[Values]:
        table = self._table
        today = _EPOCH + timedelta(day)
        anchor = table.get("ANCHOR_DATE")
        if not isinstance(anchor, date):
            anchor = _EPOCH
        entries = [entry for entry in table["NON_RECURR_DATES"] if entry["NON_RECURR_DATE"] == today]
        entries += [
            entry for entry in table["RECURR_DATES"] if recurs_on(entry["RECURR_DATE"], today, anchor)
        ]
        return [entry["CALENDAR_ACTION"] for entry in entries]


def recurs_on(rule: Values, day: date, anchor: date = _EPOCH) -> bool:
    """Say whether a recurring date, which C12.19 calls an RDATE, falls on `day`."""
    month = rule["MONTH"]
    if month == _WEEKLY:
        return bool(_weekday(day) == rule["WEEKDAY"])
    if month == _PERIODIC:
        # Here the bits of the other three fields hold a period and a delta, in days.
        delta, period = divmod(rule["OFFSET"] | rule["WEEKDAY"] << 4 | rule["DAY"] << 7, 64)
        return bool(period and ((day - anchor).days - delta) % period == 0)
    # An offset can carry a date into the month before or after its own.
    nearby = (divmod(day.year * 12 + day.month - 1 + step, 12) for step in (-1, 0, 1))
    return any(
        day in _dates(rule, year, index + 1) for year, index in nearby if month in (index + 1, _MONTHLY)
    )


def _dates(rule: Values, year: int, month: int) -> list[date]:
    """Return the days that an RDATE gives for one month, once its offset has moved them."""
    offset = rule["OFFSET"]
    wanted = rule["WEEKDAY"]
    if offset == _LAST_WEEKDAY_OF_MONTH:
        last = date(year + month // 12, month % 12 + 1, 1) - timedelta(1)
        return [last - timedelta((_weekday(last) - wanted) % 7)]
    try:
        base = date(year, month, rule["DAY"])
    except ValueError:
        return []
    weekday = _weekday(base)
    if offset == _WEEKDAY_BEFORE:
        moves = [-((weekday - wanted - 1) % 7 + 1)]
    elif offset in _FIRST_TO_FOURTH_WEEKDAY:
        moves = [(wanted - weekday) % 7 + 7 * _FIRST_TO_FOURTH_WEEKDAY.index(offset)]
    elif offset in _WEEKEND_MOVES and weekday in (_SATURDAY, _SUNDAY):
        moves = [_WEEKEND_MOVES[offset][weekday == _SUNDAY]]
    elif offset == _ALSO_NEXT_DAY:
        moves = [0, 1]
    elif offset == _ONLY_NEXT_DAY:
        moves = [1]
    else:
        moves = [0]
    return [base + timedelta(move) for move in moves]


def _weekday(day: date) -> int:
    """Return the weekday as C12.19 numbers it, with 0 for Sunday."""
    return day.isoweekday() % 7
