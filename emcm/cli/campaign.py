"""`fleetctl campaign`: starting, following and stopping the campaigns of a live fleet."""

import sys
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Literal

from typer import Argument, Exit, Option

from emcm.cli.campaign_common import (
    Gate,
    HaltOn,
    Mix,
    Replace,
    Responses,
    SkipBusy,
    Waves,
    WaveTimeout,
    exit_unless_all_succeeded,
    say_report,
)
from emcm.cli.options import (
    DEFAULT_STATE,
    IgnoredFleetFile,
    Json,
    Output,
    Program,
    State,
    To,
    Unchecked,
    group,
    parsed,
)
from emcm.cli.output import note, say, say_json, say_table
from emcm.cli.shared import live_fleet_zone, progress_bar
from emcm.formats.files import check_writable, write_file
from emcm.formats.values import parse_duration
from emcm.runtime import socket_client
from emcm.runtime.state_queries import query

if TYPE_CHECKING:
    from emcm.controller.reports import CampaignReport
    from emcm.runtime.results import CampaignCancelled, CampaignStarted

app = group("Send a program to endpoints of a live fleet, and follow it.")
Id = Annotated[int, Argument(metavar="ID", min=0, max=1 << 62, help="The campaign.", show_default=False)]
_FORM_BY_SUFFIX = {".csv": "csv", ".jsonl": "jsonl", ".xml": "xml"}


@app.command()
def start(
    program: Program,
    to: To = "all",
    waves: Waves = None,
    halt_on: HaltOn = None,
    wave_timeout: WaveTimeout = None,
    mix: Mix = False,
    gate: Gate = False,
    skip_busy: SkipBusy = False,
    replace: Replace = False,
    unchecked: Unchecked = False,
    state: State = DEFAULT_STATE,
    as_json: Json = False,
    _file: IgnoredFleetFile = None,
) -> None:
    """Start a campaign, and return at once."""
    from emcm.program.source import load
    from emcm.runtime.arguments.campaigns import parse_policy, to_start_call

    policy = parse_policy(waves, halt_on, skip_busy, replace, wave_timeout=wave_timeout, mix=mix, gate=gate)
    source = load(program, zone=live_fleet_zone(state), checked=not unchecked)
    _say_started(socket_client.call(state, start=to_start_call(source, to, policy)), as_json)


@app.command()
def wait(
    campaign_id: Id,
    timeout: Annotated[str | None, Option(metavar="D", help="Wall time. It cancels nothing.")] = None,
    responses: Responses = None,
    state: State = DEFAULT_STATE,
    as_json: Json = False,
    _file: IgnoredFleetFile = None,
) -> None:
    """Wait until a campaign is done or halted, and print its report."""
    timeout_us = parsed("--timeout", parse_duration, timeout)
    if responses is not None:
        check_writable(responses)
    _wait_while_running(state, campaign_id, timeout_us)
    if responses is not None:
        write_file(responses, _export(state, campaign_id, "jsonl"))
    report = _read_report(state, campaign_id)
    say_report(report, as_json)
    exit_unless_all_succeeded(report)


@app.command()
def status(
    campaign_id: Id, state: State = DEFAULT_STATE, as_json: Json = False, _file: IgnoredFleetFile = None
) -> None:
    """Print a campaign's report as it stands."""
    say_report(_read_report(state, campaign_id), as_json)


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
    campaign_id: Id,
    form: Annotated[
        Literal["csv", "jsonl", "xml", "junit"] | None,
        Option("--format", case_sensitive=False, help="By default, from the file's name, or else csv."),
    ] = None,
    output: Output = None,
    state: State = DEFAULT_STATE,
    as_json: Json = False,
    _file: IgnoredFleetFile = None,
) -> None:
    """Write the outcome of each endpoint."""
    from emcm.controller import export

    if output is not None:
        check_writable(output)
        form_of_file = _FORM_BY_SUFFIX.get(output.suffix.lower(), "csv")
        write_file(output, _export(state, campaign_id, form or form_of_file))
        if as_json:
            say_json({"campaign": campaign_id, "file": str(output)})
    elif as_json:
        say_json(query(state, lambda store: export.read_results(store, campaign_id)).entries())
    else:
        sys.stdout.buffer.write(_export(state, campaign_id, form or "csv"))


