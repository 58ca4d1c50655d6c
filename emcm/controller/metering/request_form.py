"""A request as people write it: as the flags of a command, or as a step of a scenario."""

from collections.abc import Callable
from datetime import tzinfo
from hashlib import sha256
from typing import Annotated, Any, NamedTuple, Self

from pydantic import BeforeValidator, Field, model_validator

from emcm.formats.forms import Bool, FieldError, Form, Hex, Text, between, one_of, typed
from emcm.formats.values import LAST_TIME_US, parse_duration, parse_int, parse_time, quoted
from emcm.kernel.clock import HOUR, MILLISECOND, SECOND
from emcm.kernel.errors import InputError
from emcm.protocols.c1219.ids import parse_table
from emcm.protocols.metering import SETTINGS, check_setting
from emcm.protocols.pb import metering_pb2 as pb


def parse_moment(text: str, zone: tzinfo | None, now_us: int, *, past: bool = False) -> int:
    """A time, or a duration from now: ahead, or with `past`, ago."""
    if "-" in text.strip()[1:] or ":" in text:
        return parse_time(text, zone)
    sign = {"+": 1, "-": -1}.get(text.strip()[:1], -1 if past else 1)
    try:
        return max(0, min(now_us + sign * parse_duration(text.strip().lstrip("+-")), LAST_TIME_US))
    except InputError:
        fix = "write it like 2027-01-04T22:00:00Z, or like 90m"
        raise InputError(f"{quoted(text)} is neither a time nor a duration", fix) from None


class _Kind(NamedTuple):
    field: str
    keys: str = ""
    needs: str = ""


_RELAY = _Kind("relay", "relay end")
KINDS = {
    "ping": _Kind("ping"),
    "billing": _Kind("billing", "only"),
    "load_profile": _Kind("loadProfile", "set since until"),
    "power_quality": _Kind("powerQuality", "only phasors diagnostics"),
    "relay_state": _Kind("relay", "relay"),
    "connect": _RELAY,
    "disconnect": _RELAY,
    "arm": _RELAY,
    "demand_reset": _Kind("demandReset", "start end return_demands"),
    "season": _Kind("season", "start end season", "season"),
    "price_signal": _Kind("priceSignal", "start end on", "on"),
    "flags": _Kind("flagsRead"),
    "clear_flags": _Kind("flagsClear"),
    "read_table": _Kind("tableRead", "table offset length", "table"),
    "write_table": _Kind("tableWrite", "table offset hex", "table hex"),
    "device_info": _Kind("deviceInfo"),
    "crash_record": _Kind("crashRecord"),
    "setting": _Kind("setting", "name value"),
    "firmware": _Kind("firmware", "version hex start sha256", "version hex"),
}

_Names = Annotated[
    list[Annotated[str, typed(lambda text: text.strip().lower())]],
    BeforeValidator(lambda given: given.split(",") if isinstance(given, str) else given),
]


class RequestForm(Form):
    request: Annotated[str, one_of(*KINDS)]
    start: Text | None = None
    end: Text | None = None
    only: _Names = Field(default_factory=list)
    set: Annotated[int, between(1, 4)] = 1
    since: Text | None = None
    until: Text | None = None
    phasors: Bool = False
    diagnostics: Bool = False
    relay: Annotated[int, between(0, 255)] = 0
    return_demands: Bool = False
    season: Annotated[int, between(0, 3)] = 0
    on: Bool = False
    table: Annotated[int, typed(parse_table)] = 0
    offset: Annotated[int | None, between(0, 0xFF_FFFF)] = None
    length: Annotated[int, between(0, 0xFFFF)] = 0
    hex: Hex = b""
    name: Text = ""
    value: Text | None = None
    version: Text = ""
    sha256: Hex = b""

    @model_validator(mode="after")
    def _keys_fit_the_kind(self) -> Self:
        kind, given = KINDS[self.request], self.model_fields_set & RequestForm.model_fields.keys()
        for key in sorted(given - {"request", *kind.keys.split()}):
            raise FieldError((key,), f"the request {self.request} takes no '{key}'", "remove it")
        for key in (key for key in kind.needs.split() if key not in given):
            raise FieldError((), f"the request {self.request} needs '{key}'", "add it")
        return self

    def build(self, zone: tzinfo | None, now_us: int) -> pb.Request:
        def moment(key: str, *, past: bool = False) -> int | None:
            text = getattr(self, key)
            try:
                return None if text is None else parse_moment(text, zone, now_us, past=past) // SECOND
            except InputError as error:
                raise InputError(f"{key}: {error.cause}", error.fix) from None

        field = KINDS[self.request].field
        start = None if field == "firmware" else moment("start")
        return pb.Request(start=start, end=moment("end"), **{field: self._content(field, moment, now_us)})

    def _content(self, field: str, moment: Callable[..., int | None], now_us: int) -> Any:
        if field == "loadProfile":
            until = now_us // SECOND if self.until is None else moment("until", past=True) or 0
            after = max(0, until - HOUR // SECOND) if self.since is None else moment("since", past=True)
            return {"set": self.set, "after": after, "until": until}
        if field == "setting":
            return {"name": self.name.lower().replace("-", "_"), "value": self._value()}
        if field == "firmware":
            image = {"image": self.hex, "sha256": self.sha256 or sha256(self.hex).digest()}
            return {"version": self.version, "activateAt": moment("start"), **image}
        table = {"table": self.table, "offset": self.offset}
        return {
            "billing": {"quantities": self.only},
            "powerQuality": {"metrics": self.only, "phasors": self.phasors, "diagnostics": self.diagnostics},
            "relay": {"relay": self.relay, "action": self.request.removeprefix("relay_").upper()},
            "demandReset": {"returnDemands": self.return_demands},
            "season": {"season": self.season},
            "priceSignal": {"on": self.on},
            "tableRead": {**table, "length": self.length},
            "tableWrite": {**table, "data": self.hex},
        }.get(field, {})

    def _value(self) -> int | None:
        if self.value is None:
            return None
        check_setting(name := self.name.lower().replace("-", "_"), None)
        is_duration = name in SETTINGS and SETTINGS[name].is_duration
        return parse_duration(self.value) // MILLISECOND if is_duration else parse_int(self.value)
