"""A time-of-use calendar, as table ST54 gives it: the actions of each day, and the tier at each time.

Days are numbered from 1970-01-01, on the meter's own clock.
"""

from bisect import bisect_right
from datetime import date, timedelta
from functools import lru_cache

from emcm.models.load import DAY_S
from emcm.protocols.c1219.calendar_table import (
    FIRST_SEASON,
    FIRST_SPECIAL,
    FIRST_TO_FOURTH_WEEKDAY,
    LAST_WEEKDAY_OF_MONTH,
    MONTHLY,
    PERIODIC,
    WEEKDAY_BEFORE,
    WEEKLY,
    CalendarTable,
    period_and_delta,
)
from emcm.protocols.c1219.config import LayoutError
from emcm.protocols.c1219.layouts import Layouts, Values

_EPOCH = date(1970, 1, 1)
_SUNDAY = 0
_SATURDAY = 6
_FIRST_WEEKDAY_OF_1970 = 4
# A date that recurs every year can be this far from its last time, as weekdays and weekends move it.
_LONGEST_YEAR_DAYS = 371
# Two more offsets of an RDATE.
_ALSO_NEXT_DAY = 7
_ONLY_NEXT_DAY = 15
# For offsets 8 to 14: how many days a Saturday moves, and a Sunday.
_WEEKEND_MOVES = {8: (0, 1), 9: (0, -2), 10: (2, 0), 11: (-1, 0), 12: (2, 1), 13: (-1, -2), 14: (-1, 1)}


class Calendar:
    """Answers questions about one meter's ST54. Raises LayoutError if that makes no sense.

    `actions(day)` gives that day's calendar actions, and `season_on(day)` the season that the calendar has
    chosen by then, or None. Both are cached, as a whole fleet asks about the same few days.
    """

    def __init__(self, layouts: Layouts) -> None:
        self._table = table = CalendarTable(layouts)
        if table.problems:
            raise LayoutError(table.problems[0])
        self.seasons = len(table.rows)
        self._switches: dict[int, list[tuple[int, int]]] = {}
        # The emulator has one tier for all its registers, which is that of the summations.
        for switch in sorted(table.switches):
            if switch.summations:
                self._switches.setdefault(switch.day, []).append((60 * switch.minute, switch.tier))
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
        return self._chosen(day, FIRST_SEASON, self.seasons)

    def special_schedule(self, day: int) -> int | None:
        """Return the special schedule for that day, such as a holiday's, if any."""
        return self._chosen(day, FIRST_SPECIAL, self._table.special_count if self.seasons else 0)

    def _chosen(self, day: int, first: int, count: int) -> int | None:
        """Return which of the `count` action codes from `first` on is among that day's actions, if any."""
        numbers = (action["CALENDAR_CTRL"] - first for action in self.actions(day))
        return next((number for number in numbers if 0 <= number < count), None)

    def _season_on(self, day: int) -> int | None:
        single_days = ((slot.when - _EPOCH).days for slot in self._table.dates if isinstance(slot.when, date))
        earlier_days = sorted((each for each in single_days if each < day), reverse=True)
        for earlier in (*range(day, day - _LONGEST_YEAR_DAYS, -1), *earlier_days):
            season = self.new_season(earlier)
            if season is not None:
                return season
        return None

    def _day_plan(self, day: int, season: int) -> tuple[list[int], list[int]]:
        """Return the seconds at which a day's tiers start, with the end of the day last, and those tiers."""
        switches = self._day_switches(day, season)
        if not switches or switches[0][0] > 0:
            switches = [(0, self._tier_before(day, season)), *switches]
        return [*(second for second, _ in switches), DAY_S], [tier for _, tier in switches]

    def _tier_before(self, day: int, season: int) -> int:
        """Return the tier that the day before ended in, which a day keeps until its first switch."""
        if self.new_season(day) == season:
            season_before = self.season_on(day - 1)
            season = season if season_before is None else season_before
        day_before = self._day_switches(day - 1, season)
        return day_before[-1][1] if day_before else 0

    def _day_switches(self, day: int, season: int) -> list[tuple[int, int]]:
        """Return a day's tier switches, each as its second and its new tier."""
        if season >= self.seasons:
            return []
        row = self._table.rows[season]
        special = self.special_schedule(day)
        usual = row.week[(day + _FIRST_WEEKDAY_OF_1970) % 7]
        return self._switches.get(usual if special is None else row.specials[special], [])

    def _actions(self, day: int) -> list[Values]:
        today = _EPOCH + timedelta(day)
        anchor = self._table.anchor or _EPOCH
        return [
            action
            for when, action in self._table.dates
            if (when == today if isinstance(when, date) else recurs_on(when, today, anchor))
        ]


def recurs_on(rule: Values, day: date, anchor: date = _EPOCH) -> bool:
    """Say whether a recurring date, which C12.19 calls an RDATE, falls on `day`."""
    month = rule["MONTH"]
    if month == WEEKLY:
        return bool(_weekday(day) == rule["WEEKDAY"])
    if month == PERIODIC:
        period, delta = period_and_delta(rule)
        return bool(period and ((day - anchor).days - delta) % period == 0)
    # An offset can carry a date into the month before or after its own.
    nearby = (divmod(day.year * 12 + day.month - 1 + step, 12) for step in (-1, 0, 1))
    return any(
        day in _dates(rule, year, index + 1) for year, index in nearby if month in (index + 1, MONTHLY)
    )


def _dates(rule: Values, year: int, month: int) -> list[date]:
    """Return the days that an RDATE gives for one month, once its offset has moved them."""
    offset = rule["OFFSET"]
    wanted = rule["WEEKDAY"]
    if offset == LAST_WEEKDAY_OF_MONTH:
        last = date(year + month // 12, month % 12 + 1, 1) - timedelta(1)
        return [last - timedelta((_weekday(last) - wanted) % 7)]
    try:
        base = date(year, month, rule["DAY"])
    except ValueError:
        return []
    weekday = _weekday(base)
    if offset == WEEKDAY_BEFORE:
        moves = [-((weekday - wanted - 1) % 7 + 1)]
    elif offset in FIRST_TO_FOURTH_WEEKDAY:
        moves = [(wanted - weekday) % 7 + 7 * FIRST_TO_FOURTH_WEEKDAY.index(offset)]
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
