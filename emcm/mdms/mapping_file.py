"""Reading a mapping file. One that extends a shipped file holds only what differs."""

import re
from functools import cache, partial
from importlib import resources
from itertools import combinations
from pathlib import Path
from typing import Annotated, Any

from pydantic import BeforeValidator

from emcm.client.dialects import BY_NAME, STANDARD_FLAGS
from emcm.formats import forms
from emcm.formats.files import read_text
from emcm.formats.forms import Form, Text, between, one_of
from emcm.formats.values import parse_duration, quoted
from emcm.formats.yaml_tree import YamlTree, parse_yaml
from emcm.kernel.clock import SECOND
from emcm.kernel.errors import InputError, suggest
from emcm.mdms.codes import ANY_FLAG, COMMANDS, CimCode, CimCodes
from emcm.protocols.quantities import METRICS, QUALITY_EVENTS

SHIPPED = ("default", "2011")
_NONE = "none"

_RELAY_COMMANDS = ("connect", "disconnect", "arm")
_CONTROLS = (*COMMANDS, "ping")
_FAILED_RESULTS = tuple(f"{name}_failed" for name in (*_CONTROLS, "read"))
# A file may leave these out, and then has those of the default mapping.
_UNKNOWN_RESULTS = tuple(f"{name}_unknown" for name in COMMANDS)
_FLAGS = {*STANDARD_FLAGS.values(), *(name for each in BY_NAME.values() for name in each.flag_names.values())}
_STATES = ("power_fail", "relay_open", "relay_armed", ANY_FLAG, *(f"flag_{name}" for name in sorted(_FLAGS)))
_HAPPENINGS = (
    *QUALITY_EVENTS.values(),
    *("momentary_outage", "momentary_outages", "power_restored", "boot", "crash", "meter_comm_error"),
    *("configuration_changed", "device_changed", "not_married"),
)
_RELAY_STATES = ("relay_is_closed", "relay_is_open", "relay_is_armed", "relay_state_failed")
_ERRORS = ("bad_request", "unknown_meter", "unknown_type", "too_many_intervals", "no_answer", "refused")
_QUANTITY = r"[a-z_]*(energy|demand|voltage|current|power_factor|frequency|count|quantity_)[a-z0-9_]*"
_NUMBERED_FLAG = r"flag_(standard|manufacturer|extra)_[0-9]+(_clear)?"

# For each section: the letter that its codes may hold, its keys, and a pattern for further keys.
_SECTIONS: dict[str, tuple[str, tuple[str, ...], str | None]] = {
    "reads": ("n", ("load_profile", "power_quality"), None),
    "controls": ("x", (*_CONTROLS, "relay_state"), None),
    "results": ("x", (*_CONTROLS, *_FAILED_RESULTS, *_UNKNOWN_RESULTS, *_RELAY_STATES), None),
    "events": ("x", (*_HAPPENINGS, *_STATES, *(f"{name}_clear" for name in _STATES)), _NUMBERED_FLAG),
    "errors": ("", _ERRORS, None),
    "registers": ("t", ("energy_delivered", "energy_received", "max_demand_delivered"), _QUANTITY),
    "intervals": ("p", ("energy_delivered", "energy_received", "voltage_a"), _QUANTITY),
    "metrics": ("", tuple(metric.name + phase for metric in METRICS for phase in metric.phases), None),
}
_LETTERS = {
    "n": "n is the load profile set.",
    "x": "x is the relay, the season, a count, or 1 for on and 0 for off.",
    "t": "t is 0 for the total, and 1 for the first tier.",
    "p": "p is the interval's length, from `periods`.",
}
# Every request gets an outcome, so each of these needs a code.
_COMPLETE = ("results", "errors")
# A request names these by code, so no two may share one.
_DISTINCT = (("reads", "registers", "intervals", "metrics"), ("controls",))

_Several = Annotated[list[Text], BeforeValidator(lambda given: given if isinstance(given, list) else [given])]


class _File(Form):
    version: Annotated[int, forms.format_version(1)] = 1
    extends: Annotated[str, one_of(*SHIPPED)] | None = None
    reads: dict[str, Text] | None = None
    controls: dict[str, _Several] | None = None
    results: dict[str, Text] | None = None
    events: dict[str, Text] | None = None
    errors: dict[str, Text] | None = None
    registers: dict[str, Text] | None = None
    intervals: dict[str, Text] | None = None
    metrics: dict[str, Text] | None = None
    periods: dict[str, Annotated[int, between(0, 999)]] | None = None


def _shipped_text(name: str) -> str:
    return resources.files("emcm.mdms").joinpath("mappings", f"{name}.yaml").read_text()


