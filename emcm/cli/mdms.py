"""`fleetctl mdms`: a stand-in for an MDMS, the messages that wait for one, and the mapping of codes."""

import asyncio
import signal
import sys
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Annotated, Any

from typer import Argument, Option

from emcm.cli.options import DEFAULT_STATE, IgnoredFleetFile, Json, State, To, group
from emcm.cli.output import note, say, say_json, say_table
from emcm.cli.shared import parse_scope, say_change
from emcm.kernel import event_loop
from emcm.kernel.errors import InputError, UnreachableError
from emcm.kernel.notation import format_time
from emcm.runtime import socket_client
from emcm.runtime.state_queries import query
from emcm.views.text import counted

app = group("Work with the interfaces for a meter data management system.")
_LARGEST_MESSAGE = 16 << 20
_HELD_SHOWN = 20


@app.command()
def receive(
    listen: Annotated[str, Option(metavar="HOST:PORT", help="Port 0 picks one.")] = "127.0.0.1:8081",
    user: Annotated[str, Option(metavar="NAME", help="The user that goes with the password.")] = "emcm",
    password_env: Annotated[
        str | None, Option(metavar="NAME", help="The variable with a password to ask for.")
    ] = None,
    jsonl: Annotated[bool, Option("--jsonl", help="Print each message's values as a line of JSON.")] = False,
) -> None:
    """Stand in for an MDMS, and show what arrives. The first line printed is the URL for deliver_to."""
    from emcm.links.http_server import serve_http
    from emcm.links.loopback import is_loopback
    from emcm.links.tcp import parse_host_port
    from emcm.mdms.http import ANY_PATH, SoapHandler
    from emcm.mdms.receiver import MdmsReceiver
    from emcm.mdms.settings import credentials_from

    host, port = parse_host_port(listen)
    try:
        credentials = credentials_from(user, password_env)
    except InputError as error:
        raise error.at("--password-env") from None
    if credentials is None and not is_loopback(host):
        raise InputError("other machines can reach this address", "add --password-env", file="--listen")

    async def serve() -> None:
        """Answer and print messages until a signal comes, or the reader of the output leaves."""
        stopping = asyncio.Event()
        for number in (signal.SIGTERM, signal.SIGINT):
            asyncio.get_running_loop().add_signal_handler(number, stopping.set)

        def show(summary: Mapping[str, Any]) -> None:
            try:
                if jsonl:
                    say_json(summary)
                else:
                    say(_summary_line(summary))
            except BrokenPipeError:
                # Nobody saw it, so the head-end has to keep it.
                stopping.set()
                raise UnreachableError("the receiver is stopping") from None

        handler = SoapHandler({ANY_PATH: MdmsReceiver(show).answer}, credentials, _LARGEST_MESSAGE)
        async with serve_http(handler.handle, host, port) as url:
            say(f"{url}/")
            await stopping.wait()

    event_loop.run(serve())


def _summary_line(summary: Mapping[str, Any]) -> str:
    """Put a message that has arrived on one line."""
    parts = [summary.get("meter", "?"), summary["message"]]
    if readings := summary.get("readings"):
        newest = max(reading.get("time", "") for reading in readings)
        parts.append(f"{len(readings)} values up to {newest}")
    parts += [" ".join(event.values()) for event in summary.get("events", ())]
    if "correlation" in summary:
        parts.append(f"answers {summary['correlation']}")
    if summary.get("repeat"):
        parts.append("(a repeat)")
    return "  ".join(parts).replace("\n", " ")


@app.command()
def outbox(
    drop: Annotated[
        list[str] | None,
        Option(metavar="ID", help="Remove the message with this id, for good. It may be given many times."),
    ] = None,
    state: State = DEFAULT_STATE,
    as_json: Json = False,
    _file: IgnoredFleetFile = None,
) -> None:
    """Show the messages that wait for their receiver, or drop one that it will never take."""
    from emcm.mdms.outbox import waiting

    if drop:
        _drop_messages(state, drop, as_json)
        return
    dialects = query(state, waiting)
    if as_json:
        say_json(dialects)
    elif dialects:
        _say_columns(dialects, "dialect", "messages", "meters", "oldest")
        for each in dialects:
            _say_held(each["dialect"], each["held"])
    else:
        say("Nothing is waiting.")


def _say_columns(rows: Sequence[Mapping[str, Any]], *keys: str) -> None:
    say_table([[key.capitalize() for key in keys], *([row[key] for key in keys] for row in rows)])


def _say_held(dialect: str, held: Sequence[Mapping[str, Any]]) -> None:
    """Print the oldest of the messages that the receiver has been sent and has not taken."""
    if not held:
        return
    say(f"\nHeld in {dialect}:")
    _say_columns(held[:_HELD_SHOWN], "id", "endpoint", "message", "queued", "cause")
    if len(held) > _HELD_SHOWN:
        say(f"and {len(held) - _HELD_SHOWN:,} more, which --json lists")


def _drop_messages(state: Path, message_ids: Sequence[str], as_json: bool) -> None:
    """Drop messages from the outbox of a live or a stopped fleet, and print what each of them held."""
    from emcm.fleet.lock import is_locked
    from emcm.fleet.state import has_database
    from emcm.mdms import soap
    from emcm.mdms.receiver import summarise
    from emcm.runtime.mdms_commands import drop_messages_of_stopped_fleet

    if has_database(state) and not is_locked(state):
        dropped = drop_messages_of_stopped_fleet(state, message_ids)
    else:
        dropped = socket_client.call(state, mdms_drop={"ids": message_ids})
    if as_json:
        say_json(dropped)
        return
    for each in dropped:
        summary = summarise(soap.unwrap(each["envelope"].encode()))
        say(f"Dropped {each['id']}, which was queued at {each['queued']}:")
        say(f"  {_summary_line(summary)}")


@app.command()
def replay(
    since: Annotated[
        str,
        Option(metavar="TIME", help="A time, or how long ago in fleet time, like 2h.", show_default=False),
    ],
    to: To = "all",
    state: State = DEFAULT_STATE,
    as_json: Json = False,
    _file: IgnoredFleetFile = None,
) -> None:
    """Have a live fleet publish its stored readings and events again."""
    scope = parse_scope(state, to, since, None)
    if scope.addresses is not None and not scope.addresses:
        # The call takes no endpoints for all of them.
        raise InputError("names no endpoint", "give a group that has members", file="--to")
    call = {"since_us": scope.since_us, "endpoints": sorted(scope.addresses or ())}
    counts = socket_client.call(state, mdms_replay=call)
    content = f"{counted(counts['readings'], 'reading')} and {counted(counts['events'], 'event')}"
    say_change(counts, f"Queued {counted(counts['messages'], 'message')}, with {content}.", as_json)
    if not counts["messages"]:
        note(f"nothing to publish is stored from {format_time(scope.since_us)} on")
        sys.exit(1)


@app.command()
def mapping(
    name: Annotated[str, Argument(metavar="[MAPPING]", help="default, 2011, 2013, or a file.")] = "default",
    as_json: Json = False,
) -> None:
    """Check a mapping file, and print all its codes as a file to start your own from."""
    from emcm.mdms.mapping_file import load_codes, to_keys, to_yaml

    codes = load_codes(name, Path())
    if as_json:
        say_json(to_keys(codes))
    else:
        say(to_yaml(codes))
