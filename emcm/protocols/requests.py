"""The table of all that the controller can ask of an endpoint, apart from running a program.

A row of `REQUESTS` says what users call the request, which field of `pb.Request` carries it, how it travels,
what it changes, how it is built from users' keys, and what makes it invalid. The command line, scenario
steps, the controller and the endpoint all work from that row.

To add a request:

1. Give it a field in `Request.kind`, in protos/metering.proto.
2. Add its row here.
3. Handle that field in a feature of the endpoint.
4. Add a command that calls `request` with the row's name, in cli/metering_requests.py. If it is a new
   top-level command, also name it in cli/commands.py.

docs/internals/architecture.md has an example. The request is then a scenario step too.
Whatever the endpoint puts in its `Answer` is printed.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from enum import Enum, auto
from functools import partial
from hashlib import sha256
from typing import Any

from emcm.formats.values import parse_bool, parse_duration, parse_hex, parse_int
from emcm.kernel.clock import HOUR, MILLISECOND, SECOND
from emcm.kernel.errors import InputError
from emcm.kernel.notation import format_time
from emcm.protocols.c1219.ids import parse_table
from emcm.protocols.metering import (
    ANSWERS,
    COMMANDS,
    CONTROL_PLANE,
    DATAGRAMS,
    EVENTS,
    LARGEST_IMAGE,
    PROFILE,
    SETTINGS,
    check_setting,
)
from emcm.protocols.pb import metering_pb2 as pb
from emcm.protocols.usp.frames import FIRMWARE

_LAST_SEASON = 3
_LARGEST_WRITE = 1 << 16
_LONGEST_VERSION = 32


class Effect(Enum):
    """What a request changes. One that changes anything is a command."""

    NOTHING = auto()
    ENDPOINT = auto()
    METER = auto()  # it writes to the meter, or runs a procedure on it


@dataclass(frozen=True, slots=True)
class Key:
    """A value that users give with a request, as a flag of a command or a key of a scenario step.

    Requests whose keys have the same name must use the same `Key`.
    """

    name: str
    type: type
    parse: Callable[[str], object]
    default: object = None
    # Users may give several values, as a list or with commas between them.
    is_list: bool = False
    # Users give a time, or a duration that counts "ahead" or "back" from now. `build` gets POSIX seconds.
    time_counts: str | None = None


def number_key(name: str, low: int, high: int, default: int | None = 0) -> Key:
    return Key(name, int, partial(parse_int, low=low, high=high), default)


def switch_key(name: str) -> Key:
    return Key(name, bool, parse_bool, default=False)


# The value of each of a request's keys, by name. The fleet time, in seconds, is under "now".
KeyValues = Mapping[str, Any]


@dataclass(frozen=True, slots=True)
class RequestKind:
    """One row of the table. Rows that share a `field` differ only in their name, keys and `build`."""

    # What users call it. None if only the controller sends it.
    name: str | None
    # Its field in `Request.kind`.
    field: str
    # The USP streams on which it goes down, and its answer comes up.
    # Users' requests go on COMMANDS. DATAGRAMS is only for the ping, and FIRMWARE for an image.
    stream: int = COMMANDS
    answer_stream: int = ANSWERS
    # A function, if the effect depends on what the request holds.
    effect: Effect | Callable[[pb.Request], Effect] = Effect.NOTHING
    # Whether it may have a start, and waits for that on the endpoint's disk. An error in `check_content`
    # names these kinds in words.
    is_scheduled: bool = False
    required: tuple[Key, ...] = ()
    optional: tuple[Key, ...] = ()
    # Returns the fields of its message.
    build: Callable[[KeyValues], Mapping[str, object]] = lambda _: {}
    # Is given its message, and raises InputError if no endpoint should be sent that.
    check: Callable[[Any], None] = lambda _: None

    @property
    def keys(self) -> tuple[Key, ...]:
        return self.required + self.optional


START = Key("start", str, str, time_counts="ahead")
END = Key("end", str, str, time_counts="ahead")
_SINCE = Key("since", str, str, time_counts="back")
_UNTIL = Key("until", str, str, time_counts="back")
_ONLY = Key("only", str, lambda text: text.strip().lower(), default=(), is_list=True)
_RELAY = number_key("relay", 0, 255)
_TABLE = Key("table", int, parse_table)
_OFFSET = number_key("offset", 0, 0xFF_FFFF, default=None)
_HEX = Key("hex", bytes, parse_hex)


def _build_load_profile(given: KeyValues) -> dict[str, object]:
    until_s = given["now"] if given["until"] is None else given["until"]
    after_s = max(0, until_s - HOUR // SECOND) if given["since"] is None else given["since"]
    return {"set": given["set"], "after": after_s, "until": until_s}


def _check_load_profile(asked: pb.LoadProfileReq) -> None:
    if asked.until <= asked.after:
        raise InputError("the range is empty", "make it end after it starts")


def _relay_row(name: str, action: pb.RelayReq.Action, keys: tuple[Key, ...]) -> RequestKind:
    return RequestKind(
        name,
        "relay",
        effect=_relay_effect,
        optional=keys,
        build=lambda given: {"relay": given["relay"], "action": action},
    )


def _relay_effect(request: pb.Request) -> Effect:
    return Effect.NOTHING if request.relay.action == pb.RelayReq.STATE else Effect.METER


def _check_season(asked: pb.SeasonReq) -> None:
    if asked.season > _LAST_SEASON:
        raise InputError(f"there is no season {asked.season}", f"use 0 to {_LAST_SEASON}")


def _check_table_write(asked: pb.TableReq) -> None:
    if not 0 < len(asked.data) <= _LARGEST_WRITE:
        raise InputError(f"a table write takes 1 to {_LARGEST_WRITE:,} bytes")


def _setting_effect(request: pb.Request) -> Effect:
    return Effect.ENDPOINT if request.setting.HasField("value") else Effect.NOTHING


def _build_setting(given: KeyValues) -> dict[str, object]:
    name = given["name"].lower().replace("-", "_")
    if given["value"] is None:
        return {"name": name}
    check_setting(name, None)
    if name in SETTINGS and SETTINGS[name].is_duration:
        return {"name": name, "value": parse_duration(given["value"]) // MILLISECOND}
    return {"name": name, "value": parse_int(given["value"])}


def _check_setting(asked: pb.SettingReq) -> None:
    if asked.HasField("value"):
        check_setting(asked.name, asked.value)
    elif asked.name:
        check_setting(asked.name, None)


def _build_firmware(given: KeyValues) -> dict[str, object]:
    return {
        "version": given["version"],
        "image": given["hex"],
        "sha256": given["sha256"] or sha256(given["hex"]).digest(),
        "activateAt": given["start"],
    }


def _check_firmware(asked: pb.FirmwareReq) -> None:
    if not 0 < len(asked.image) <= LARGEST_IMAGE:
        raise InputError(f"an image has 1 to {LARGEST_IMAGE:,} bytes")
    if not 0 < len(asked.version) <= _LONGEST_VERSION:
        raise InputError(f"a firmware version has 1 to {_LONGEST_VERSION} characters")


REQUESTS = (
    # The controller's own, with which it follows up a boot.
    RequestKind(None, "endDeviceInfo", stream=CONTROL_PLANE),
    RequestKind(None, "meterConfigReport", stream=CONTROL_PLANE),
    RequestKind(None, "setDataOrder", stream=CONTROL_PLANE),
    RequestKind(None, "handleError", stream=CONTROL_PLANE),
    # Users' requests.
    RequestKind("ping", "ping", stream=DATAGRAMS),
    RequestKind("billing", "billing", optional=(_ONLY,), build=lambda given: {"quantities": given["only"]}),
    RequestKind(
        "load_profile",
        "loadProfile",
        answer_stream=PROFILE,
        optional=(number_key("set", 1, 4, default=1), _SINCE, _UNTIL),
        build=_build_load_profile,
        check=_check_load_profile,
    ),
    RequestKind(
        "power_quality",
        "powerQuality",
        answer_stream=PROFILE,
        optional=(_ONLY, switch_key("phasors"), switch_key("diagnostics")),
        build=lambda given: {
            "metrics": given["only"],
            "phasors": given["phasors"],
            "diagnostics": given["diagnostics"],
        },
    ),
    _relay_row("relay_state", pb.RelayReq.STATE, (_RELAY,)),
    _relay_row("connect", pb.RelayReq.CONNECT, (_RELAY, END)),
    _relay_row("disconnect", pb.RelayReq.DISCONNECT, (_RELAY, END)),
    _relay_row("arm", pb.RelayReq.ARM, (_RELAY, END)),
    RequestKind(
        "demand_reset",
        "demandReset",
        effect=Effect.METER,
        is_scheduled=True,
        optional=(START, END, switch_key("return_demands")),
        build=lambda given: {"returnDemands": given["return_demands"]},
    ),
    RequestKind(
        "season",
        "season",
        effect=Effect.METER,
        is_scheduled=True,
        required=(number_key("season", 0, _LAST_SEASON),),
        optional=(START, END),
        build=lambda given: {"season": given["season"]},
        check=_check_season,
    ),
    RequestKind(
        "price_signal",
        "priceSignal",
        effect=Effect.METER,
        is_scheduled=True,
        required=(switch_key("on"),),
        optional=(START, END),
        build=lambda given: {"on": given["on"]},
    ),
    RequestKind("flags", "flagsRead"),
    RequestKind(
        "clear_flags",
        "flagsClear",
        effect=Effect.METER,
        optional=(_ONLY,),
        build=lambda given: {"names": given["only"]},
    ),
    RequestKind(
        "read_table",
        "tableRead",
        answer_stream=EVENTS,
        required=(_TABLE,),
        optional=(_OFFSET, number_key("length", 0, 0xFFFF)),
        build=lambda given: {"table": given["table"], "offset": given["offset"], "length": given["length"]},
    ),
    RequestKind(
        "write_table",
        "tableWrite",
        answer_stream=EVENTS,
        effect=Effect.METER,
        required=(_TABLE, _HEX),
        optional=(_OFFSET,),
        build=lambda given: {"table": given["table"], "offset": given["offset"], "data": given["hex"]},
        check=_check_table_write,
    ),
    RequestKind("device_info", "deviceInfo"),
    RequestKind("crash_record", "crashRecord", answer_stream=EVENTS),
    RequestKind(
        "setting",
        "setting",
        effect=_setting_effect,
        optional=(Key("name", str, str, default=""), Key("value", str, str)),
        build=_build_setting,
        check=_check_setting,
    ),
    RequestKind(
        "firmware",
        "firmware",
        stream=FIRMWARE,
        effect=Effect.ENDPOINT,
        required=(Key("version", str, str), _HEX),
        optional=(START, Key("sha256", bytes, parse_hex)),
        build=_build_firmware,
        check=_check_firmware,
    ),
)

BY_NAME = {kind.name: kind for kind in REQUESTS if kind.name is not None}
_BY_FIELD: dict[str | None, RequestKind] = {kind.field: kind for kind in REQUESTS}
# Stands for a request that has no row: an empty one, or one from a later version.
_UNKNOWN = RequestKind(None, "")


def kind_of(request: pb.Request) -> RequestKind:
    """Return a row for the request's field. If it has none, the row has no name and changes nothing."""
    return _BY_FIELD.get(request.WhichOneof("kind"), _UNKNOWN)


