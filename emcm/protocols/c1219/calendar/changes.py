"""Tells in a few lines how one calendar differs from another."""

from collections.abc import Iterator, Sequence

from emcm.protocols.c1219 import config as ids
from emcm.protocols.c1219.calendar.decoder import day_in_words, decode_calendar
from emcm.protocols.c1219.calendar.description import by_kind_of_day, without_filling
from emcm.protocols.c1219.calendar.model import Dates, Day, ReadableCalendar, Season
from emcm.protocols.c1219.config import LayoutError
from emcm.protocols.c1219.layouts import Layouts

# One of the lines, when the seasons get other dates. It is a caution, and no change.
SEASON_CAUTION = "may leave a real meter in its old season number until the next season date; SP9 can set it"


def calendar_changes(before: Layouts, after: Layouts) -> list[str]:
    """Return how the calendar changes: its seasons, their tiers, and its other dates. This never raises."""
    if all(before.tables.get(table) == after.tables.get(table) for table in (ids.TIME_IN_USE, ids.CALENDAR)):
        return []
    try:
        old = decode_calendar(before)
        new = decode_calendar(after)
    except LayoutError as error:
        return [f"the calendars can't be compared: {error.cause}"]
    lines = [
        *_season_changes(old.calendar, new.calendar),
        *_tier_changes(old.calendar, new.calendar),
        *_date_changes(old.calendar, new.calendar),
    ]
    lines += [
        f"no longer so: {text}" for text in old.problems + old.notes if text not in new.problems + new.notes
    ]
    lines += [f"senseless: {problem}" for problem in new.problems if problem not in old.problems]
    return lines


def _season_changes(old: ReadableCalendar, new: ReadableCalendar) -> Iterator[str]:
    old_seasons = without_filling(old.seasons)
    new_seasons = without_filling(new.seasons)
    if [set(season.starts) for season in old_seasons] != [set(season.starts) for season in new_seasons]:
        yield f"seasons: {_seasons_in_words(new_seasons)} (was {_seasons_in_words(old_seasons)})"
        if len(new_seasons) > 1 and any(season.starts for season in new_seasons):
            yield SEASON_CAUTION


def _seasons_in_words(seasons: Sequence[Season]) -> str:
    return ", ".join(_season_in_words(number, season) for number, season in enumerate(seasons)) or "none"


def _season_in_words(number: int, season: Season) -> str:
    return (
        f"{number} from {' and '.join(map(str, season.starts))}"
        if season.starts
        else f"{number} with no date"
    )


def _tier_changes(old: ReadableCalendar, new: ReadableCalendar) -> Iterator[str]:
    """Yield a line for each change of a day's tiers, with the seasons and the kinds of day that it is for."""
    seasons_by_change: dict[tuple[str, str], list[str]] = {}
    for number, season in enumerate(without_filling(new.seasons)):
        earlier = _same_season(old, number, season)
        old_tiers = old.tiers_of(earlier) if earlier else {}
        tiers = new.tiers_of(season)
        changed = {
            key: _change_in_words(old_tiers.get(key), tiers.get(key, ()))
            for key in tiers or old_tiers
            if old_tiers.get(key) != tiers.get(key)
        }
        kinds_by_change: dict[str, list[str]] = {}
        for kind, change in by_kind_of_day(changed).items():
            kinds_by_change.setdefault(change, []).append(kind)
        for change, kinds in kinds_by_change.items():
            is_every_day = tiers.keys() == changed.keys() and len(kinds_by_change) == 1
            days = "every day" if is_every_day else _listed(kinds)
            seasons_by_change.setdefault((days, change), []).append(_name_season(number, season))
    for (days, change), names in seasons_by_change.items():
        yield f"{'season' if len(names) == 1 else 'seasons'} {_listed(names)}, {days}: {change}"


def _name_season(number: int, season: Season) -> str:
    """Name a season by its date if it has one, since its number may have been another's."""
    return f"from {next(iter(season.starts))}" if season.starts else str(number)


def _same_season(old: ReadableCalendar, number: int, season: Season) -> Season | None:
    """Return the old season that starts on the same dates, or else the one with this number."""
    candidates = old.seasons if season.starts else old.seasons[number : number + 1]
    return next((each for each in candidates if each.starts.keys() == season.starts.keys()), None)


def _change_in_words(old: Day | None, new: Day) -> str:
    return day_in_words(new) if old is None else f"{day_in_words(new)} (was {day_in_words(old)})"


def _date_changes(old: ReadableCalendar, new: ReadableCalendar) -> Iterator[str]:
    old_lists = old.dates_by_purpose()
    new_lists = new.dates_by_purpose()
    for purpose in new_lists | old_lists:
        old_dates = old_lists.get(purpose, {})
        new_dates = new_lists.get(purpose, {})
        changes = {"adds": _only_in(new_dates, old_dates), "drops": _only_in(old_dates, new_dates)}
        if said := [f"{verb} {', '.join(dates)}" for verb, dates in changes.items() if dates]:
            yield f"{purpose}: {'; '.join(said)}"


def _only_in(dates: Dates, others: Dates) -> list[str]:
    return [str(when) for when in dates if when not in others]


def _listed(words: Sequence[str]) -> str:
    return words[0] if len(words) == 1 else f"{', '.join(words[:-1])} and {words[-1]}"
