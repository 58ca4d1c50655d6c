"""Steps that name a field, rewritten as steps with offsets, by the layouts of the program's profile."""

from collections.abc import Iterator
from contextlib import contextmanager
from functools import cached_property
from pathlib import Path
from typing import Any

from emcm.formats.values import parse_bool, parse_hex
from emcm.formats.yaml_tree import Place as YamlPlace
from emcm.formats.yaml_tree import YamlTree
from emcm.kernel.errors import InputError
from emcm.program.named_fields import NamedField, NamedFields
from emcm.program.source.yaml_text import parse_text
from emcm.protocols.c1219.config import BY_OFFSET, LayoutError
from emcm.protocols.c1219.declarations import PARAMETERS
from emcm.protocols.c1219.ids import parse_procedure, procedure_name, table_name
from emcm.protocols.c1219.layouts import Layouts
from emcm.protocols.c1219.paths import FieldLocation, locate
from emcm.protocols.c1219.shapes import BitField, Scalar

_Step = dict[str, Any]

_VERBS = ("read", "require", "verify", "write", "set_bits")
_SPELLINGS = ("value", "text", "hex")


def resolve_names(tree: YamlTree) -> tuple[YamlTree, NamedFields | None, Layouts | None]:
    """The program with offsets in place of names; and, if it had any, those names and their layouts.

    Whatever else is wrong with the program is left for its form to find.
    """
    if not isinstance(tree.data, dict) or not isinstance(tree.data.get("steps"), list):
        return tree, None, None
    names = _Names(tree)
    steps: list[Any] = []
    if isinstance(tree.data.get("profile"), str):
        # A misspelt profile is an error even before a step needs it.
        _ = names.layouts
    origins: dict[Any, list[int]] = {}
    for index, step in enumerate(tree.data["steps"]):
        for plain in names.resolve(step, ("steps", index)) if isinstance(step, dict) else [step]:
            origins.setdefault(index, []).append(len(steps))
            steps.append(plain)
    lines: dict[YamlPlace, int] = {}
    for place, line in tree.lines.items():
        if place[:1] == ("steps",) and len(place) > 1:
            lines |= {("steps", index, *place[2:]): line for index in origins[place[1]]}
        else:
            lines[place] = line
    resolved = YamlTree(tree.name, tree.data | {"steps": steps}, lines)
    if not names.fields:
        return resolved, None, None
    folder = Path(tree.name).parent.absolute()
    found = NamedFields(tree.name, str(tree.data["profile"]), folder, tuple(names.fields))
    return resolved, found, names.layouts


class _Names:
    def __init__(self, tree: YamlTree) -> None:
        self._tree = tree
        # Those that have been resolved so far.
        self.fields: list[NamedField] = []

    @cached_property
    def layouts(self) -> Layouts:
        from emcm.models.profile_file import load_profile

        if not isinstance(name := self._tree.data.get("profile"), str):
            raise InputError("a field's place depends on the meter", "name its profile, like 'profile: kv2c'")
        with self._at(("profile",)):
            return load_profile(name, Path(self._tree.name).parent).layouts

    def resolve(self, step: _Step, at: YamlPlace) -> list[_Step]:
        if isinstance(step.get("call"), str) and "parameters" in step:
            return [self._call(step, at)]
        verb = next((verb for verb in _VERBS if isinstance(step.get(verb), str) and "." in step[verb]), None)
        if verb is None:
            return [step]
        with self._at((*at, verb)):
            table, place = self._locate(step, verb)
        plain = step | {verb: table_name(table), "offset": place.offset}
        if verb == "read":
            self._record(place, at)
            return [plain | {"length": place.size}]
        # A number is the field's value too, wherever its bytes are not simply that number.
        keys = [
            key
            for key in (*_SPELLINGS, *["number"] * (verb != "write" and not _is_unsigned(place)))
            if key in step
        ]
        with self._at((*at, *keys[-1:])):
            steps = _with_value(plain, verb, place, keys)
            is_typed = keys in (["value"], ["number"])
            self._record(place, at, step[keys[0]] if is_typed else None)
        return steps

    def _record(self, place: FieldLocation, at: YamlPlace, given: Any = None) -> None:
        value = None if given is None else _as_text(place, given)
        self.fields.append(NamedField.of(place, self._tree.line(at), value))

    def _locate(self, step: _Step, verb: str) -> tuple[int, FieldLocation]:
        if verb == "set_bits":
            raise InputError(
                "set_bits takes no field", "use 'write' with a 'value', which sets only its bits"
            )
        table, place = locate(self.layouts, step[verb])
        if extra := next((key for key in ("offset", "length", "mask") if key in step), None):
            raise InputError(f"{place.path} has its own {extra}", f"remove '{extra}'")
        if not place.size:
            raise InputError(f"{place.path} has no bytes in this profile", "check its configuration")
        if not self.layouts.config.access & BY_OFFSET:
            raise InputError(
                "this profile's meter takes no offsets, which a field needs", "name the whole table"
            )
        return table, place

    def _call(self, step: _Step, at: YamlPlace) -> _Step:
        given, at = step["parameters"], (*at, "parameters")
        with self._at(at):
            if not isinstance(given, dict):
                raise InputError("parameters should hold names and values", "write them like {LIST: 1}")
            if step.keys() & {"text", "hex"}:
                raise InputError("the parameters are given both by name and as bytes", "keep one")
            procedure = parse_procedure(step["call"])
            whole = FieldLocation(procedure_name(procedure), self.layouts.procedure(procedure, PARAMETERS))
        data = whole.shape.encode(None)
        self._record(whole, at)
        for name, value in given.items():
            with self._at((*at, name)):
                place = whole.find(name)
                data = place.put(data, place.parse(_as_text(place, value)))
                self._record(place, (*at, name), value)
        return _without(step, ["parameters"]) | {"hex": data}

    @contextmanager
    def _at(self, place: YamlPlace) -> Iterator[None]:
        try:
            yield
        except InputError as error:
            raise error.at(self._tree.name, self._tree.line(place)) from None
        except LayoutError as error:
            raise self._tree.error(place, error.cause, error.fix or "check the profile") from None


