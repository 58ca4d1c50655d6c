"""ST54 as a meter holds it: its codes, which of its slots are in use, and what in it makes no sense.

The emulator and the `calendar` package both read the table through `CalendarTable`, so they agree on it.
"""

from contextlib import suppress
from datetime import date
from typing import NamedTuple

from emcm.protocols.c1219 import config as ids
from emcm.protocols.c1219.layouts import Layouts, Values
from emcm.protocols.c1219.shapes import FILLER

# The codes of CALENDAR_CTRL. Season n and special schedule n follow the first of their kind.
NO_ACTION = 0
DST_ON = 1
DST_OFF = 2
FIRST_SEASON = 3
FIRST_SPECIAL = 19
MOST_SEASONS = 15
MOST_SPECIALS = 13
MOST_TIERS = 8

# An RDATE's month is 1 to 12, or one of these.
MONTHLY = 13
WEEKLY = 14
PERIODIC = 15
# An RDATE's offset moves its date. Offset 0 leaves it where it is.
WEEKDAY_BEFORE = 1
FIRST_TO_FOURTH_WEEKDAY = range(2, 6)
LAST_WEEKDAY_OF_MONTH = 6
OFFSETS_WITH_A_WEEKDAY = range(1, 7)

# As C12.19 numbers them.
WEEKDAYS = ("Sunday", "Monday", "Tuesday", "Wednesday", "Thursday", "Friday", "Saturday")

_LEAP_YEAR = 2000
_ERASED = 0xFF


class DateSlot(NamedTuple):
    """A date that is in use. `when` is a date, or the fields of an RDATE."""

    when: date | Values
    action: Values


class SwitchSlot(NamedTuple):
    """A tier switch that is in use, and the registers that it switches."""

    day: int
    minute: int
    tier: int
    summations: bool
    demands: bool


class SeasonRow(NamedTuple):
    """A season's day schedule numbers: for each weekday from Sunday, and for each special schedule."""

    week: list[int]
    specials: list[int]

    @property
    def is_blank(self) -> bool:
        return {*self.week, *self.specials} in ({0}, {_ERASED})


