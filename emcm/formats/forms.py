"""Declaring what a YAML file holds, as a pydantic model, and explaining what is wrong with one.

    class Radio(Form):
        loss: Share = 0.0
        retries: Annotated[int, between(0, 9)] = 3

    radio = fill(Radio, parse_yaml(text, "radio.yaml"))

Each scalar arrives as the text that was typed, and its field's type says how to read it.
"""

import re
from collections.abc import Callable, Mapping
from datetime import tzinfo
from functools import cache, partial
from pkgutil import resolve_name
from typing import Annotated, Any, TypeVar

from pydantic import (
    BaseModel,
    BeforeValidator,
    ConfigDict,
    PlainValidator,
    ValidationError,
    ValidationInfo,
    model_validator,
)
from pydantic_core import ErrorDetails

from emcm.formats import values
from emcm.formats.yaml_tree import Place, YamlTree, names_a_secret
from emcm.kernel.errors import InputError, suggest

F = TypeVar("F", bound="Form")

# The problem and the fix, by pydantic's type of error.
_STRUCTURE_ERRORS = {
    "list_type": ("should be a list", "start each item with '- '"),
    "dict_type": ("should hold keys and values", "write them as 'key: value', indented"),
    "model_type": ("should hold keys and values", "write them as 'key: value', indented"),
}


class FieldError(InputError):
    """A validator's error about a part of its value. `place` leads from that value to the part."""

    def __init__(self, place: Place, cause: str, fix: str) -> None:
        super().__init__(cause, fix)
        self.place = place


class Form(BaseModel):
    """A mapping whose unknown keys are refused, with the near one suggested."""

    model_config = ConfigDict(frozen=True, extra="forbid", arbitrary_types_allowed=True, defer_build=True)

    @classmethod
    def known_keys(cls) -> list[str]:
        """Return the keys that a file may give. A form that allows extra ones adds them here."""
        return [info.alias or name for name, info in cls.model_fields.items()]

    @model_validator(mode="before")
    @classmethod
    def _known_keys_only(cls, data: Any) -> Any:
        if not isinstance(data, dict):
            return data
        known = _known_keys_of(cls)
        for key, value in data.items():
            if key not in known:
                raise _unknown_key(key, data, known)
            if value is None:
                raise FieldError((key,), f"'{key}' has no value", "give it one, or remove it")
        return data


@cache
def _known_keys_of(form: type[Form]) -> list[str]:
    return form.known_keys()


def _unknown_key(key: str, data: dict[str, Any], known: list[str]) -> FieldError:
    """Return the error for a key that a form lacks. It never shows a password that a typo put in the key."""
    keys = list(data)
    before = keys[: keys.index(key)]
    # Inside braces, a comma ends a value, and the rest of the value is then a key that has none.
    follows_a_secret = bool(before) and (names_a_secret(before[-1]) or "://" in str(data[before[-1]]))
    if follows_a_secret and (data[key] is None or "@" in key):
        return FieldError(
            (key,), f"text follows the value of '{before[-1]}'", "quote the value, or remove it"
        )
    # With no space after the colon, `password:abc` is one key.
    shown = re.split(r"[:=\s]", key, maxsplit=1)[0] if names_a_secret(key) else key
    return FieldError((key,), f"unknown key {values.quoted(shown)}", suggest(shown, known))


def typed(parse: Callable[[Any], Any]) -> BeforeValidator:
    """Make a validator that reads a scalar's text with `parse`. A value that is not text passes as is."""

    def read(value: Any) -> Any:
        if value is None or isinstance(value, dict | list):
            raise InputError("should be a single value", "write it on the key's line, quoted if need be")
        return parse(value) if isinstance(value, str) else value

    return BeforeValidator(read)


def between(low: int, high: int) -> BeforeValidator:
    """Make a validator for a whole number from `low` to `high`."""
    return typed(partial(values.parse_int, low=low, high=high))


def one_of(*choices: str) -> BeforeValidator:
    """Make a validator for one of these lower-case words, which may be typed in any case."""

    def parse(text: str) -> str:
        choice = text.strip().lower()
        if choice not in choices:
            raise InputError(f"{values.quoted(text)} is not a choice here", suggest(text, choices))
        return choice

    return typed(parse)


def format_version(newest: int) -> BeforeValidator:
    """Make a validator for the version of a file's format, which refuses one above `newest`."""

    def parse(text: str) -> int:
        if (version := values.parse_int(text, low=1)) > newest:
            raise InputError(f"format {version} is newer than this emcm's {newest}", "upgrade emcm")
        return version

    return typed(parse)


def imported_when_given(form: str) -> Any:
    """Return a field's type that stands for the form named `module:Class`.

    The module is imported only when a file has that field.
    """

    def validate(value: Any, info: ValidationInfo) -> Any:
        return resolve_name(form).model_validate(value, context=info.context)

    return Annotated[Any, PlainValidator(validate)]


Text = Annotated[str, typed(str)]
Name = Annotated[str, typed(values.parse_name)]
Bool = Annotated[bool, typed(values.parse_bool)]
Byte = Annotated[int, between(0, 0xFF)]
Hex = Annotated[bytes, typed(values.parse_hex)]
Duration = Annotated[int, typed(values.parse_duration)]
Share = Annotated[float, typed(values.parse_share)]
Zone = Annotated[tzinfo, typed(values.parse_zone)]


def fill(form: type[F], tree: YamlTree, context: Any = None) -> F:
    """Return `tree` as a `form`. Raises an InputError about the earliest line that is wrong."""
    if tree.data is None:
        raise tree.error((), "is empty", "`fleetctl init` writes examples to start from")
    try:
        return form.model_validate(tree.data, context=context)
    except ValidationError as failure:
        errors = [_explain(tree, error) for error in failure.errors()]
        raise min(errors, key=lambda error: error.line or 0) from None


def fill_from_keys(form: type[F], keys: Mapping[str, object]) -> F:
    """Do as `fill` does, for keys that came from flags or arguments. Its error names no place in a file."""
    try:
        return fill(form, YamlTree("", keys))
    except InputError as error:
        raise InputError(error.cause, error.fix) from None


def _explain(tree: YamlTree, error: ErrorDetails) -> InputError:
    """Turn one of pydantic's errors into one with a line, a cause and a fix."""
    place: Place = tuple(part for part in error["loc"] if part != "[key]")
    key = next((part for part in reversed(place) if isinstance(part, str)), "the file")
    cause = error.get("ctx", {}).get("error")
    if isinstance(cause, FieldError):
        return tree.error(place + cause.place, cause.cause, cause.fix)
    if isinstance(cause, InputError):
        return cause if cause.file else tree.error(place, f"{key}: {cause.cause}", cause.fix)
    if error["type"] == "missing":
        return tree.error(place, f"'{key}' is missing", "add it")
    problem, fix = _STRUCTURE_ERRORS.get(error["type"], (f"is wrong: {error['msg']}", "correct it"))
    subject = f"an item of {key}" if place and isinstance(place[-1], int) else key
    return tree.error(place, f"{subject} {problem}", fix)
