"""The rules by which today's behaviour is judged against a release's recording.

Each rule takes what was recorded and what is seen today, and yields a sentence for each break.
What today's code adds is no break.
"""

import math
import re
from datetime import datetime
from functools import partial

# These follow from the order of events in the event loop, which may change between releases.
NOT_COMPARED = {"digest", "fleet_seconds", "radio"}
# Times move with the length of a session, so they only have to be this close.
TIME_TOLERANCE_S = 30
KEYS_IN_SECONDS = {"startTime", "endTime", "seconds"}
ISO_TIME = re.compile(r"\d{4}-\d\d-\d\dT\d\d:\d\d:\d\d(\.\d+)?(Z|[+-]\d\d:\d\d)")
# A register goes on counting during a session. The cases put such a reading under this key.
APPROXIMATE = "about"

JSON_TYPES = {dict: "object", list: "array", str: "string", bool: "boolean", int: "number", float: "number"}


def find_breaks(recording, notes):
    """Give the breaks of each recorded note that has any, by its label."""
    breaks = {}
    for label, recorded in recording.items():
        if label not in notes:
            breaks[label] = ["the case does not note this"]
        elif found := list(RULES[recorded["rule"]](recorded["seen"], notes[label]["seen"])):
            breaks[label] = found
    return breaks


def key_types(value):
    """Map each path in a JSON value, like `$.failures[].count`, to the types other than null that it has."""
    types = {}

    def walk(item, path):
        types.setdefault(path, set())
        if item is not None:
            types[path].add(JSON_TYPES[type(item)])
        if isinstance(item, dict):
            for key, member in item.items():
                walk(member, f"{path}.{key}")
        elif isinstance(item, list):
            for member in item:
                walk(member, f"{path}[]")

    walk(value, "$")
    return {path: " or ".join(sorted(names)) for path, names in types.items()}


def same_keys(recorded, today):
    for path, types in recorded.items():
        if path not in today:
            yield f"{path} is gone"
        elif types and today[path] != types:
            yield f"{path} was {types}, and is {today[path] or 'null'}"


def same_values(recorded, today, path="$", *, times=True):
    """Objects may gain keys. Arrays keep their length and order."""
    compare = partial(same_values, times=times)
    if isinstance(recorded, dict) and isinstance(today, dict):
        for key in sorted(recorded.keys() - NOT_COMPARED):
            if key in today:
                yield from compare(recorded[key], today[key], f"{path}.{key}")
            else:
                yield f"{path}.{key} is gone"
    elif isinstance(recorded, list) and isinstance(today, list) and len(recorded) == len(today):
        for index, pair in enumerate(zip(recorded, today, strict=True)):
            yield from compare(*pair, f"{path}[{index}]")
    elif not _is_close(recorded, today, path.rpartition(".")[2], TIME_TOLERANCE_S if times else math.inf):
        yield f"{path} was {recorded!r}, and is {today!r}"


def _is_close(recorded, today, key, tolerance_s):
    if JSON_TYPES.get(type(recorded)) != JSON_TYPES.get(type(today)):
        return False
    if recorded == today:
        return True
    if key == APPROXIMATE:
        return math.isclose(recorded, today, rel_tol=0.001, abs_tol=0.02)
    if key in KEYS_IN_SECONDS:
        return abs(recorded - today) <= tolerance_s
    if isinstance(recorded, str) and ISO_TIME.fullmatch(recorded) and ISO_TIME.fullmatch(today):
        apart = datetime.fromisoformat(recorded) - datetime.fromisoformat(today)
        return abs(apart.total_seconds()) <= tolerance_s
    return False


def same_items(recorded, today):
    """Each recorded item has a match of its own, in any order."""
    unmatched = list(today)
    for item in recorded:
        matches = [each for each in unmatched if not any(same_values(item, each))]
        if matches:
            unmatched.remove(matches[0])
        else:
            yield f"nothing matches {item!r}"


def same_columns(recorded, today):
    """New columns come last, since scripts also pick columns by position."""
    if today[: len(recorded)] != recorded:
        yield f"the columns were {recorded}, and are {today}"


def same_parameters(recorded, today):
    """Judge commands or functions, each a map of its parameters. One may be added, but not as required."""
    for name, parameters in recorded.items():
        if name not in today:
            yield f"{name} is gone"
            continue
        for parameter, promises in parameters.items():
            if parameter in today[name]:
                yield from _broken_promises(f"{name} {parameter}", promises, today[name][parameter])
            else:
                yield f"{name} {parameter} is gone"
        for parameter, promises in today[name].items():
            if promises.get("required") and not parameters.get(parameter, {}).get("required"):
                yield f"{name} {parameter} has become required"


def _broken_promises(name, recorded, today):
    for key, was in recorded.items():
        if key == "required":
            continue
        if key == "choices":
            kept = key not in today or set(was) <= set(today[key])
        elif key == "min":
            kept = today.get(key, was) <= was
        elif key == "max":
            kept = today.get(key, was) >= was
        else:
            kept = key in today and today[key] == was
        if not kept:
            yield f"{name}: {key} was {was!r}, and is {today.get(key)!r}"


RULES = {
    "keys": same_keys,
    "values": same_values,
    "values at any time": partial(same_values, times=False),
    "items": same_items,
    "columns": same_columns,
    "parameters": same_parameters,
}
