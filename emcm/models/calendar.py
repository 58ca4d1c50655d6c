"""What ST54 says: the actions of each day, and the tier at each time. Days count from 1970."""

from bisect import bisect_right
from datetime import date, timedelta
from functools import lru_cache

from emcm.models.load import DAY_S
from emcm.protocols.c1219.layouts import Values

_EPOCH = date(1970, 1, 1)
_FIRST_SEASON, _FIRST_SPECIAL = 3, 19
_MONTHLY, _WEEKLY, _PERIODIC = 13, 14, 15
_SUNDAY, _SATURDAY = 0, 6
_DAY_NAMES = ("SUNDAY", "MONDAY", "TUESDAY", "WEDNESDAY", "THURSDAY", "FRIDAY", "SATURDAY")
# For RDATE's offsets 8 to 14: how many days a Saturday moves, and a Sunday.
_WEEKEND_MOVES = {8: (0, 1), 9: (0, -2), 10: (2, 0), 11: (-1, 0), 12: (2, 1), 13: (-1, -2), 14: (-1, 1)}


class Calendar:
    def __init__(self, table: Values) -> None:
        self._table = table
        self._by_season: list[Values] = table["DAILY_SCHEDULE_ID_MATRIX"]
        self.seasons = len(self._by_season)
        self._switches: dict[int, list[tuple[int, int]]] = {}
        for entry in table["TIER_SWITCHES"]:
            switch = entry["TIER_SWITCH"]
            if (second := 3600 * switch["SWITCH_HOUR"] + 60 * switch["SWITCH_MIN"]) < DAY_S:
                self._switches.setdefault(entry["DAY_SCH_NUM"], []).append((second, switch["NEW_TIER"]))
        for switches in self._switches.values():
            switches.sort()
        # A whole fleet asks about the same few days.
        self.actions = lru_cache(1024)(self._actions)
        self.season_on = lru_cache(16)(self._season_on)
        self._plan = lru_cache(64)(self._day_plan)

    def tier(self, wall_s: int, season: int) -> tuple[int, int]:
        """The tier, and for how many seconds it surely lasts."""
        day, second = divmod(wall_s, DAY_S)
        starts, tiers = self._plan(day, season)
        after = bisect_right(starts, second)
        return tiers[after - 1], starts[after] - second

    def new_season(self, day: int) -> int | None:
        return self._chosen(day, _FIRST_SEASON, self.seasons)

    def special_schedule(self, day: int) -> int | None:
        return self._chosen(
            day, _FIRST_SPECIAL, len(self._by_season[0]["SPECIAL_SCHEDULE"]) if self.seasons else 0
        )

    def _chosen(self, day: int, first: int, count: int) -> int | None:
        numbers = (action["CALENDAR_CTRL"] - first for action in self.actions(day))
        return next((number for number in numbers if 0 <= number < count), None)

    def _season_on(self, day: int) -> int:
        return next((found for back in range(367) if (found := self.new_season(day - back)) is not None), 0)

    def _day_plan(self, day: int, season: int) -> tuple[list[int], list[int]]:
        # Until its first switch, a day has the tier that the day before ended in.
        carried = (self._day_switches(day - 1, season) or [(0, 0)])[-1][1]
        switches = [(0, carried), *self._day_switches(day, season)]
        return [*(second for second, _ in switches), DAY_S], [tier for _, tier in switches]

    def _day_switches(self, day: int, season: int) -> list[tuple[int, int]]:
        if season >= self.seasons:
            return []
        schedules, special = self._by_season[season], self.special_schedule(day)
        name = f"{_DAY_NAMES[(day + 4) % 7]}_SCHEDULE"
        usual = schedules[name if name in schedules else "WEEKDAY_SCHEDULE"]
        return self._switches.get(usual if special is None else schedules["SPECIAL_SCHEDULE"][special], [])

    def _actions(self, day: int) -> list[Values]:
        table, today = self._table, _EPOCH + timedelta(day)
        anchor = found if isinstance(found := table.get("ANCHOR_DATE"), date) else _EPOCH
        entries = [entry for entry in table["NON_RECURR_DATES"] if entry["NON_RECURR_DATE"] == today]
        entries += [
            entry for entry in table["RECURR_DATES"] if recurs_on(entry["RECURR_DATE"], today, anchor)
        ]
        return [entry["CALENDAR_ACTION"] for entry in entries]


def recurs_on(rule: Values, day: date, anchor: date = _EPOCH) -> bool:
    """Whether an RDATE falls on `day`."""
    month = rule["MONTH"]
    if month == _WEEKLY:
        return bool(_weekday(day) == rule["WEEKDAY"])
    if month == _PERIODIC:
        delta, period = divmod(rule["OFFSET"] | rule["WEEKDAY"] << 4 | rule["DAY"] << 7, 64)
        return bool(period and ((day - anchor).days - delta) % period == 0)
    # An offset can carry a date into the month before or after its own.
    nearby = (divmod(day.year * 12 + day.month - 1 + step, 12) for step in (-1, 0, 1))
    return any(
        day in _dates(rule, year, index + 1) for year, index in nearby if month in (index + 1, _MONTHLY)
    )


def _dates(rule: Values, year: int, month: int) -> list[date]:
    offset, wanted = rule["OFFSET"], rule["WEEKDAY"]
    if offset == 6:
        last = date(year + month // 12, month % 12 + 1, 1) - timedelta(1)
        return [last - timedelta((_weekday(last) - wanted) % 7)]
    try:
        base = date(year, month, rule["DAY"])
    except ValueError:
        return []
    weekday = _weekday(base)
    if offset == 1:
        moves = [-((weekday - wanted - 1) % 7 + 1)]
    elif 2 <= offset <= 5:
        moves = [(wanted - weekday) % 7 + 7 * (offset - 2)]
    elif offset in _WEEKEND_MOVES and weekday in (_SATURDAY, _SUNDAY):
        moves = [_WEEKEND_MOVES[offset][weekday == _SUNDAY]]
    else:
        moves = {7: [0, 1], 15: [1]}.get(offset, [0])
    return [base + timedelta(move) for move in moves]


def _weekday(day: date) -> int:
    return day.isoweekday() % 7
