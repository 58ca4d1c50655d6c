"""Rewriting the YAML steps that name a field as steps with offsets, by the layouts of the program's profile.

`{read: ST5.IDENTIFICATION}` becomes a read of ST5 with that field's offset and length, and a `value` becomes
the bytes that encode it. A field that is only some bits becomes one masked step for each byte that it
touches. This works on the parsed YAML, before `yaml_steps` sees it. The names are kept as `NamedFields`, so
that their places can be checked against each meter.
"""

from collections.abc import Iterator
from contextlib import contextmanager
from functools import cached_property
from pathlib import Path
from typing import Any, NamedTuple

from emcm.formats.values import parse_bool, parse_hex
from emcm.formats.yaml_tree import Place as YamlPlace
from emcm.formats.yaml_tree import YamlTree
from emcm.kernel.errors import InputError
from emcm.program.named_fields import NamedField, NamedFields, NamedRead, StoredLayouts
from emcm.program.source.yaml_text import parse_text
from emcm.protocols.c1219.config import BY_OFFSET, LayoutError
from emcm.protocols.c1219.declarations import PARAMETERS
from emcm.protocols.c1219.ids import parse_procedure, procedure_name, table_name
from emcm.protocols.c1219.layouts import Layouts
from emcm.protocols.c1219.paths import FieldLocation, locate, split_path
from emcm.protocols.c1219.shapes import BitField, Scalar

_Step = dict[str, Any]

# The verbs whose table may be given as a field, like ST5.IDENTIFICATION.
_READ_VERBS = ("read", "require", "verify")
_TABLE_VERBS = (*_READ_VERBS, "write", "set_bits")
# The keys that can give a field's value.
_VALUE_KEYS = ("value", "text", "hex")


class ResolvedProgram(NamedTuple):
    """A program with offsets in place of field names."""

    tree: YamlTree
    # The names, and the layouts that they were resolved by. Both are None if it had no names.
    names: NamedFields | None = None
    layouts: Layouts | None = None
    # The fields that it reads or checks. Their indices are still those of the tree's steps.
    reads: tuple[NamedRead, ...] = ()


def resolve_names(tree: YamlTree, layouts: Layouts | None = None) -> ResolvedProgram:
    """Turn a program's field names into offsets, by `layouts` or else by those of its profile.

    Whatever else is wrong with the program is left for `yaml_form` to find.
    """
    if not isinstance(tree.data, dict) or not isinstance(tree.data.get("steps"), list):
        return ResolvedProgram(tree)
    resolver = _NameResolver(tree)
    if layouts is not None:
        resolver.layouts = layouts
    if isinstance(tree.data.get("profile"), str):
        # A misspelt profile is an error even before a step needs it.
        _ = resolver.layouts

    steps: list[Any] = []
    # For the index of each step as it was written, the indices of the steps that it has become.
    new_indices: dict[Any, list[int]] = {}
    reads = []
    for index, step in enumerate(tree.data["steps"]):
        plain_steps = resolver.resolve(step, ("steps", index)) if isinstance(step, dict) else [step]
        for plain in plain_steps:
            new_indices.setdefault(index, []).append(len(steps))
            steps.append(plain)
        if isinstance(step, dict) and _verb_with_field(step) in _READ_VERBS:
            reads.append(NamedRead(resolver.fields[-1], tuple(new_indices[index])))
    resolved = YamlTree(tree.name, tree.data | {"steps": steps}, _renumbered_lines(tree, new_indices))

    if not resolver.fields:
        return ResolvedProgram(resolved)
    stored = StoredLayouts.of(resolver.layouts, resolver.fields, resolver.layouts.catalog)
    names = NamedFields(tree.name, str(tree.data.get("profile", "")), tuple(resolver.fields), stored)
    return ResolvedProgram(resolved, names, resolver.layouts, tuple(reads))


def _renumbered_lines(tree: YamlTree, new_indices: dict[Any, list[int]]) -> dict[YamlPlace, int]:
    """Return the tree's line numbers, with each new step on the lines of the step that it came from."""
    lines: dict[YamlPlace, int] = {}
    for place, line in tree.lines.items():
        if place[:1] == ("steps",) and len(place) > 1:
            lines |= {("steps", index, *place[2:]): line for index in new_indices[place[1]]}
        else:
            lines[place] = line
    return lines