class CalendarTable:
    """The sensible entries of one meter's ST54, and the `problems` of the others. Raises LayoutError.

    A slot of all 00 or all FF is unused. So is a date that is zero or has no action, and a tier switch for
    neither summations nor demands. The exception is a tier switch of all 00 in a meter that switches both
    together: it also reads "day schedule 0 has tier 0 from 00:00", and counts unless another contradicts it.
    """

    def __init__(self, layouts: Layouts) -> None:
        values = layouts.values(ids.CALENDAR)
        anchor = values.get("ANCHOR_DATE")
        self.anchor = anchor if isinstance(anchor, date) else None
        self.rows = [_season_row(fields) for fields in values["DAILY_SCHEDULE_ID_MATRIX"]]
        self.special_count: int = layouts.value(ids.TIME_IN_USE, "NBR_SPECIAL_SCHED")
        self.tier_count = tier_count(layouts)
        self.dates: list[DateSlot] = []
        self.switches: list[SwitchSlot] = []
        self.problems: list[str] = []
        # The entries in use that have a bit set to which the standard gives no meaning.
        self.with_spare_bits: list[str] = []
        self._day_numbers: set[int] = set()
        self._read_dates(layouts, "NON_RECURR_DATES", "NON_RECURR_DATE")
        self._read_dates(layouts, "RECURR_DATES", "RECURR_DATE")
        self._read_switches(layouts)
        self._check_rows(values["DAILY_SCHEDULE_ID_MATRIX"])

    def has_dates_for(self, code: int) -> bool:
        """Say whether any date has the action `code`."""
        return any(slot.action["CALENDAR_CTRL"] == code for slot in self.dates)

    def _read_dates(self, layouts: Layouts, array: str, field: str) -> None:
        for path, entry, raw in _slots(layouts, array):
            when = entry[field]
            action = entry["CALENDAR_ACTION"]
            does_something = any(value for name, value in action.items() if name != FILLER)
            if not does_something or not any(raw[:-1]) or set(raw) == {_ERASED}:
                continue
            problems = [
                (field, self._date_problem(when)),
                ("CALENDAR_ACTION.CALENDAR_CTRL", self._action_problem(when, action["CALENDAR_CTRL"])),
            ]
            if self._accept(path, problems, action):
                self.dates.append(DateSlot(when, action))

    def _date_problem(self, when: date | bytes | Values) -> str:
        if isinstance(when, date):
            return ""
        if isinstance(when, bytes):
            return f"holds {when.hex(' ')}, which is not a date"
        month = when["MONTH"]
        if month == PERIODIC:
            if not period_and_delta(when)[0]:
                return "repeats every 0 days"
            return "" if self.anchor else "counts days from ANCHOR_DATE, but there is no such date"
        needs_weekday = month == WEEKLY or when["OFFSET"] in OFFSETS_WITH_A_WEEKDAY
        if needs_weekday and when["WEEKDAY"] >= len(WEEKDAYS):
            return f"has WEEKDAY {when['WEEKDAY']}, but weekdays are 0 to 6"
        day = 1 if when["OFFSET"] == LAST_WEEKDAY_OF_MONTH else when["DAY"]
        if month != WEEKLY and not is_day_of(month, day):
            return f"has MONTH {month} and DAY {when['DAY']}, which is not a date"
        return ""

    def _action_problem(self, when: date | bytes | Values, code: int) -> str:
        kind = _kind_of_action(code)
        if kind == "special schedule" and code - FIRST_SPECIAL >= self.special_count:
            return f"is special schedule {code - FIRST_SPECIAL}, but {_has(self.special_count, kind)}"
        if kind == "season" and code - FIRST_SEASON >= len(self.rows):
            return f"is season {code - FIRST_SEASON}, but {_has(len(self.rows), kind)}"
        rivals = (
            slot.action["CALENDAR_CTRL"] for slot in self.dates if _meaning(slot.when) == _meaning(when)
        )
        if kind and any(other != code and _kind_of_action(other) == kind for other in rivals):
            return f"contradicts the {kind} that an earlier entry gives for the same date"
        return ""

    def _read_switches(self, layouts: Layouts) -> None:
        has_blank = False
        tiers: dict[tuple[int, int, str], int] = {}
        for path, entry, raw in _slots(layouts, "TIER_SWITCHES"):
            fields = entry["TIER_SWITCH"]
            flags = [flag for flag in ("SUMMATION_SWITCH_FLAG", "DEMANDS_SWITCH_FLAG") if fields.get(flag, 1)]
            if not flags or set(raw) == {_ERASED}:
                continue
            day = entry["DAY_SCH_NUM"]
            self._day_numbers.add(day)
            if not any(raw):
                has_blank = True
                continue
            tier = fields["NEW_TIER"]
            minute = 60 * fields["SWITCH_HOUR"] + fields["SWITCH_MIN"]
            problems = self._switch_problems(fields)
            if not problems and any(tiers.setdefault((day, minute, flag), tier) != tier for flag in flags):
                cause = f"is {tier}, but an earlier switch gives day schedule {day} another tier at that time"
                problems.append(("TIER_SWITCH.NEW_TIER", cause))
            if self._accept(path, problems, fields):
                switched = ("SUMMATION_SWITCH_FLAG" in flags, "DEMANDS_SWITCH_FLAG" in flags)
                self.switches.append(SwitchSlot(day, minute, tier, *switched))
        if has_blank and (0, 0, "SUMMATION_SWITCH_FLAG") not in tiers:
            self.switches.append(SwitchSlot(0, 0, 0, summations=True, demands=True))

    def _switch_problems(self, fields: Values) -> list[tuple[str, str]]:
        limits = (
            ("SWITCH_HOUR", 24, "hours are 0 to 23"),
            ("SWITCH_MIN", 60, "minutes are 0 to 59"),
            ("NEW_TIER", max(self.tier_count, 1), _has(self.tier_count, "tier")),
        )
        return [
            (f"TIER_SWITCH.{name}", f"is {fields[name]}, but {reason}")
            for name, limit, reason in limits
            if fields[name] >= limit
        ]

    def _check_rows(self, matrix: list[Values]) -> None:
        """Find the day schedules that a season can come to, and that no tier switch belongs to."""
        specials = [
            number for number in range(self.special_count) if self.has_dates_for(FIRST_SPECIAL + number)
        ]
        for season, (row, fields) in enumerate(zip(self.rows, matrix, strict=True)):
            is_needed = self._day_numbers and self.has_dates_for(FIRST_SEASON + season)
            if row.is_blank and not is_needed:
                continue
            days = {name: day for name, day in fields.items() if name != "SPECIAL_SCHEDULE"}
            days |= {f"SPECIAL_SCHEDULE[{number}]": row.specials[number] for number in specials}
            self.problems += [
                f"ST54.DAILY_SCHEDULE_ID_MATRIX[{season}].{name} is {day}, but no tier switch is for that day"
                for name, day in days.items()
                if day not in self._day_numbers
            ]

    def _accept(self, path: str, problems: list[tuple[str, str]], bits: Values) -> bool:
        """Note an entry's problems, each a field and a cause that may be empty. Say whether it has none."""
        found = [f"{path}.{field} {cause}" for field, cause in problems if cause]
        self.problems += found
        if FILLER in bits:
            self.with_spare_bits.append(path)
        return not found


