"""`fleetctl mdms`: a stand-in for an MDMS, the messages that wait for one, and the mapping of codes."""

import asyncio
import signal
from collections.abc import Mapping
from pathlib import Path
from typing import Annotated, Any

from typer import Argument, Option

from emcm.cli.options import DEFAULT_STATE, IgnoredFleetFile, Json, State, group
from emcm.cli.output import say, say_json, say_table
from emcm.kernel import event_loop
from emcm.kernel.errors import InputError, UnreachableError
from emcm.runtime.state_queries import query

app = group("The CIM and MultiSpeak interfaces for a meter data management system.")
_LARGEST_MESSAGE = 16 << 20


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
    if summary["repeat"]:
        parts.append("(a repeat)")
    return "  ".join(parts).replace("\n", " ")


@app.command()
def outbox(state: State = DEFAULT_STATE, as_json: Json = False, _file: IgnoredFleetFile = None) -> None:
    """Show how many messages wait for their receiver."""
    from emcm.mdms.outbox import waiting

    dialects = query(state, waiting)
    if as_json:
        say_json(dialects)
    elif dialects:
        say_table([("Dialect", "Messages", "Meters", "Oldest"), *(list(each.values()) for each in dialects)])
    else:
        say("Nothing is waiting.")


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