def load_codes(name: str, folder: Path = Path()) -> CimCodes:
    """`name` is a shipped file's, or a path."""
    if name.strip().lower() in SHIPPED:
        return _shipped(name.strip().lower())
    return parse_codes(read_text(folder / name), str(folder / name))


@cache
def _shipped(name: str) -> CimCodes:
    return parse_codes(_shipped_text(name), f"{name}.yaml")


def parse_codes(text: str, name: str) -> CimCodes:
    tree = parse_yaml(text, name)
    if tree.data is None:
        raise tree.error((), "is empty", "`fleetctl mdms mapping` prints one to start from")
    form = forms.fill(_File, tree)
    base = _shipped(form.extends) if form.extends else None
    sections = {
        section: _section(tree, section, getattr(form, section) or {}, dict(getattr(base, section, {})))
        for section in _SECTIONS
    }
    for key in _UNKNOWN_RESULTS:
        if key not in sections["results"]:
            sections["results"][key] = _shipped("default").results[key]
    for section in _COMPLETE:
        if missing := [key for key in _SECTIONS[section][1] if key not in sections[section]]:
            fix = "add it, or take it from a shipped file with `extends: default`"
            raise tree.error((section,), f"{section} has no code for '{missing[0]}'", fix)
    for group in _DISTINCT:
        _check_distinct(tree, {section: sections[section] for section in group})
    return CimCodes(
        **sections, periods={**(base.periods if base else {}), **_periods(tree, form.periods or {})}
    )


def _section(tree: YamlTree, section: str, given: dict[str, Any], found: dict[str, Any]) -> dict[str, Any]:
    letter, keys, pattern = _SECTIONS[section]
    parse = partial(CimCode.parse, letters=letter)
    for key, value in given.items():
        if key not in keys and not (pattern and re.fullmatch(pattern, key)):
            raise tree.error((section, key), f"unknown key {quoted(key)}", suggest(key, keys))
        texts = value if isinstance(value, list) else [value]
        try:
            if [each.strip().lower() for each in texts] in ([_NONE], []):
                found.pop(key, None)
            else:
                found[key] = tuple(map(parse, value)) if isinstance(value, list) else parse(value)
        except InputError as error:
            raise tree.error((section, key), f"{key}: {error.cause}", error.fix) from None
    return found


def _check_distinct(tree: YamlTree, sections: dict[str, dict[str, Any]]) -> None:
    entries = [
        ((section, key), code)
        for section, codes in sections.items()
        for key, value in codes.items()
        for whole in ([value] if isinstance(value, CimCode) else value)
        for code in _spellings(key, whole, sections)
    ]
    for (one, code), (other, its) in combinations(entries, 2):
        if one != other and code.overlaps(its):
            # The one to blame is in this file, and not in the one that it extends.
            if other[1] not in tree.data.get(other[0], ()):
                one, other = other, one
            raise tree.error(other, f"{other[1]} has the same code as {one[1]} in {one[0]}", "change one")


def _spellings(key: str, code: CimCode, sections: dict[str, dict[str, Any]]) -> list[CimCode]:
    """A request may leave out the relay's number. Only the relay's state may take that code instead."""
    short = CimCode(code.parts[:-1])
    if (
        key in _RELAY_COMMANDS
        and code.parts[-1] == "x"
        and short not in sections["controls"].get("relay_state", ())
    ):
        return [code, short]
    return [code]


def _periods(tree: YamlTree, given: dict[str, int]) -> dict[int, int]:
    periods = {}
    for key, number in given.items():
        try:
            periods[parse_duration(key) // SECOND] = number
        except InputError as error:
            raise tree.error(("periods", key), error.cause, error.fix) from None
    return periods


def to_keys(codes: CimCodes) -> dict[str, Any]:
    """The content of a file that extends none, and gives these codes."""

    def plain(value: CimCode | tuple[CimCode, ...]) -> str | list[str]:
        return (
            ".".join(value.parts) if isinstance(value, CimCode) else [".".join(each.parts) for each in value]
        )

    sections = {
        name: {key: plain(value) for key, value in getattr(codes, name).items()} for name in _SECTIONS
    }
    return {**sections, "periods": {f"{seconds}s": number for seconds, number in codes.periods.items()}}


def to_yaml(codes: CimCodes) -> str:
    lines = ["version: 1"]
    for section, entries in to_keys(codes).items():
        letter = _SECTIONS[section][0] if section in _SECTIONS else ""
        lines += [
            "",
            *([f"# {_LETTERS[letter]}"] if letter else []),
            f"{section}:" + ("" if entries else " {}"),
        ]
        for key, value in entries.items():
            several = isinstance(value, list)
            lines.append(f"  {key}: [{', '.join(value)}]" if several else f"  {key}: {value}")
    return "\n".join(lines)
