"""Reading and printing a mapping file, which says which CIM code stands for each reading, control and event.

Three are shipped, in mappings/. A file that `extends` one of them holds only what differs.
"""

import re
from collections.abc import Iterable, Mapping
from functools import cache, partial
from importlib import resources
from itertools import combinations
from pathlib import Path
from typing import Annotated, Any, NamedTuple

from pydantic import BeforeValidator

from emcm.client.dialects import BY_NAME, STANDARD_FLAGS
from emcm.formats import forms
from emcm.formats.files import read_text
from emcm.formats.forms import Form, Text, between, one_of
from emcm.formats.values import parse_duration, quoted
from emcm.formats.yaml_tree import YamlTree, parse_yaml
from emcm.kernel.clock import SECOND
from emcm.kernel.errors import InputError, suggest
from emcm.mdms.codes import COMMANDS, OTHER_FLAG, READING_SECTIONS, CimCode, CimCodes
from emcm.protocols.quantities import METRICS, QUALITY_EVENTS

SHIPPED = ("default", "2011", "2013")
_NO_CODE = "none"  # as a value, it takes away the code of the file that is extended

_RELAY_COMMANDS = ("connect", "disconnect", "arm")
_CONTROLS = (*COMMANDS, "ping")
_FAILED_RESULTS = tuple(f"{name}_failed" for name in (*_CONTROLS, "read"))
# A file may leave these out, and then has those of the default mapping.
_UNKNOWN_RESULTS = tuple(f"{name}_unknown" for name in COMMANDS)
_FLAGS = {*STANDARD_FLAGS.values(), *(name for each in BY_NAME.values() for name in each.flag_names.values())}
_FLAG_KEYS = tuple(f"flag_{name}" for name in (*sorted(_FLAGS), "standard", "manufacturer", "extra"))
# Release 0.1 had codes for only these flags, and published the rest as OTHER_FLAG.
_FLAG_KEYS_OF_0_1 = (
    *("flag_tamper", "flag_low_battery", "flag_clock_error", "flag_reverse_rotation"),
    *("flag_under_voltage", "flag_over_voltage"),
)
# An event that is set and cleared has a second key, which ends in _clear.
_STATEFUL_EVENTS = ("power_fail", "relay_open", "relay_armed", OTHER_FLAG, *_FLAG_KEYS)
_STATELESS_EVENTS = (
    *QUALITY_EVENTS.values(),
    *("momentary_outage", "momentary_outages", "power_restored", "boot", "crash", "meter_comm_error"),
    *("configuration_changed", "device_changed", "not_married", "quality_counts"),
)
_RELAY_STATES = ("relay_is_closed", "relay_is_open", "relay_is_armed", "relay_state_failed")
_ERRORS = ("bad_request", "unknown_meter", "unknown_type", "too_many_intervals", "no_answer", "refused")
_QUANTITY_PATTERN = r"[a-z_]*(energy|demand|voltage|current|power_factor|frequency|count|quantity_)[a-z0-9_]*"
_NUMBERED_FLAG_PATTERN = r"flag_(standard|manufacturer|extra)_[0-9]+(_clear)?"


class _Section(NamedTuple):
    """What one section of the file may hold."""

    letters: str  # those that may stand for a number in its codes
    keys: tuple[str, ...]
    more_keys: str | None = None  # a pattern


_SECTIONS = {
    "reads": _Section("n", ("load_profile", "power_quality")),
    "controls": _Section("x", (*_CONTROLS, "relay_state")),
    "results": _Section("xr", (*_CONTROLS, *_FAILED_RESULTS, *_UNKNOWN_RESULTS, *_RELAY_STATES)),
    "events": _Section(
        "xr",
        (*_STATELESS_EVENTS, *_STATEFUL_EVENTS, *(f"{name}_clear" for name in _STATEFUL_EVENTS)),
        _NUMBERED_FLAG_PATTERN,
    ),
    "errors": _Section("", _ERRORS),
    "registers": _Section(
        "t", ("energy_delivered", "energy_received", "max_demand_delivered"), _QUANTITY_PATTERN
    ),
    "tiers": _Section("t", ("energy_delivered", "energy_received"), _QUANTITY_PATTERN),
    "intervals": _Section("p", ("energy_delivered", "energy_received", "voltage_a"), _QUANTITY_PATTERN),
    "metrics": _Section("", tuple(metric.name + phase for metric in METRICS for phase in metric.phases)),
}
_LETTER_COMMENTS = {
    "n": "n is the load profile set.",
    "x": "x is the relay, the season, a count, a flag's bit, or 1 for on and 0 for off.",
    "r": "r is the same as x, but is left out if it is 0.",
    "t": "t is 0 for the total, and 1 for the first tier.",
    "p": "p is the interval's length, from `periods`.",
}
# Every request gets an outcome, so each key of these sections needs a code.
_COMPLETE_SECTIONS = ("results", "errors")
# A request names these by code, so no two keys in one group of sections may share a code.
_DISTINCT_GROUPS = (READING_SECTIONS, ("controls",))

