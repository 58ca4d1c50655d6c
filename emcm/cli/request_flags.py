"""What all requests share on the command line: their flags, their sending, and the printing of replies.

Every command's start pays for this module's imports, so the slow ones are inside its functions.
"""

from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from typing import TYPE_CHECKING, Annotated

import typer
from typer import Option

from emcm.cli.options import DEFAULT_STATE, IgnoredFleetFile, Json, State, To, with_flags
from emcm.cli.output import hex_dump, note, say, say_json, say_table
from emcm.formats.values import format_duration
from emcm.kernel.clock import MILLISECOND
from emcm.runtime import socket_client

if TYPE_CHECKING:
    from emcm.controller.metering.reply import ReplyJson
    from emcm.controller.metering.scaling import ReadingJson

_GOOD_STATUSES = {"OK", "SCHEDULED"}

_Timeout = Annotated[str | None, Option(metavar="D", help="How much fleet time to wait for replies.")]


@dataclass(frozen=True)
class RequestFlags:
    """The flags that every request takes."""

    to: To = "all"
    timeout: _Timeout = None
    state: State = DEFAULT_STATE
    as_json: Json = False
    file: IgnoredFleetFile = None


# Gives a command the flags of `RequestFlags`, which it receives as its parameter `flags`.
with_request_flags = with_flags("flags", RequestFlags)


def request(name: str, flags: RequestFlags, /, **keys: object) -> None:
    """Send a request through the live fleet, and print each endpoint's reply.

    `name` and `keys` are those of a row in `emcm.protocols.requests`. A key that is None or an empty list is
    left out. Exits with 2 if every endpoint refused, and with 1 if any other did not succeed.
    """
    replies = _send(name, keys, flags)
    statuses = Counter(reply["status"] for reply in replies)
    if flags.as_json:
        say_json(replies)
    else:
        _say_replies(replies, name)
        if len(replies) > 1:
            note(", ".join(f"{count:,} {status}" for status, count in statuses.most_common()))
    if set(statuses) == {"REFUSED"}:
        note(f"error: refused: {replies[0]['reason']}")
        raise typer.Exit(2)
    if not replies or set(statuses) - _GOOD_STATUSES:
        raise typer.Exit(1)


def _send(name: str, keys: Mapping[str, object], flags: RequestFlags) -> list["ReplyJson"]:
    from emcm.runtime.arguments.requests import send_request

    return send_request(partial(socket_client.call, flags.state), name, keys, flags.to, flags.timeout)


def _say_replies(replies: Sequence["ReplyJson"], name: str) -> None:
    """Print the replies as one table, unless some need lines of their own for readings or bytes."""
    if not any(reply.get("readings") or "hex" in reply for reply in replies):
        say_table((reply["endpoint"], reply["status"], _summary(reply, name)) for reply in replies)
        return
    for reply in replies:
        say(f"{reply['endpoint']}  {reply['status']}  {_summary(reply, name)}".rstrip())
        if reply.get("hex"):
            say(hex_dump(bytes.fromhex(reply["hex"])))
        if reply.get("readings"):
            say_table(map(_reading_row, reply["readings"]))


def _reading_row(reading: "ReadingJson") -> tuple[str, ...]:
    tier = f"tier {reading['tier']}" if "tier" in reading else ""
    peak = f"at {reading['peak_time']}" if "peak_time" in reading else ""
    value = f"{reading['value']:>12} {reading['unit']}"
    return "", reading["time"], reading["quantity"], tier, value, reading["quality"], peak


def _summary(reply: "ReplyJson", name: str) -> str:
    """Put all of a reply on one line, except for its readings and bytes. `name` is the request's."""
    return ", ".join(_summary_parts(reply, name))


def _summary_parts(reply: "ReplyJson", name: str) -> Iterator[str]:
    """Yield a few words for each thing that the reply holds."""
    from emcm.protocols.requests import BY_NAME

    if "reason" in reply:
        yield reply["reason"]
    for relay in reply.get("relays", ()):
        yield f"relay {relay['relay']} {relay['state']}"
    # The flags come along with the state of a relay. There they are worth a word only if some are set.
    if "flags" in reply and (reply["flags"] or BY_NAME[name].field != "relay"):
        yield f"flags: {' '.join(reply['flags']) or 'none'}"
    if reply.get("also_cleared"):
        yield f"also cleared: {' '.join(reply['also_cleared'])}"
    if reply.get("also_covered"):
        yield f"these go with them: {' '.join(reply['also_covered'])}"
    if "diagnostics" in reply:
        yield f"diagnostics: {' '.join(reply['diagnostics']) or 'none'}"
    if device := reply.get("device"):
        yield " ".join(device.get(key, "") for key in ("manufacturer", "model", "serial"))
        yield f"hardware {device['hardware']}"
        yield f"firmware {device['firmware']}"
        yield f"endpoint firmware {device['endpointFirmware']}"
    if "crash" in reply:
        yield f"{reply['crash']['time']} {reply['crash']['cause']}"
    elif name == "crash_record" and reply["status"] == "OK":
        yield "none"
    if "relays" not in reply:
        for key, value in reply.get("values", {}).items():
            yield f"{key} {_format_value(key, value)}"
    if "details" in reply:
        from emcm.controller.insight.timeline import describe_detail

        yield describe_detail(reply["details"])
    if name == "ping" and reply["status"] == "OK":
        yield f"{reply['seconds']} s"


def _format_value(key: str, value: int) -> str:
    from emcm.protocols.metering import SETTINGS

    if key in SETTINGS and SETTINGS[key].is_duration:
        return format_duration(value * MILLISECOND)
    return str(value)
