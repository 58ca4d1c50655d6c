"""The dates of a calendar, and their words: `Oct 1`, `last Monday of May`, `2027-04-02`.

`str()` of a date gives words that `parse_when` reads back. Two dates that say the same compare equal.
"""

import re
from dataclasses import dataclass, field
from datetime import date

from emcm.formats.values import quoted
from emcm.kernel.errors import InputError, suggest
from emcm.protocols.c1219.calendar_table import (
    FIRST_TO_FOURTH_WEEKDAY,
    LAST_WEEKDAY_OF_MONTH,
    MONTHLY,
    WEEKDAY_BEFORE,
    WEEKDAYS,
    WEEKLY,
    is_day_of,
    usual_spelling,
)

_MONTHS = (
    *("January", "February", "March", "April", "May", "June"),
    *("July", "August", "September", "October", "November", "December"),
)
_ORDINALS = ("first", "second", "third", "fourth")
_SHORT_ORDINALS = ("1st", "2nd", "3rd", "4th")
# What may follow a date in brackets, by the RDATE's offset.
_MOVES = {
    7: "and the next day",
    8: "Sunday to Monday",
    9: "Sunday to Friday",
    10: "Saturday to Monday",
    11: "Saturday to Friday",
    12: "weekend to Monday",
    13: "weekend to Friday",
    14: "weekend to the nearer weekday",
    15: "the next day only",
}
# What a DATE and an RDATE can hold.
_YEARS = range(1990, 2090)
_PERIODS = range(1, 64)

_DAY = r"(?P<day>[0-9]{1,2})(?:st|nd|rd|th)?"
_MONTH = r"(?P<month>every month|[a-z]+)\.?"
_YEAR = r"(?:,? (?P<year>[0-9]{4}))?"
_EXAMPLES = "write it like Oct 1, last Monday of May, Jan 1 (Sunday to Monday) or 2027-04-02"


@dataclass(frozen=True, slots=True)
class Recurring:
    """A date that comes every year, month or week, in the terms of an RDATE. Make it with `of`."""

    month: int
    day: int
    offset: int
    weekday: int

    @classmethod
    def of(cls, month: int, day: int = 1, offset: int = 0, weekday: int = 0) -> "Recurring":
        """Make one in its usual spelling, so that it equals the others that say the same."""
        return cls(*usual_spelling(month, day, offset, weekday))

    def __str__(self) -> str:
        weekday = WEEKDAYS[self.weekday]
        if self.month == WEEKLY:
            return f"every {weekday}"
        if self.month == MONTHLY:
            month = "every month"
            day = f"day {self.day} of every month"
        else:
            month = _MONTHS[self.month - 1]
            day = f"{month[:3]} {self.day}"
        if self.offset == WEEKDAY_BEFORE:
            return f"{weekday} before {day}"
        if self.offset == LAST_WEEKDAY_OF_MONTH:
            return f"last {weekday} of {month}"
        if self.offset in FIRST_TO_FOURTH_WEEKDAY:
            which = f"{_ORDINALS[FIRST_TO_FOURTH_WEEKDAY.index(self.offset)]} {weekday}"
            return f"{which} of {month}" if self.day == 1 else f"{which} on or after {day}"
        return f"{day} ({_MOVES[self.offset]})" if self.offset else day


@dataclass(frozen=True, slots=True)
class Periodic:
    """A date that comes every `period` days, of which `start` is any one."""

    period: int
    start: date = field(compare=False)
    _phase: int = field(init=False)

    def __post_init__(self) -> None:
        object.__setattr__(self, "_phase", self.start.toordinal() % self.period)

    def __str__(self) -> str:
        return f"every {self.period} days counted from {self.start}"


When = date | Recurring | Periodic


def parse_when(text: str) -> When:
    """Read a date in any of the forms that people type. Raises InputError."""
    words = " ".join(text.lower().split()).removeprefix("the ")
    try:
        return _parse(words)
    except InputError as error:
        raise InputError(f"{quoted(text)} {error.cause}", error.fix) from None