def calendar_problems(layouts: Layouts) -> list[str]:
    """Return what is senseless in the meter's ST54, each with its field's name. Raises LayoutError."""
    return CalendarTable(layouts).problems if ids.CALENDAR in layouts.config.tables else []


def tier_count(layouts: Layouts) -> int:
    """Return how many tiers a switch may name. A meter with no registers sets no limit of its own."""
    if layouts.config.tables.isdisjoint((ids.REGISTER_LIMITS - 1, ids.REGISTER_LIMITS)):
        return MOST_TIERS
    return min(int(layouts.value(ids.REGISTER_LIMITS, "NBR_TIERS")), MOST_TIERS)


def period_and_delta(rule: Values) -> tuple[int, int]:
    """Return the days of a PERIODIC RDATE, which are held in the bits of its other three fields."""
    delta, period = divmod(rule["OFFSET"] | rule["WEEKDAY"] << 4 | rule["DAY"] << 7, 64)
    return period, delta


def usual_spelling(month: int, day: int, offset: int, weekday: int) -> tuple[int, int, int, int]:
    """Return an RDATE's values without those that have no bearing on it, and with its earliest day."""
    if month == WEEKLY:
        return month, 0, 0, weekday
    if offset == LAST_WEEKDAY_OF_MONTH:
        day = 1
    # The first Sunday on or after the 8th is the second of its month.
    weeks, rest = divmod(day - 1, 7)
    if not rest and offset in FIRST_TO_FOURTH_WEEKDAY and offset + weeks in FIRST_TO_FOURTH_WEEKDAY:
        day = 1
        offset += weeks
    return month, day, offset, weekday if offset in OFFSETS_WITH_A_WEEKDAY else 0


def is_day_of(month: int, day: int) -> bool:
    """Say whether a month, or any month for MONTHLY, ever has this day."""
    with suppress(ValueError):
        return bool(date(_LEAP_YEAR, 1 if month == MONTHLY else month, day))
    return False


def _slots(layouts: Layouts, array: str) -> list[tuple[str, Values, bytes]]:
    """Return the path, the fields and the bytes of each entry in one of ST54's arrays."""
    shape, data = layouts.shape_and_bytes(ids.CALENDAR)
    member = shape.members[array]
    entries = layouts.values(ids.CALENDAR)[array]
    size = member.shape.size // max(len(entries), 1)
    slots = []
    for number, entry in enumerate(entries):
        start = member.offset + number * size
        slots.append((f"ST54.{array}[{number}]", entry, data[start : start + size]))
    return slots


def _meaning(when: date | bytes | Values) -> object:
    """Return a value that is equal for dates that say the same."""
    if not isinstance(when, dict):
        return when
    if when["MONTH"] == PERIODIC:
        period, delta = period_and_delta(when)
        return period, delta % max(period, 1)
    return usual_spelling(when["MONTH"], when["DAY"], when["OFFSET"], when["WEEKDAY"])


def _season_row(fields: Values) -> SeasonRow:
    names = (f"{weekday.upper()}_SCHEDULE" for weekday in WEEKDAYS)
    week = [fields[name if name in fields else "WEEKDAY_SCHEDULE"] for name in names]
    return SeasonRow(week, fields["SPECIAL_SCHEDULE"])


def _kind_of_action(code: int) -> str:
    """Return what an action code chooses. One date can't have two choices of one kind."""
    if code >= FIRST_SPECIAL:
        return "special schedule"
    if code >= FIRST_SEASON:
        return "season"
    return "change of daylight saving" if code else ""


def _has(count: int, thing: str) -> str:
    if count == 1:
        return f"the meter has only {thing} 0"
    return f"the meter has {thing}s 0 to {count - 1}" if count else f"the meter has no {thing}s"