def _with_value(step: _Step, verb: str, place: FieldLocation, keys: list[str]) -> list[_Step]:
    if len(keys) > 1:
        raise InputError(f"the step has both '{keys[0]}' and '{keys[1]}'", "keep one")
    if step.keys() & {"min", "max"} and not _is_unsigned(place):
        raise InputError(
            f"{place.path} is not an unsigned number of whole bytes", "compare it with a 'value'"
        )
    if not keys:
        if verb == "write" or not step.keys() & {"number", "min", "max"}:
            raise InputError(f"{place.path} is given no value", "add 'value'")
        return [step | {"length": place.size}]
    data, step = _bytes(place, keys[0], step[keys[0]]), _without(step, keys)
    if place.bit is None:
        return [step | {"hex": data}]
    # An operation's mask covers one byte, and a field's bits may lie in several.
    parts = [
        _without(step, [verb]) | {"offset": place.offset + at, "mask": mask, "value": data[at] & mask}
        for at, mask in enumerate(place.mask)
        if mask
    ]
    if len(parts) > 1 and isinstance(step.get("not"), str) and parse_bool(step["not"]):
        raise InputError(f"{place.path} spans several bytes, so 'not' can't apply", "say what it should be")
    return [{"set_bits" if verb == "write" else verb: step[verb]} | part for part in parts]


def _bytes(place: FieldLocation, key: str, given: Any) -> bytes:
    if key in ("value", "number"):
        return place.encode(place.parse(_as_text(place, given)))
    if place.bit or not isinstance(given, str):
        raise InputError(f"'{key}' does not suit {place.path}", "give it a single 'value'")
    data = parse_hex(given) if key == "hex" else parse_text(given)  # type: ignore[arg-type]
    if key == "text" and _is_text(place):
        data = data.ljust(place.size)
    if len(data) != place.size:
        raise InputError(f"{place.path} has {place.size} bytes, and {len(data)} are given", "correct them")
    return data


def _as_text(place: FieldLocation, given: Any) -> str:
    """A field's value as one piece of text, with commas between the members of a set."""
    if (
        isinstance(given, list)
        and all(isinstance(each, str) for each in given)
        and not isinstance(place.shape, Scalar)
    ):
        given = ",".join(given)
    if not isinstance(given, str):
        raise InputError(f"{place.path} needs a single value", "give it one")
    if getattr(given, "cut_short", False) and _is_text(place):
        raise InputError("a '#' ends the text and starts a comment", "put the text in double quotes")
    return str(given)


def _is_text(place: FieldLocation) -> bool:
    return isinstance(place.shape, Scalar) and place.shape.blank == b" "


def _is_unsigned(place: FieldLocation) -> bool:
    shape = place.shape
    return not place.bit and (
        isinstance(shape, BitField) or (isinstance(shape, Scalar) and shape.kind.startswith("UINT"))
    )


def _without(step: _Step, keys: list[str]) -> _Step:
    return {key: value for key, value in step.items() if key not in keys}
