"""`fleetctl endpoint`: what a technician could see and do at an endpoint's service port."""

import time
from collections.abc import Mapping
from contextlib import suppress
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any, Literal

from typer import Argument, Option

from emcm.cli.options import (
    DEFAULT_STATE,
    IgnoredFleetFile,
    Json,
    Program,
    State,
    To,
    Unchecked,
    group,
    parsed,
)
from emcm.cli.output import hex_dump, note, say, say_json, say_table
from emcm.cli.shared import live_fleet_zone
from emcm.formats.files import check_writable, write_file
from emcm.formats.values import parse_duration, parse_endpoint
from emcm.kernel.clock import monotonic_us
from emcm.kernel.errors import InputError
from emcm.kernel.notation import list_endpoints
from emcm.runtime import socket_client

if TYPE_CHECKING:
    from google.protobuf.message import Message

    from emcm.runtime.results import Unlocked

app = group("Look into the endpoints of a live fleet.")
EndpointId = Annotated[str, Argument(metavar="ENDPOINT", help="An id, like 0x00010000.", show_default=False)]
_COLUMNS = ("endpoint", "group", "meter", "state", "campaign")
_TRACE_POLL_S = 0.1


@app.command("list")
def list_(
    to: To = "all", state: State = DEFAULT_STATE, as_json: Json = False, _file: IgnoredFleetFile = None
) -> None:
    """List the endpoints."""
    endpoints = socket_client.call(state, endpoints={"to": to})
    if as_json:
        say_json(endpoints)
        return
    heading = list(_COLUMNS)
    rows = [[entry.get(key, "") for key in _COLUMNS] for entry in endpoints]
    if any("password_lock" in entry for entry in endpoints):
        heading.append("password")
        for row, entry in zip(rows, endpoints, strict=True):
            row.append(_describe_password_lock(entry))
    say_table([heading, *rows])


@app.command()
def show(
    endpoint: EndpointId, state: State = DEFAULT_STATE, as_json: Json = False, _file: IgnoredFleetFile = None
) -> None:
    """Show one endpoint, with its request and its response."""
    _say_endpoint(socket_client.call(state, show={"to": endpoint}), as_json)


@app.command()
def unlock(
    endpoint: Annotated[
        str | None,
        Argument(metavar="ENDPOINT", help="An id, like 0x00010000, in place of --to.", show_default=False),
    ] = None,
    to: To = "all",
    state: State = DEFAULT_STATE,
    as_json: Json = False,
    _file: IgnoredFleetFile = None,
) -> None:
    """Let endpoints send their meters the password again. Mend the cause first, as meters lock out."""
    if endpoint is not None and to != "all":
        raise InputError("an ENDPOINT and --to both pick endpoints", "give one of them")
    targets = {"to": to} if endpoint is None else {"endpoint": endpoint}
    result: Unlocked = socket_client.call(state, unlock=targets)
    if as_json:
        say_json(result)
    elif result["unlocked"]:
        say(f"Unlocked {list_endpoints([parse_endpoint(text) for text in result['unlocked']])}.")
    else:
        say("No endpoint was locked.")


@app.command()
def upload(
    endpoint: EndpointId,
    program: Program,
    unchecked: Unchecked = False,
    state: State = DEFAULT_STATE,
    as_json: Json = False,
    _file: IgnoredFleetFile = None,
) -> None:
    """Give an endpoint a program directly, without the radio. It runs as it would have otherwise."""
    from emcm.program.source import load

    source = load(program, zone=live_fleet_zone(state), checked=not unchecked)
    call = {"endpoint": endpoint, "message": source.message, "names": source.names_json}
    _say_endpoint(socket_client.call(state, upload=call), as_json)


@app.command()
def download(
    endpoint: EndpointId,
    buffer: Annotated[
        Literal["request", "response"], Argument(case_sensitive=False, help="Which buffer.")
    ] = "response",
    size: Annotated[
        int | None, Option(min=1, max=1 << 24, metavar="N", help="Only N bytes, of a partial one too.")
    ] = None,
    decode: Annotated[bool, Option("--decode", help="Show its meaning, not its bytes.")] = False,
    output: Annotated[
        Path | None, Option("-o", "--output", metavar="FILE", help="Write the bytes here.")
    ] = None,
    state: State = DEFAULT_STATE,
    as_json: Json = False,
    _file: IgnoredFleetFile = None,
) -> None:
    """Fetch the request buffer or the response buffer, with its 6-byte header."""
    from emcm.program.masking import mask_buffer

    if output is not None:
        check_writable(output)
    content: bytes = socket_client.call(
        state, download={"endpoint": endpoint, "request": buffer == "request", "size": size}
    )
    message = _decode(content, buffer, size) if decode else None
    if output is not None:
        write_file(output, content)
    if message is not None:
        _say_decoded(message, as_json)
    elif as_json:
        say_json({"buffer": buffer, "size": len(content), "hex": mask_buffer(content).hex()})
    elif output is None:
        say(hex_dump(mask_buffer(content)))
    else:
        say(f"Wrote {len(content):,} bytes to {output}.")


@app.command()
def trace(
    endpoint: EndpointId,
    follow: Annotated[bool, Option("--follow", help="Go on until Ctrl-C.")] = False,
    lasts: Annotated[str | None, Option("--for", metavar="D", help="Go on for this much wall time.")] = None,
    state: State = DEFAULT_STATE,
    as_json: Json = False,
    _file: IgnoredFleetFile = None,
) -> None:
    """Show the packets between an endpoint and its meter. Recording begins with the first call."""
    from emcm.client.trace import TraceRecord

    duration_us = parsed("--for", parse_duration, lasts) or 0
    until_us = monotonic_us() + duration_us
    last_number = 0
    records = []
    with suppress(KeyboardInterrupt):
        while True:
            for entry in socket_client.call(state, trace={"endpoint": endpoint, "after": last_number}):
                last_number = entry.pop("number")
                if as_json:
                    records.append(entry)
                else:
                    say(str(TraceRecord(**entry)))
            if not follow and monotonic_us() >= until_us:
                break
            time.sleep(_TRACE_POLL_S)
    if as_json:
        say_json(records)
    elif not last_number:
        note("no packets yet; they are recorded from the endpoint's next session on")


def _decode(content: bytes, buffer: str, size: int | None) -> "Message":
    from emcm.program.source import decode_message

    try:
        return decode_message(content)
    except InputError as error:
        fix = "leave out --decode" if size is None else "leave out --size or --decode"
        raise InputError(error.cause, fix, file=f"the {buffer} buffer") from None


def _say_decoded(message: "Message", as_json: bool) -> None:
    from emcm.program.describe import describe_message
    from emcm.program.masking import to_masked_plain

    if as_json:
        say_json(to_masked_plain(message))
    else:
        say(describe_message(message))


def _describe_password_lock(description: Mapping[str, Any]) -> str:
    lock = description.get("password_lock")
    return "" if lock is None else f"not sent since {lock['since']}: {lock['cause']}"


def _say_endpoint(description: Mapping[str, Any], as_json: bool) -> None:
    if as_json:
        say_json(description)
        return
    rows = []
    for key, value in description.items():
        if key == "password_lock":
            value = f"{_describe_password_lock(description)}; see `fleetctl endpoint unlock`"
        elif isinstance(value, dict):
            value = ", ".join(f"{name} {detail}" for name, detail in value.items())
        rows.append((key, value))
    say_table(rows)