def _parse(words: str) -> When:
    if match := re.fullmatch(r"every ([0-9]{1,4}) days?,? counted from (.+)", words):
        return _periodic(int(match[1]), match[2])
    if re.match(r"every [0-9]", words):
        raise InputError("does not say which days", "write it like every 14 days counted from 2027-01-04")
    if match := re.fullmatch(r"every ([a-z]+)", words):
        return Recurring.of(WEEKLY, weekday=_weekday(match[1]))
    if match := re.fullmatch(r"(.+?) ?\((.*)\)", words):
        return _moved(match[1], _move(match[2]))
    if match := re.fullmatch(r"([a-z]+) before (.+)", words):
        return _moved(match[2], WEEKDAY_BEFORE, _weekday(match[1]))
    if match := re.fullmatch(r"(?:(\w+) )?([a-z]+) on or after (.+)", words):
        return _moved(match[3], _nth(match[1] or "first"), _weekday(match[2]))
    if match := re.fullmatch(rf"(\w+) ([a-z]+) (?:of|in) {_MONTH}", words):
        offset = LAST_WEEKDAY_OF_MONTH if match[1] == "last" else _nth(match[1])
        return Recurring.of(_month(match["month"]), 1, offset, _weekday(match[2]))
    return _plain(words)


def _plain(words: str) -> date | Recurring:
    """Read a day and a month, with or without a year."""
    if match := re.fullmatch(r"([0-9]{4})-([0-9]{2})-([0-9]{2})", words):
        return _once(*map(int, match.groups()))
    if re.fullmatch(r"[0-9]+([-/. ][0-9]+){1,2}\.?", words):
        raise InputError("could have its day or its month first", "write it like Oct 1, or 2027-10-01")
    month_first = re.fullmatch(rf"{_MONTH} {_DAY}{_YEAR}", words)
    match = month_first or re.fullmatch(rf"(?:day )?{_DAY} (?:of )?{_MONTH}{_YEAR}", words)
    if not match:
        raise InputError("is not a date", _EXAMPLES)
    month = _month(match["month"])
    day = int(match["day"])
    if match["year"]:
        return _once(int(match["year"]), month, day)
    if not is_day_of(month, day):
        raise InputError("is not a real date", "give a day that the month has")
    return Recurring.of(month, day)


def _once(year: int, month: int, day: int) -> date:
    if year not in _YEARS:
        raise InputError("has a year that a meter can't hold", f"give one from {_YEARS[0]} to {_YEARS[-1]}")
    try:
        return date(year, month, day)
    except ValueError:
        raise InputError("is not a real date", "check its month and its day") from None


def _moved(words: str, offset: int, weekday: int = 0) -> Recurring:
    base = _plain(words.removeprefix("the "))
    if isinstance(base, date):
        raise InputError("moves a date that does not recur", "give the day on which it falls in that year")
    return Recurring.of(base.month, base.day, offset, weekday)


def _periodic(period: int, words: str) -> Periodic:
    start = _plain(words)
    if not isinstance(start, date):
        raise InputError("counts from a date with no year", "write that date like 2027-01-04")
    if period not in _PERIODS:
        raise InputError("has a period that a meter can't hold", f"give 1 to {_PERIODS[-1]} days")
    return Periodic(period, start)


def _move(words: str) -> int:
    for offset, name in _MOVES.items():
        if name.lower() == words.strip():
            return offset
    raise InputError("has a move that a meter does not know", suggest(words, _MOVES.values()))


def _nth(word: str) -> int:
    for names in (_ORDINALS, _SHORT_ORDINALS):
        if word in names:
            return FIRST_TO_FOURTH_WEEKDAY[names.index(word)]
    fix = "use first, second, third or fourth, or write it like last Monday of May"
    raise InputError(f"counts weekdays with {quoted(word)}", fix)


def _month(word: str) -> int:
    return MONTHLY if word == "every month" else 1 + _position(word, _MONTHS, "month")


def _weekday(word: str) -> int:
    if word in ("day", "week", "month", "year"):
        fix = "name a weekday, or write it like day 1 of every month, or every 1 day counted from 2027-01-04"
        raise InputError("is not a date that a meter can hold", fix)
    return _position(word, WEEKDAYS, "weekday")


def _position(word: str, names: tuple[str, ...], kind: str) -> int:
    """Return the position of the name that `word` is, or abbreviates to three letters or more."""
    for position, name in enumerate(names):
        if len(word) >= 3 and name.lower().startswith(word):
            return position
    raise InputError(f"has {quoted(word)} where a {kind} belongs", suggest(word, names))