class _NameResolver:
    """Resolves one program's steps, and collects the fields that they name.

    In its methods, `at` is a place in the YAML file, and `place` is a field's place in the meter.
    """

    def __init__(self, tree: YamlTree) -> None:
        self._tree = tree
        # The fields that have been resolved so far.
        self.fields: list[NamedField] = []

    @cached_property
    def layouts(self) -> Layouts:
        """The layouts of the program's profile, which is loaded on first use."""
        from emcm.models.profile_file import load_profile

        if not isinstance(name := self._tree.data.get("profile"), str):
            raise InputError("a field's place depends on the meter", "name its profile, like 'profile: kv2c'")
        with self._errors_at(("profile",)):
            return load_profile(name, Path(self._tree.name).parent).layouts

    def resolve(self, step: _Step, at: YamlPlace) -> list[_Step]:
        """Return the steps with offsets that a step stands for: itself, if it names no field."""
        if isinstance(step.get("call"), str) and "parameters" in step:
            return [self._resolve_call(step, at)]
        verb = _verb_with_field(step)
        if verb is None:
            return [step]
        with self._errors_at((*at, verb)):
            table, place = self._locate(step, verb)
        plain = step | {verb: table_name(table), "offset": place.offset}
        if verb == "read":
            self._record(place, at)
            return [plain | {"length": place.size}]
        keys = [key for key in _VALUE_KEYS if key in step]
        if "number" in step and verb != "write" and not _is_unsigned(place):
            # A number is the field's value too, wherever its bytes are not simply that number.
            keys.append("number")
        with self._errors_at((*at, *keys[-1:])):
            steps = _with_value(plain, verb, place, keys)
            is_typed = keys in (["value"], ["number"])
            self._record(place, at, step[keys[0]] if is_typed else None)
        return steps

    def _record(self, place: FieldLocation, at: YamlPlace, given: Any = None) -> None:
        value = None if given is None else _as_text(place, given)
        self.fields.append(NamedField.of(place, self._tree.line(at), value))

    def _locate(self, step: _Step, verb: str) -> tuple[int, FieldLocation]:
        """Return the table and the place of the field that a step names, if the step can be done on it."""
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

    def _resolve_call(self, step: _Step, at: YamlPlace) -> _Step:
        """Return a call whose named parameters are encoded as `hex`. Those not given are left blank."""
        given = step["parameters"]
        at = (*at, "parameters")
        with self._errors_at(at):
            if not isinstance(given, dict):
                raise InputError("parameters should hold names and values", "write them like {LIST: 1}")
            if step.keys() & {"text", "hex"}:
                raise InputError("the parameters are given both by name and as bytes", "keep one")
            procedure = parse_procedure(step["call"])
            whole = FieldLocation(procedure_name(procedure), self.layouts.procedure(procedure, PARAMETERS))
        data = whole.shape.encode(None)
        self._record(whole, at)
        for name, value in given.items():
            with self._errors_at((*at, name)):
                place = whole.find(name)
                data = place.put(data, place.parse(_as_text(place, value)))
                self._record(place, (*at, name), value)
        return _without(step, ["parameters"]) | {"hex": data}

    @contextmanager
    def _errors_at(self, at: YamlPlace) -> Iterator[None]:
        """Give any error that is raised within it the line of `at`."""
        try:
            yield
        except InputError as error:
            raise error.at(self._tree.name, self._tree.line(at)) from None
        except LayoutError as error:
            raise self._tree.error(at, error.cause, error.fix or "check the profile") from None


def names_a_field(step: Any) -> bool:
    """Whether a step, as it was written, can be compiled only with some meter's layouts."""
    return isinstance(step, dict) and ("parameters" in step or _verb_with_field(step) is not None)


def table_of_step(step: Any) -> int | None:
    """Return the table that a step, as it was written, reads or writes. Raises InputError."""
    for verb in _TABLE_VERBS:
        if isinstance(step, dict) and isinstance(step.get(verb), str):
            return split_path(step[verb])[0]
    return None


def _verb_with_field(step: _Step) -> str | None:
    """Return the step's verb, if what follows it is a field and not a whole table."""
    for verb in _TABLE_VERBS:
        target = step.get(verb)
        if isinstance(target, str) and "." in target:
            return verb
    return None


def _with_value(step: _Step, verb: str, place: FieldLocation, keys: list[str]) -> list[_Step]:
    """Return the steps that write or check a field. `keys` are those of the step that give its value."""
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
    data = _encode_value(place, keys[0], step[keys[0]])
    step = _without(step, keys)
    if place.bit is None:
        return [step | {"hex": data}]
    # An operation's mask covers one byte, and a field's bits may lie in several.
    parts = [
        _without(step, [verb]) | {"offset": place.offset + index, "mask": mask, "value": data[index] & mask}
        for index, mask in enumerate(place.mask)
        if mask
    ]
    if len(parts) > 1 and isinstance(step.get("not"), str) and parse_bool(step["not"]):
        raise InputError(f"{place.path} spans several bytes, so 'not' can't apply", "say what it should be")
    masked_verb = "set_bits" if verb == "write" else verb
    return [{masked_verb: step[verb]} | part for part in parts]


def _encode_value(place: FieldLocation, key: str, given: Any) -> bytes:
    """Return the field's bytes for what a step gives under `key`."""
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
    """Return a field's value as one piece of text, with commas between the members of a set."""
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
    """Whether the field is an unsigned number of whole bytes, as a numeric check takes it to be."""
    if place.bit:
        return False
    shape = place.shape
    return isinstance(shape, BitField) or (isinstance(shape, Scalar) and shape.kind.startswith("UINT"))


def _without(step: _Step, keys: list[str]) -> _Step:
    return {key: value for key, value in step.items() if key not in keys}
