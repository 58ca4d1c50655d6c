"""The entry point. Commands import what is heavy only when they run."""

import os
import sys
from typing import Annotated, Any, NoReturn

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
from emcm.cli.output import json_has_begun, note, say, say_json
from emcm.kernel.errors import EmcmError, InputError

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


# Typer does not export this class, and takes it from click or from its own copy, depending on its version.
_UsageError: Any = typer.BadParameter.__base__


def main() -> NoReturn:
    json_has_begun.clear()
    try:
        sys.exit(app(prog_name="fleetctl", standalone_mode=False) or 0)
    except _UsageError as error:
        error.show()
        _exit_with(error.format_message(), InputError.exit_status)
    except EmcmError as error:
        _fail(str(error), error.exit_status)
    except MemoryError:
        _fail("there is not enough memory; use a smaller fleet, or allow more", EmcmError.exit_status)
    except typer.Abort:
        _fail("the command's input ended too early", EmcmError.exit_status)
    except BrokenPipeError:
        # The reader has left, as `head` does.
        _discard_output()
        sys.exit(1)
    except OSError as error:
        place = f"{error.filename}: " if error.filename else ""
        _fail(f"{place}{error.strerror or error}", EmcmError.exit_status)


def _fail(message: str, status: int) -> NoReturn:
    note(f"error: {message}")
    _exit_with(message, status)


def _exit_with(message: str, status: int) -> NoReturn:
    try:
        if "--json" in sys.argv and not json_has_begun.is_set():
            say_json({"error": message, "status": status})
        sys.stdout.flush()
    except OSError:
        _discard_output()
    sys.exit(status)


def _discard_output() -> None:
    """Give up on standard output. Python would otherwise complain again while it flushes at exit."""
    os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
