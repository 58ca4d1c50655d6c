"""A calendar as people describe it: days with their tiers, seasons, and dates. It belongs to no meter."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import NamedTuple

from emcm.formats.yaml_tree import Place, YamlTree
from emcm.kernel.errors import InputError
from emcm.protocols.c1219.calendar.dates import When
from emcm.protocols.c1219.calendar_table import MOST_SPECIALS, WEEKDAYS

# A season's keys for each weekday from Sunday, and for the groups of them.
WEEKDAY_KEYS = tuple(f"{name.lower()}s" for name in WEEKDAYS)
WEEKDAY_GROUPS = {"weekdays": WEEKDAY_KEYS[1:6], "weekends": ("saturdays", "sundays")}
# The key of each special schedule, both for its dates and in a season.
HOLIDAY_KEYS = ("holidays", *(f"holidays_{number}" for number in range(2, MOST_SPECIALS + 1)))

NEVER = "never"
UNCHANGED = "unchanged"

# Dates in the order given, each with the place where it was typed.
Dates = Mapping[When, Place]


class Switch(NamedTuple):
    """From `minute` of the day on, the tiers of summations and of demands. None leaves one as it is."""

    minute: int
    summations: int | None
    demands: int | None
    place: Place = ()

    @property
    def time(self) -> str:
        return f"{self.minute // 60:02}:{self.minute % 60:02}"


# A day's switches, in order of time.
Day = tuple[Switch, ...]


class Season(NamedTuple):
    """When a season starts, and the name of its day for each of WEEKDAY_KEYS and some of HOLIDAY_KEYS.

    It has no days at all if the calendar has none, or if it only holds a season's number.
    """

    starts: Dates
    days: Mapping[str, str]


class DaylightSaving(NamedTuple):
    starts: Dates
    ends: Dates


@dataclass(frozen=True)
class ReadableCalendar:
    """A whole calendar. Seasons and days are numbered from 0, in the order in which they are listed."""

    days: Mapping[str, Day]
    seasons: tuple[Season, ...]
    # By HOLIDAY_KEYS, only those that have a date.
    holidays: Mapping[str, Dates]
    demand_resets: Dates
    self_reads: Dates
    # None keeps each meter's own.
    daylight_saving: DaylightSaving | None
    source: YamlTree = field(default_factory=lambda: YamlTree(""), compare=False, repr=False)

    def error(self, place: Place, cause: str, fix: str) -> InputError:
        """Return an error that names the file and the line of a part of this calendar."""
        return self.source.error(place, cause, fix)

    def tiers_of(self, season: Season) -> dict[str, Day]:
        """Return a season's changes of tier for each kind of day that can come, whatever its days' names."""
        return {
            key: _changes_of_tier(self.days.get(name, ()))
            for key, name in season.days.items()
            if key in WEEKDAY_KEYS or key in self.holidays
        }

    def dates_by_purpose(self) -> dict[str, Dates]:
        """Return every list of dates but the seasons', under the words for what it is for."""
        starts, ends = self.daylight_saving or ({}, {})
        return {
            **self.holidays,
            "demand resets": self.demand_resets,
            "self reads": self.self_reads,
            "daylight saving starts": starts,
            "daylight saving ends": ends,
        }

    def meaning(self) -> object:
        """Return a value that is equal for calendars that differ only in names, order and idle switches."""
        seasons = [(set(season.starts), self.tiers_of(season)) for season in self.seasons]
        return seasons, {purpose: set(dates) for purpose, dates in self.dates_by_purpose().items()}


def _changes_of_tier(day: Day) -> Day:
    """Return a day without the switches to a tier that is already in force, and without places."""
    changes = []
    summations = demands = None
    for switch in day:
        before = summations, demands
        if switch.summations is not None:
            summations = switch.summations
        if switch.demands is not None:
            demands = switch.demands
        if (summations, demands) != before:
            changes.append(Switch(switch.minute, summations, demands))
    return tuple(changes)