_OneOrMore = Annotated[
    list[Text], BeforeValidator(lambda given: given if isinstance(given, list) else [given])
]


class _MappingForm(Form):
    """A mapping file as it is written."""

    version: Annotated[int, forms.format_version(1)] = 1
    extends: Annotated[str, one_of(*SHIPPED)] | None = None
    bare_control: Annotated[str, one_of("relay_state", "arm")] | None = None
    reads: dict[str, Text] | None = None
    controls: dict[str, _OneOrMore] | None = None
    results: dict[str, Text] | None = None
    events: dict[str, Text] | None = None
    errors: dict[str, Text] | None = None
    registers: dict[str, Text] | None = None
    tiers: dict[str, Text] | None = None
    intervals: dict[str, Text] | None = None
    metrics: dict[str, Text] | None = None
    periods: dict[str, Annotated[int, between(0, 999)]] | None = None


def _shipped_text(name: str) -> str:
    return resources.files("emcm.mdms").joinpath("mappings", f"{name}.yaml").read_text()


def load_codes(name: str, folder: Path = Path()) -> CimCodes:
    """Load a shipped mapping by its name, or else the file at that path from `folder`."""
    if name.strip().lower() in SHIPPED:
        return _load_shipped(name.strip().lower())
    return parse_codes(read_text(folder / name), str(folder / name))


@cache
def _load_shipped(name: str) -> CimCodes:
    return parse_codes(_shipped_text(name), f"{name}.yaml")


def parse_codes(text: str, name: str) -> CimCodes:
    """Read the text of the mapping file `name`. Raises an InputError that gives the line."""
    tree = parse_yaml(text, name)
    if tree.data is None:
        raise tree.error((), "is empty", "`fleetctl mdms mapping` prints one to start from")
    form = forms.fill(_MappingForm, tree)
    base = _load_shipped(form.extends) if form.extends else None
    sections = {}
    for section in _SECTIONS:
        inherited = getattr(base, section) if base else {}
        if section == "events":
            inherited = _inherited_events(inherited, form.events or {})
        sections[section] = _read_section(tree, section, getattr(form, section) or {}, inherited)
    for key in _UNKNOWN_RESULTS:
        if key not in sections["results"]:
            sections["results"][key] = _load_shipped("default").results[key]
    for section in _COMPLETE_SECTIONS:
        if missing := [key for key in _SECTIONS[section].keys if key not in sections[section]]:
            fix = "add it, or take it from a shipped file with `extends: default`"
            raise tree.error((section,), f"{section} has no code for '{missing[0]}'", fix)
    for group in _DISTINCT_GROUPS:
        _check_distinct(tree, {section: sections[section] for section in group})
    periods = dict(base.periods) if base else {}
    periods.update(_read_periods(tree, form.periods or {}))
    codes = CimCodes(**sections, periods=periods, bare_control=form.bare_control or "relay_state")
    _check_bare_control(tree, codes)
    return codes


def _inherited_events(base: Mapping[str, CimCode], given: Iterable[str]) -> dict[str, CimCode]:
    """Return the events that a file takes from the one that it extends.

    A file of release 0.1 could inherit the codes of only six flags. To keep its meaning, it inherits those
    of another flag only if it says nothing about that flag, and nothing about OTHER_FLAG.
    """
    mentioned = {key.removesuffix("_clear") for key in given}
    left_out = set(_FLAG_KEYS).difference(_FLAG_KEYS_OF_0_1)
    if OTHER_FLAG not in mentioned:
        left_out &= mentioned
    return {key: code for key, code in base.items() if key.removesuffix("_clear") not in left_out}