@app.command()
def abort(
    campaign_id: Id,
    to: To = "all",
    state: State = DEFAULT_STATE,
    as_json: Json = False,
    _file: IgnoredFleetFile = None,
) -> None:
    """Withdraw the program, even from endpoints that have it. A running attempt goes on to its end."""
    cancelled = socket_client.call(state, cancel={"campaign": campaign_id, "to": to, "abort": True})
    _say_cancelled("Aborting", cancelled, as_json)


@app.command()
def flush(
    campaign_id: Id,
    to: To = "all",
    state: State = DEFAULT_STATE,
    as_json: Json = False,
    _file: IgnoredFleetFile = None,
) -> None:
    """Stop sending the program to endpoints that lack it. Endpoints that have it already go on."""
    cancelled = socket_client.call(state, cancel={"campaign": campaign_id, "to": to})
    _say_cancelled("Flushing", cancelled, as_json)


@app.command()
def resume(
    campaign_id: Id, state: State = DEFAULT_STATE, as_json: Json = False, _file: IgnoredFleetFile = None
) -> None:
    """Send the next wave of a halted campaign."""
    _say_started(socket_client.call(state, resume={"campaign": campaign_id}), as_json)


@app.command()
def retry(
    campaign_id: Id,
    outcome: Annotated[
        str | None, Option(metavar="NAMES", help="Only these outcomes, like UNDELIVERED,TIME_EXPIRE.")
    ] = None,
    waves: Waves = None,
    halt_on: HaltOn = None,
    wave_timeout: WaveTimeout = None,
    mix: Mix = False,
    gate: Gate = False,
    skip_busy: SkipBusy = False,
    replace: Replace = False,
    state: State = DEFAULT_STATE,
    as_json: Json = False,
    _file: IgnoredFleetFile = None,
) -> None:
    """Start a new campaign for the endpoints that did not succeed in a finished one."""
    from emcm.runtime.arguments.campaigns import parse_policy, to_retry_call

    policy = parse_policy(waves, halt_on, skip_busy, replace, wave_timeout=wave_timeout, mix=mix, gate=gate)
    _say_started(socket_client.call(state, retry=to_retry_call(campaign_id, outcome, policy)), as_json)


def _wait_while_running(state: Path, campaign_id: int, timeout_us: int | None) -> None:
    from emcm.runtime.following import follow_campaign

    with progress_bar(f"campaign {campaign_id}") as show:
        for progress in follow_campaign(state, campaign_id, timeout_us):
            show(progress["ended"], progress["endpoints"])


def _read_report(state: Path, campaign_id: int) -> "CampaignReport":
    from emcm.controller.reports import campaign_report

    return query(state, lambda store: campaign_report(store, campaign_id, store.stored_time_us or 0))


def _export(state: Path, campaign_id: int, form: str) -> bytes:
    from emcm.controller import export

    return export.export(query(state, lambda store: export.read_results(store, campaign_id)), form)


def _say_started(started: "CampaignStarted", as_json: bool) -> None:
    if as_json:
        say_json(started)
    else:
        advice = f"Follow it with: fleetctl campaign wait {started['campaign']}"
        say(f"Campaign {started['campaign']} is {started['state']}. {advice}")


def _say_cancelled(verb: str, cancelled: "CampaignCancelled", as_json: bool) -> None:
    """Print how many endpoints an abort or a flush applied to, and exit with 1 if there were none."""
    if as_json:
        say_json(cancelled)
    elif cancelled["endpoints"]:
        say(f"{verb} campaign {cancelled['campaign']} on {cancelled['endpoints']:,} of its endpoints.")
    if not cancelled["endpoints"]:
        note("nothing to do: none of those endpoints is at a stage where this applies")
        raise Exit(1)
