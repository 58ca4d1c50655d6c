"""A request as people write it: as the flags of a command, or as a step of a scenario.

The form's keys come from the table in `emcm.protocols.requests`.
"""

from datetime import tzinfo
from typing import TYPE_CHECKING, Annotated, Any, Self

from pydantic import BeforeValidator, create_model, model_validator

from emcm.controller.times import parse_moment
from emcm.formats.forms import FieldError, Form, one_of, typed
from emcm.kernel.clock import SECOND
from emcm.kernel.errors import InputError
from emcm.protocols.pb import metering_pb2 as pb
from emcm.protocols.requests import BY_NAME, END, REQUESTS, START, Key, build_request

# By name, in the order in which an error lists them.
_KEYS = {START.name: START, END.name: END} | {key.name: key for kind in REQUESTS for key in kind.keys}


def _split_at_commas(given: object) -> object:
    return given.split(",") if isinstance(given, str) else given


def _to_field(key: Key) -> Any:
    """Declare a key to pydantic, as its annotation and its default."""
    annotation: Any = Annotated[key.type, typed(key.parse)]
    if key.is_list:
        annotation = Annotated[list[annotation], BeforeValidator(_split_at_commas)]
    return annotation, key.default


class _NamedRequest(Form):
    request: Annotated[str, one_of(*BY_NAME)]


if TYPE_CHECKING:
    _RequestKeys = _NamedRequest  # mypy can't follow a class that is made at run time
else:
    _RequestKeys = create_model(
        "_RequestKeys", __base__=_NamedRequest, **{name: _to_field(key) for name, key in _KEYS.items()}
    )


class RequestForm(_RequestKeys):
    """The name of a request, under `request`, and the keys that this request takes."""

    @model_validator(mode="after")
    def _keys_fit_the_request(self) -> Self:
        kind = BY_NAME[self.request]
        given = self.model_fields_set & _KEYS.keys()
        for name in sorted(given - {key.name for key in kind.keys}):
            raise FieldError((name,), f"the request {self.request} takes no '{name}'", "remove it")
        for key in kind.required:
            if key.name not in given:
                raise FieldError((), f"the request {self.request} needs '{key.name}'", "add it")
        return self

    def build(self, zone: tzinfo | None, now_us: int) -> pb.Request:
        """Make the request. Times that were given as durations count from `now_us`."""
        kind = BY_NAME[self.request]
        values = {key.name: self._value_of(key, zone, now_us) for key in kind.keys}
        return build_request(kind, {**values, "now": now_us // SECOND})

    def _value_of(self, key: Key, zone: tzinfo | None, now_us: int) -> object:
        value = getattr(self, key.name)
        if key.time_counts is None or value is None:
            return value
        try:
            return parse_moment(value, zone, now_us, past=key.time_counts == "back") // SECOND
        except InputError as error:
            raise InputError(f"{key.name}: {error.cause}", error.fix) from None
