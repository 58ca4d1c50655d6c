"""The JSON Schema of a calendar, for editors. It has no `$ref`, so another schema can hold it anywhere.

It knows the keys and the kinds of value. Only `reader` knows the words of a date, and which names exist.
"""

from typing import Any

from emcm.protocols.c1219.calendar.model import HOLIDAY_KEYS, NEVER, UNCHANGED, WEEKDAY_GROUPS, WEEKDAY_KEYS
from emcm.protocols.c1219.calendar_table import MOST_SEASONS, MOST_TIERS

Schema = dict[str, Any]


def _mapping(description: str, properties: Schema, **more: Any) -> Schema:
    closed = {"type": "object", "additionalProperties": False}
    return {"description": description, **closed, "properties": properties, **more}


def _dates(description: str) -> Schema:
    examples = ["Oct 1", "last Monday of May", "Jan 1 (Sunday to Monday)", "2027-04-02"]
    one = {"type": "string", "minLength": 1, "examples": examples}
    return {"description": description, "anyOf": [one, {"type": "array", "items": one, "uniqueItems": True}]}


_TIER = {"enum": [*range(MOST_TIERS), *map(str, range(MOST_TIERS))]}
_TWO_TIERS = _mapping(
    "For a meter that switches them apart.", {"summations": _TIER, "demands": _TIER}, minProperties=1
)
_DAY = {
    "description": "From each time on, this tier. Tiers count from 0.",
    "type": "object",
    "propertyNames": {"pattern": "^([01]?[0-9]|2[0-3]):[0-5][0-9]$"},
    "patternProperties": {"^0?0:00$": {"anyOf": [_TIER, _TWO_TIERS, {"const": UNCHANGED}]}},
    "additionalProperties": {"anyOf": [_TIER, _TWO_TIERS]},
    "anyOf": [{"required": ["00:00"]}, {"required": ["0:00"]}],
}
_DAY_NAME = {"description": "The name of one of `days`.", "type": ["string", "integer"]}
_SEASON = _mapping(
    "When a season starts, and its day for each kind of day.",
    {
        "from": _dates(f"Its first day. `{NEVER}` if only a command starts it."),
        **dict.fromkeys((*WEEKDAY_GROUPS, *WEEKDAY_KEYS, *HOLIDAY_KEYS), _DAY_NAME),
    },
)
_DAYLIGHT_SAVING = _mapping(
    "When the clock changes.",
    {"starts": _dates("When it goes forward."), "ends": _dates("When it goes back.")},
    required=["starts", "ends"],
)

CALENDAR_SCHEMA: Schema = _mapping(
    "A time-of-use calendar, which becomes each meter's ST54.",
    {
        "days": {"description": "Day schedules, by name.", "type": "object", "additionalProperties": _DAY},
        "seasons": {
            "description": "The seasons, which are numbered from 0 in this order.",
            "type": "array",
            "items": _SEASON,
            "maxItems": MOST_SEASONS,
        },
        **{key: _dates(f"The dates on which a season's `{key}` applies.") for key in HOLIDAY_KEYS},
        "demand_resets": _dates("The dates on which the meter resets its demand."),
        "self_reads": _dates("The dates on which the meter takes a self read."),
        "daylight_saving": {
            "description": "Without this key, each meter keeps its own dates.",
            "anyOf": [_DAYLIGHT_SAVING, {"const": NEVER}],
        },
        "notes": {
            "description": "Remarks, which have no effect.",
            "type": "array",
            "items": {"type": "string"},
        },
    },
    required=["seasons"],
)
