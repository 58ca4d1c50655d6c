"""The entry point. Commands import what is heavy only when they run."""

import os
import sys
from typing import Annotated

import typer

from emcm import __version__
from emcm.cli import (
    bench,
    campaign,
    endpoint,
    fault,
    g3,
    live,
    mdms,
    meter,
    metering,
    operate,
    program,
    run,
    scenario,
    soak,
)
from emcm.cli.options import group
from emcm.cli.output import note, say, say_json
from emcm.kernel.errors import EmcmError

app = group(
    "Test and rehearse smart-meter networks. To begin: fleetctl init, then fleetctl run program.yaml",
    {
        "Programs and meters": "init run program meter",
        "A live fleet": "up down status clock campaign endpoint fault top report inventory group",
        "Metering": "simulate readings events alarms config mdms",
        "Requests to endpoints": "ping read write relay demand-reset season price-signal flags firmware",
        "Power line": "g3 dlms",
        "Testing": "scenario selftest soak replay bench",
    },
)
app.command()(run.run)
app.command()(run.init)
app.command()(live.up)
app.command()(live.down)
app.command()(live.status)
app.command()(fault.fault)
app.add_typer(live.clock, name="clock")
app.add_typer(campaign.app, name="campaign")
app.add_typer(endpoint.app, name="endpoint")
app.add_typer(program.app, name="program")
app.add_typer(meter.app, name="meter")
app.add_typer(scenario.app, name="scenario")
app.command()(scenario.selftest)
app.command()(soak.soak)
app.command()(scenario.replay)
for commands in (metering, operate, mdms, g3, bench):
    commands.register(app)


@app.callback(invoke_without_command=True)
def _version(version: Annotated[bool, typer.Option("--version", help="Print the version.")] = False) -> None:
    if version:
        say(f"fleetctl {__version__}")
        raise typer.Exit


def main() -> None:
    try:
        app(prog_name="fleetctl")
    except EmcmError as error:
        note(f"error: {error}")
        if "--json" in sys.argv:
            say_json({"error": str(error), "status": error.exit_status})
        sys.exit(error.exit_status)
    except BrokenPipeError:
        # The reader has left, as `head` does. Python would complain again while it flushes at exit.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        sys.exit(1)
