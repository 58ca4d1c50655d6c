"""`fleetctl simulate`, which produces readings, and `fleetctl readings`, which exports them."""

import sys
from collections.abc import Sequence
from functools import partial
from pathlib import Path
from typing import Annotated, Literal

from typer import Option

from emcm.cli.options import (
    DEFAULT_STATE,
    FleetFile,
    IgnoredFleetFile,
    Jobs,
    Json,
    LogLevel,
    Output,
    Seed,
    State,
    To,
    group,
    parsed,
)
from emcm.cli.output import note, say, say_json, say_table
from emcm.cli.shared import load_fleet_file, progress_bar
from emcm.cli.stopping import interruptible_simulation
from emcm.formats.files import check_writable
from emcm.formats.values import format_duration, parse_duration
from emcm.kernel import event_loop
from emcm.kernel.errors import InputError
from emcm.kernel.notation import list_endpoints

readings_app = group("Show or export the readings that the controller has stored.")

Kind = Annotated[Literal["register", "interval"] | None, Option(case_sensitive=False, help="Only these.")]
Quantities = Annotated[list[str] | None, Option(metavar="NAME", help="Only these; may be repeated.")]


def simulate(
    duration: Annotated[str, Option("--for", metavar="D", help="How much fleet time, like 7d.")],
    scenario: Annotated[Path | None, Option(metavar="FILE", help="Outages and commands to play.")] = None,
    fast: Annotated[
        bool, Option("--fast", help="Skip idle polls, for a long history with no faults.")
    ] = False,
    jobs: Jobs = 1,
    seed: Seed = None,
    file: FleetFile = None,
    state: State = DEFAULT_STATE,
    log_level: LogLevel = "warning",
    as_json: Json = False,
) -> None:
    """Run the fleet's everyday work in virtual time, and leave the state behind."""
    from emcm.fleet.state import with_inventory_of
    from emcm.scenario.simulation import run_simulation

    duration_us = parsed("--for", parse_duration, duration)
    if not duration_us:
        raise InputError("no time would pass", "give a duration like 1d", file="--for")
    config = with_inventory_of(state, load_fleet_file(file, seed))
    if not (config.metering or config.g3 or scenario or config.has_real_meter):
        raise InputError(
            "metering is off, so the fleet has no work", "put `metering: true` in the fleet file"
        )
    with (
        interruptible_simulation(config, state, duration_us, scenario) as checkpoint,
        progress_bar("simulating", "seconds") as show,
    ):
        summary = run_simulation(
            config,
            state,
            duration_us,
            scenario,
            fast=fast,
            jobs=jobs,
            log_level=log_level,
            on_note=note,
            show=show,
            checkpoint=checkpoint,
        )
    if as_json:
        say_json(summary)
        return
    span = f"{format_duration(duration_us)} of fleet time, to {summary['time']}"
    say(f"{summary['endpoints']:,} endpoints, {span}\n")
    counts = [("records of readings", summary["records"]), *summary["events"].items()]
    say_table((f"{count:>11,}", name) for name, count in counts)


@readings_app.command()
def export(
    form: Annotated[
        Literal["csv", "jsonl", "espi"],
        Option("--format", case_sensitive=False, help="espi is Green Button."),
    ] = "csv",
    to: To = "all",
    since: Annotated[str | None, Option(metavar="T", help="A time, or how long ago, like 2d.")] = None,
    until: Annotated[str | None, Option(metavar="T", help="Likewise. Both ends are included.")] = None,
    kind: Kind = None,
    quantity: Quantities = None,
    raw: Annotated[bool, Option("--raw", help="Add the meter's own numbers to a CSV.")] = False,
    currency: Annotated[
        str | None, Option(metavar="CODE", help="Name one in a Green Button feed, like USD.")
    ] = None,
    output: Output = None,
    state: State = DEFAULT_STATE,
    as_json: Json = False,
    _file: IgnoredFleetFile = None,
) -> None:
    """Write readings to standard output, from a running or a stopped fleet."""
    from emcm.controller.insight.reading_selection import ReadingSelection, parse_quantities
    from emcm.views.reading_export import export_readings

    if as_json and form == "espi" and output is None:
        raise InputError("a Green Button feed is not JSON", "leave out --json, or give -o")
    selection = ReadingSelection(to, since, until, kind, parse_quantities(quantity or ()))
    export_as = partial(export_readings, state, selection, raw=raw, currency=_parse_currency(currency, form))
    if output is None:
        printed_form = "json" if as_json else form
        count = event_loop.run(export_as(printed_form, sys.stdout))
    else:
        check_writable(output)
        count = event_loop.run(export_as(form, output))
        if as_json:
            say_json({"readings": count})
        else:
            note(f"wrote {count:,} readings to {output}")
    if not count:
        note("there are no such readings")


def _parse_currency(text: str | None, form: str) -> int | None:
    if text is None:
        return None
    from emcm.mdms.green_button import parse_currency

    if form != "espi":
        raise InputError("only a Green Button feed has a currency", "add --format espi", file="--currency")
    return parsed("--currency", parse_currency, text)


@readings_app.command()
def latest(
    to: To = "all",
    kind: Kind = None,
    quantity: Quantities = None,
    state: State = DEFAULT_STATE,
    as_json: Json = False,
    _file: IgnoredFleetFile = None,
) -> None:
    """Show each meter's newest stored values, from a running or a stopped fleet."""
    from emcm.controller.insight.reading_selection import ReadingSelection, parse_quantities
    from emcm.views.reading_export import show_latest

    def show_table(title: str, rows: list[Sequence[str]]) -> None:
        say(title)
        say_table(("", *row) for row in rows)
        say()

    selection = ReadingSelection(to, kind=kind, quantities=parse_quantities(quantity or ()))
    without_values = event_loop.run(show_latest(state, selection, None if as_json else show_table))
    if without_values:
        note(f"there are no such readings of {list_endpoints(without_values)}")
