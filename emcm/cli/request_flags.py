"""Sending a request to a live fleet's endpoints, and showing their replies."""

from collections import Counter
from dataclasses import dataclass
from pathlib import Path
from typing import Annotated, Any

import typer
from typer import Option

from emcm.cli.live import ask
from emcm.cli.options import DEFAULT_STATE, IgnoredFleetFile, Json, State, To, parsed, with_flags
from emcm.cli.output import hex_dump, note, say, say_json, say_table
from emcm.formats.values import format_duration, parse_duration, parse_time, parse_zone
from emcm.kernel.clock import MILLISECOND
from emcm.kernel.errors import InputError

_GOOD = ("OK", "SCHEDULED")


@dataclass(frozen=True)
class RequestFlags:
    """The flags that every request takes."""

    to: To = "all"
    timeout: Annotated[str | None, Option(metavar="D", help="How much fleet time to wait for replies.")] = (
        None
    )
    state: State = DEFAULT_STATE
    as_json: Json = False
    file: IgnoredFleetFile = None


with_asking = with_flags("asking", RequestFlags)


def call(state: Path, **fields: Any) -> Any:
    from emcm.protocols.pb.metering_pb2 import Call

    try:
        encoded = Call(**fields).SerializeToString()
    except ValueError as error:
        raise InputError(f"an argument can't be sent: {error}") from None
    return ask(state, metering=encoded)


def request(name: str, asking: RequestFlags, /, **keys: object) -> None:
    """`keys` are those of a RequestForm. None, and an empty list, are left out."""
    from emcm.controller.metering.request_form import RequestForm
    from emcm.formats.forms import fill
    from emcm.formats.yaml_tree import YamlTree

    state, to, as_json = asking.state, asking.to, asking.as_json
    given = {key: value for key, value in keys.items() if value not in (None, [])}
    try:
        form = fill(RequestForm, YamlTree("", {"request": name, **given}))
    except InputError as error:
        raise InputError(error.cause, error.fix) from None
    timeout_us, status = parsed("--timeout", parse_duration, asking.timeout), ask(state, status={})
    zone = parse_zone(status["timezone"]) if "timezone" in status else None
    try:
        built = form.build(zone, parse_time(status["time"]))
    except UnicodeError:
        raise InputError("an argument is not valid text") from None
    replies = call(state, to=to, timeoutUs=None if timeout_us is None else max(1, timeout_us), request=built)
    say_json(replies) if as_json else _say_replies(replies, name)
    statuses = Counter(reply["status"] for reply in replies)
    if len(replies) > 1 and not as_json:
        note(", ".join(f"{count:,} {status}" for status, count in statuses.most_common()))
    if set(statuses) == {"REFUSED"}:
        note(f"error: refused: {replies[0]['reason']}")
        raise typer.Exit(2)
    if not replies or set(statuses) - set(_GOOD):
        raise typer.Exit(1)


def _say_replies(replies: list[dict[str, Any]], name: str) -> None:
    if not any(reply.get("readings") or "hex" in reply for reply in replies):
        say_table((reply["endpoint"], reply["status"], _gist(reply, name)) for reply in replies)
        return
    for reply in replies:
        say(f"{reply['endpoint']}  {reply['status']}  {_gist(reply, name)}".rstrip())
        if reply.get("hex"):
            say(hex_dump(bytes.fromhex(reply["hex"])))
        if readings := reply.get("readings"):
            say_table(map(_reading_row, readings))


def _reading_row(reading: dict[str, Any]) -> tuple[str, ...]:
    tier = f"tier {reading['tier']}" if "tier" in reading else ""
    peak = f"at {reading['peak_time']}" if "peak_time" in reading else ""
    value = f"{reading['value']:>12} {reading['unit']}"
    return "", reading["time"], reading["quantity"], tier, value, reading["quality"], peak


def _gist(reply: dict[str, Any], name: str) -> str:
    from emcm.protocols.metering import SETTINGS

    parts = [reply["reason"]] if "reason" in reply else []
    parts += [f"relay {each['relay']} {each['state']}" for each in reply.get("relays", ())]
    for key in ("flags", "diagnostics"):
        if reply.get(key) or (key in reply and not name.endswith(("connect", "arm", "state"))):
            parts.append(f"{key}: {' '.join(reply[key]) or 'none'}")
    if device := reply.get("device"):
        parts.append(" ".join(device.get(key, "") for key in ("manufacturer", "model", "serial")))
        parts += [f"{key} {device[key]}" for key in ("hardware", "firmware")]
        parts.append(f"endpoint firmware {device['endpointFirmware']}")
    if name == "crash_record" and reply["status"] == "OK":
        parts.append(" ".join(reply["crash"].values()) if "crash" in reply else "none")
    for key, value in reply.get("values", {}).items() if "relays" not in reply else ():
        is_duration = key in SETTINGS and SETTINGS[key].is_duration
        parts.append(f"{key} {format_duration(value * MILLISECOND) if is_duration else value}")
    if name == "ping" and reply["status"] == "OK":
        parts.append(f"{reply['seconds']} s")
    return ", ".join(parts)