def _check_bare_control(tree: YamlTree, codes: CimCodes) -> None:
    """Refuse `bare_control: arm` where it would have no effect."""
    controls = [codes.control(code.fill()) for code in codes.controls.get("relay_state", ())]
    if codes.bare_control == "arm" and ("arm", 0) not in controls:
        cause = "bare_control changes nothing, as relay_state's code is not arm's without the relay"
        raise tree.error(("bare_control",), cause, "leave it out")


def _read_section(
    tree: YamlTree, section: str, given: dict[str, Any], inherited: dict[str, Any]
) -> dict[str, Any]:
    """Return a section's inherited codes, with the file's changes. A control has a tuple of codes."""
    letters, keys, more_keys = _SECTIONS[section]
    parse = partial(CimCode.parse, letters=letters)
    codes = dict(inherited)
    for key, value in given.items():
        is_known = key in keys or (more_keys is not None and re.fullmatch(more_keys, key))
        if not is_known:
            raise tree.error((section, key), f"unknown key {quoted(key)}", suggest(key, keys))
        texts = value if isinstance(value, list) else [value]
        removes_code = [each.strip().lower() for each in texts] in ([_NO_CODE], [])
        try:
            if removes_code:
                codes.pop(key, None)
            elif isinstance(value, list):
                codes[key] = tuple(map(parse, value))
            else:
                codes[key] = parse(value)
        except InputError as error:
            raise tree.error((section, key), f"{key}: {error.cause}", error.fix) from None
    return codes


def _check_distinct(tree: YamlTree, sections: dict[str, dict[str, Any]]) -> None:
    """Refuse two keys of these sections that one code in a request could match."""
    entries = []
    for section, codes in sections.items():
        for key, value in codes.items():
            full_codes = [value] if isinstance(value, CimCode) else value
            for full_code in full_codes:
                entries += [((section, key), code) for code in _spellings(key, full_code, sections)]
    for (first, first_code), (second, second_code) in combinations(entries, 2):
        if first != second and first_code.overlaps(second_code):
            raise _same_code_error(tree, first, second)


def _same_code_error(tree: YamlTree, first: tuple[str, str], second: tuple[str, str]) -> InputError:
    """Return the error for two (section, key) places. It blames one in this file, not an inherited one."""
    section, key = second
    other_section, other_key = first
    if key not in tree.data.get(section, ()):
        section, key = first
        other_section, other_key = second
    cause = f"{key} has the same code as {other_key} in {other_section}"
    return tree.error((section, key), cause, "change one")


def _spellings(key: str, code: CimCode, sections: dict[str, dict[str, Any]]) -> list[CimCode]:
    """Return the ways in which a request may write a code.

    A relay command may leave out the relay's number. Only the relay's state may take that short code instead.
    """
    if key not in _RELAY_COMMANDS or code.parts[-1] != "x":
        return [code]
    short = CimCode(code.parts[:-1])
    if short in sections["controls"].get("relay_state", ()):
        return [code]
    return [code, short]


def _read_periods(tree: YamlTree, given: dict[str, int]) -> dict[int, int]:
    periods = {}
    for length, number in given.items():
        try:
            periods[parse_duration(length) // SECOND] = number
        except InputError as error:
            raise tree.error(("periods", length), error.cause, error.fix) from None
    return periods


def to_keys(codes: CimCodes) -> dict[str, Any]:
    """Return the sections of a file that gives these codes and extends none, as plain data."""

    def as_text(value: CimCode | tuple[CimCode, ...]) -> str | list[str]:
        if isinstance(value, CimCode):
            return ".".join(value.parts)
        return [".".join(each.parts) for each in value]

    sections = {
        name: {key: as_text(value) for key, value in getattr(codes, name).items()} for name in _SECTIONS
    }
    periods = {f"{seconds}s": number for seconds, number in codes.periods.items()}
    return {**sections, "periods": periods, "bare_control": codes.bare_control}


def to_yaml(codes: CimCodes) -> str:
    """Return the text of a file that gives these codes and extends none."""
    sections = to_keys(codes)
    lines = ["version: 1", f"bare_control: {sections.pop('bare_control')}"]
    for section, entries in sections.items():
        lines.append("")
        if section in _SECTIONS:
            lines += [f"# {_LETTER_COMMENTS[letter]}" for letter in _SECTIONS[section].letters]
        lines.append(f"{section}:" if entries else f"{section}: {{}}")
        for key, value in entries.items():
            text = f"[{', '.join(value)}]" if isinstance(value, list) else value
            lines.append(f"  {key}: {text}")
    return "\n".join(lines)