def writes(request: pb.Request) -> bool:
    """Return whether the request writes to the meter, or runs a procedure on it."""
    return _effect_of(request) is Effect.METER


def is_command(request: pb.Request) -> bool:
    """Return whether the request changes the meter or the endpoint."""
    return _effect_of(request) is not Effect.NOTHING


def _effect_of(request: pb.Request) -> Effect:
    effect = kind_of(request).effect
    return effect if isinstance(effect, Effect) else effect(request)


def build_request(kind: RequestKind, given: KeyValues) -> pb.Request:
    """Make a request of this kind from the values of its keys."""
    start_s = given.get("start") if kind.is_scheduled else None
    content: dict[str, Any] = {kind.field: kind.build(given)}
    return pb.Request(start=start_s, end=given.get("end"), **content)


def check_content(request: pb.Request, now_s: int) -> None:
    """Raise InputError if the times or the values in a request of a known kind are invalid."""
    kind = kind_of(request)
    if request.HasField("start") and not kind.is_scheduled:
        raise InputError("only a demand reset, a season change or a price signal has a start")
    if request.HasField("end") and request.end <= max(now_s, request.start):
        problem = "has passed" if request.end <= now_s else "is not after the start"
        raise InputError(f"the end {problem}", f"fleet time is {format_time(now_s * SECOND)}")
    kind.check(getattr(request, kind.field))
