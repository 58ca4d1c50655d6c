"""`fleetctl campaign`."""

import sys
from pathlib import Path
from typing import Annotated, Any, Literal

from typer import Argument, Exit, Option

from emcm.cli.campaign_flags import HaltOn, Replace, Responses, SkipBusy, Waves, policy
from emcm.cli.campaign_report import conclude, say_report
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
from emcm.cli.output import note, say, say_json, say_table
from emcm.cli.shared import progress_bar
from emcm.formats.files import check_writable, write_file
from emcm.formats.values import parse_duration, parse_zone, printable, storable
from emcm.kernel.clock import SECOND, monotonic_us
from emcm.runtime import socket_client
from emcm.runtime.state_queries import query as query

app = group("Send a program to endpoints of a live fleet, and follow it.")
Id = Annotated[int, Argument(metavar="ID", min=0, max=1 << 62, help="The campaign.", show_default=False)]
_FORMS = {".csv": "csv", ".jsonl": "jsonl", ".xml": "xml"}


@app.command()
def start(
    program: Program,
    to: To = "all",
    waves: Waves = None,
    halt_on: HaltOn = None,
    skip_busy: SkipBusy = False,
    replace: Replace = False,
    unchecked: Unchecked = False,
    state: State = DEFAULT_STATE,
    as_json: Json = False,
    _file: IgnoredFleetFile = None,
) -> None:
    """Start a campaign, and return at once."""
    from emcm.program.source import load

    rollout = policy(waves, halt_on, skip_busy, replace)
    zone = parsed("timezone", parse_zone, socket_client.call(state, status={}).get("timezone"))
    source = load(program, zone=zone, checked=not unchecked)
    call = {
        "name": printable(storable(program.name)),
        "message": source.message,
        "names": source.names_json,
        "to": to,
        "policy": rollout,
    }
    _say_started(socket_client.call(state, start=call), as_json)


@app.command()
def wait(
    id_: Id,
    timeout: Annotated[str | None, Option(metavar="D", help="Wall time. It cancels nothing.")] = None,
    responses: Responses = None,
    state: State = DEFAULT_STATE,
    as_json: Json = False,
    _file: IgnoredFleetFile = None,
) -> None:
    """Wait until a campaign is done or halted, and print its report."""
    from emcm.controller import reports

    timeout_us, began_us = parsed("--timeout", parse_duration, timeout), monotonic_us()
    if responses is not None:
        check_writable(responses)
    running = query(state, lambda store: reports.program_of(store, id_))[0].state == "running"
    with progress_bar(f"campaign {id_}") as show:
        while running:
            left_us = SECOND if timeout_us is None else began_us + timeout_us - monotonic_us()
            progress = socket_client.call(
                state, wait={"campaign": id_, "timeout_us": max(0, min(left_us, SECOND))}
            )
            show(progress["ended"], progress["endpoints"])
            running = progress["state"] == "running" and left_us > 0
    if responses is not None:
        write_file(responses, _export(state, id_, "jsonl"))
    conclude(_report(state, id_), as_json)


@app.command()
def status(
    id_: Id, state: State = DEFAULT_STATE, as_json: Json = False, _file: IgnoredFleetFile = None
) -> None:
    """Print a campaign's report as it stands."""
    say_report(_report(state, id_), as_json)


@app.command("list")
def list_(state: State = DEFAULT_STATE, as_json: Json = False, _file: IgnoredFleetFile = None) -> None:
    """List the campaigns."""
    from emcm.controller.reports import list_campaigns

    campaigns = query(state, list_campaigns)
    if as_json:
        say_json(campaigns)
    elif campaigns:
        say_table([list(campaigns[0]), *(list(campaign.values()) for campaign in campaigns)])
    else:
        say("There are no campaigns.")


@app.command()
def results(
    id_: Id,
    form: Annotated[
        Literal["csv", "jsonl", "xml", "junit"] | None,
        Option("--format", case_sensitive=False, help="By default, from the file's name, or else csv."),
    ] = None,
    output: Annotated[Path | None, Option("-o", "--output", metavar="FILE", help="Write it here.")] = None,
    state: State = DEFAULT_STATE,
    as_json: Json = False,
    _file: IgnoredFleetFile = None,
) -> None:
    """Write the outcome of each endpoint."""
    from emcm.controller import export, reports

    if output is not None:
        check_writable(output)
        write_file(output, _export(state, id_, form or _FORMS.get(output.suffix.lower(), "csv")))
        if as_json:
            say_json({"campaign": id_, "file": str(output)})
    elif as_json:
        say_json(
            [export.to_entry(result) for result in query(state, lambda store: reports.results(store, id_))]
        )
    else:
        sys.stdout.buffer.write(_export(state, id_, form or "csv"))


@app.command()
def abort(
    id_: Id,
    to: To = "all",
    state: State = DEFAULT_STATE,
    as_json: Json = False,
    _file: IgnoredFleetFile = None,
) -> None:
    """Withdraw the request, delivered or not. An attempt that is running goes on to its end."""
    _say_cancelled(
        "Aborting", socket_client.call(state, cancel={"campaign": id_, "to": to, "abort": True}), as_json
    )


@app.command()
def flush(
    id_: Id,
    to: To = "all",
    state: State = DEFAULT_STATE,
    as_json: Json = False,
    _file: IgnoredFleetFile = None,
) -> None:
    """Stop sending the request. Endpoints that have it already go on."""
    _say_cancelled("Flushing", socket_client.call(state, cancel={"campaign": id_, "to": to}), as_json)


@app.command()
def resume(
    id_: Id, state: State = DEFAULT_STATE, as_json: Json = False, _file: IgnoredFleetFile = None
) -> None:
    """Send the next wave of a halted campaign."""
    _say_started(socket_client.call(state, resume={"campaign": id_}), as_json)


@app.command()
def retry(
    id_: Id,
    waves: Waves = None,
    halt_on: HaltOn = None,
    skip_busy: SkipBusy = False,
    replace: Replace = False,
    state: State = DEFAULT_STATE,
    as_json: Json = False,
    _file: IgnoredFleetFile = None,
) -> None:
    """Start a new campaign for the endpoints that did not succeed in a finished one."""
    rollout = policy(waves, halt_on, skip_busy, replace)
    _say_started(socket_client.call(state, retry={"campaign": id_, "policy": rollout}), as_json)


def _report(state: Path, id_: int) -> dict[str, Any]:
    from emcm.controller.reports import report

    return query(state, lambda store: report(store, id_, store.stored_time_us or 0))


def _export(state: Path, id_: int, form: str) -> bytes:
    from emcm.controller import export, reports

    return export.export(id_, query(state, lambda store: reports.results(store, id_)), form)


def _say_started(started: dict[str, Any], as_json: bool) -> None:
    if as_json:
        say_json(started)
    else:
        id_ = started["campaign"]
        say(f"Campaign {id_} is {started['state']}. Follow it with: fleetctl campaign wait {id_}")


def _say_cancelled(verb: str, cancelled: dict[str, Any], as_json: bool) -> None:
    if as_json:
        say_json(cancelled)
    elif cancelled["endpoints"]:
        say(f"{verb} campaign {cancelled['campaign']} on {cancelled['endpoints']:,} of its endpoints.")
    if not cancelled["endpoints"]:
        note("nothing to do: none of those endpoints is at a stage where this applies")
        raise Exit(1)
