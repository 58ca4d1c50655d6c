"""Prints a meter's calendar in the form that `reader` reads."""

import json
import re
from collections.abc import Mapping
from typing import Any, TypeVar

from emcm.protocols.c1219.calendar.decoder import decode_calendar
from emcm.protocols.c1219.calendar.model import (
    HOLIDAY_KEYS,
    NEVER,
    UNCHANGED,
    WEEKDAY_GROUPS,
    Dates,
    Day,
    Season,
)
from emcm.protocols.c1219.layouts import Layouts

T = TypeVar("T")

# Text that every YAML reader takes as text without quotes.
_PLAIN = re.compile(r"[A-Za-z][\w ()-]*")


def describe_calendar(layouts: Layouts) -> dict[str, Any]:
    """Return the meter's calendar as plain data. Raises LayoutError if it has none that can be decoded.

    What the form can't say is listed: under `problems` if it is senseless, and else under `notes`.
    """
    calendar, _, problems, notes = decode_calendar(layouts)
    data: dict[str, Any] = {}
    if calendar.days:
        data["days"] = {name: _day(day) for name, day in calendar.days.items()}
    data["seasons"] = [_season(season) for season in without_filling(calendar.seasons)]
    lists = {**calendar.holidays, "demand_resets": calendar.demand_resets, "self_reads": calendar.self_reads}
    data |= {key: list(map(str, dates)) for key, dates in lists.items() if dates}
    if calendar.daylight_saving and any(calendar.daylight_saving):
        starts, ends = calendar.daylight_saving
        data["daylight_saving"] = {"starts": _dates(starts), "ends": _dates(ends)}
    return data | {key: texts for key, texts in (("notes", notes), ("problems", problems)) if texts}


def calendar_text(layouts: Layouts) -> str:
    """Return the meter's calendar as the text of a target file. Raises LayoutError as above."""
    return format_calendar(describe_calendar(layouts))


def format_calendar(described: Mapping[str, Any]) -> str:
    """Write what `describe_calendar` gave as the text of a target file."""
    lines = ["calendar:"]
    for key, value in described.items():
        if isinstance(value, dict):
            lines += [f"  {key}:", *(f"    {name}: {_flow(part)}" for name, part in value.items())]
        elif value:
            lines += [f"  {key}:", *(f"    - {_flow(item)}" for item in value)]
        else:
            lines.append(f"  {key}: []")
    return "\n".join(lines) + "\n"


def without_filling(seasons: tuple[Season, ...]) -> tuple[Season, ...]:
    """Leave out the last seasons, while no date starts them and they say nothing new."""
    while len(seasons) > 1 and not seasons[-1].starts and seasons[-1].days in ({}, seasons[-2].days):
        seasons = seasons[:-1]
    return seasons


def by_kind_of_day(values: Mapping[str, T]) -> dict[str, T]:
    """Put a season's values in the order of a week, with one for `weekdays` if those five are equal."""
    weekdays = WEEKDAY_GROUPS["weekdays"]
    keys = (*weekdays, *WEEKDAY_GROUPS["weekends"], *HOLIDAY_KEYS)
    ordered = {key: values[key] for key in keys if key in values}
    if not all(key in values and values[key] == values["mondays"] for key in weekdays):
        return ordered
    return {"weekdays": values["mondays"]} | {
        key: each for key, each in ordered.items() if key not in weekdays
    }


def _day(day: Day) -> dict[str, Any]:
    times: dict[str, Any] = {"00:00": UNCHANGED}
    for switch in day:
        if switch.summations == switch.demands:
            times[switch.time] = switch.summations
        else:
            tiers = {"summations": switch.summations, "demands": switch.demands}
            times[switch.time] = {kind: tier for kind, tier in tiers.items() if tier is not None}
    return times


def _season(season: Season) -> dict[str, Any]:
    return {"from": _dates(season.starts), **by_kind_of_day(season.days)}


def _dates(dates: Dates) -> str | list[str]:
    texts = list(map(str, dates)) or [NEVER]
    return texts if len(texts) > 1 else texts[0]


def _flow(value: Any) -> str:
    """Write a value as YAML on one line."""
    if isinstance(value, dict):
        return "{" + ", ".join(f"{_flow(key)}: {_flow(part)}" for key, part in value.items()) + "}"
    if isinstance(value, list):
        return "[" + ", ".join(map(_flow, value)) + "]"
    return value if isinstance(value, str) and _PLAIN.fullmatch(value) else json.dumps(value)
