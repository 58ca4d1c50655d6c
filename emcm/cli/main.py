"""Puts the commands together as `fleetctl`, and turns errors into a message and an exit status."""

import os
import sys
from copy import copy
from functools import cache
from typing import Annotated, Any, NoReturn

import typer

from emcm import __version__
from emcm.cli import (
    audit,
    bench,
    campaign,
    config,
    dlms,
    endpoint,
    fault,
    g3,
    g3_standalone,
    groups,
    inventory,
    live,
    mdms,
    meter_calendar,
    meter_clone,
    meter_conform,
    meter_read,
    meter_record,
    meter_run,
    meter_serve,
    meter_write,
    metering,
    metering_requests,
    notifications,
    program,
    rollout,
    run,
    scenario,
    soak,
    views,
)
from emcm.cli.options import group
from emcm.cli.output import json_has_begun, note, say, say_json
from emcm.kernel.errors import EmcmError, InputError

app = group(
    "Test and rehearse smart-meter networks. To begin: fleetctl init, then fleetctl run program.yaml",
    {
        "Knowing and changing what is in meters": "audit rollout",
        "Programs and meters": "init run program meter",
        "A live fleet": "up down status clock campaign endpoint fault top report inventory group",
        "Metering": "simulate readings events alarms config mdms",
        "Requests to endpoints": "ping read write relay demand-reset season price-signal flags firmware",
        "Power line": "g3 dlms",
        "Testing": "scenario selftest soak replay bench",
    },
)

# Knowing and changing what is in meters
app.command()(audit.audit)
app.add_typer(rollout.app, name="rollout")

# Programs and meters
app.command()(run.init)
app.command()(run.run)
app.add_typer(program.app, name="program")
meter_app = group("Work with one meter on a port, or emulate one.")
meter_app.command()(meter_read.info)
meter_app.command()(meter_read.read)
meter_app.command()(meter_read.values)
meter_app.command()(meter_calendar.calendar)
meter_app.command()(meter_write.write)
meter_app.command()(meter_write.call)
meter_app.command()(meter_run.run)
meter_app.command()(meter_clone.clone)
meter_app.command()(meter_clone.diff)
meter_app.command()(meter_record.record)
meter_app.command()(meter_serve.serve)
meter_app.command()(meter_conform.conform)
app.add_typer(meter_app, name="meter")

# A live fleet
app.command()(live.up)
app.command()(live.down)
app.command()(live.status)
app.add_typer(live.clock_app, name="clock")
app.add_typer(campaign.app, name="campaign")
app.add_typer(endpoint.app, name="endpoint")
app.command()(fault.fault)
app.command()(views.top)
app.command()(views.report)
app.add_typer(inventory.app, name="inventory")
app.add_typer(groups.app, name="group")

# Metering
app.command()(metering.simulate)
app.add_typer(metering.readings_app, name="readings")
app.command()(notifications.events)
app.command()(notifications.alarms)
app.add_typer(config.app, name="config")
app.add_typer(mdms.app, name="mdms")

# Requests to endpoints
app.command()(metering_requests.ping)
app.add_typer(metering_requests.read_app, name="read")
app.command()(metering_requests.write)
app.add_typer(metering_requests.relay_app, name="relay")
app.command()(metering_requests.demand_reset)
app.command()(metering_requests.season)
app.command()(metering_requests.price_signal)
app.add_typer(metering_requests.flags_app, name="flags")
app.add_typer(metering_requests.firmware_app, name="firmware")

# Power line
g3.app.command()(g3_standalone.modem)
g3.app.command()(g3_standalone.host)
app.add_typer(g3.app, name="g3")
app.add_typer(dlms.app, name="dlms")

# Testing
app.add_typer(scenario.app, name="scenario")
app.command()(scenario.selftest)
app.command()(soak.soak)
app.command()(scenario.replay)
app.command()(bench.bench)


@app.callback(invoke_without_command=True)
def _version(version: Annotated[bool, typer.Option("--version", help="Print the version.")] = False) -> None:
    if version:
        say(f"fleetctl {__version__}")
        raise typer.Exit


# Typer does not export this class, and takes it from click or from its own copy, depending on its version.
_UsageError: Any = typer.BadParameter.__base__


def main() -> NoReturn:
    """Run the command in `sys.argv`, and exit with its status."""
    json_has_begun.clear()
    first_word = sys.argv[1] if len(sys.argv) > 1 else ""
    try:
        command_app = app_for(first_word)
        sys.exit(command_app(prog_name="fleetctl", standalone_mode=False) or 0)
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


@cache
def app_for(name: str) -> typer.Typer:
    """Return `app` with only the command or group of this name, or the whole of it if there is none.

    Typer builds all of an app's commands before it runs one, and for ours that takes 4 MiB.
    """
    narrowed = copy(app)
    narrowed.registered_groups = [each for each in app.registered_groups if each.name == name]
    narrowed.registered_commands = [
        each
        for each in app.registered_commands
        if each.callback is not None and each.callback.__name__.replace("_", "-") == name
    ]
    return narrowed if narrowed.registered_groups or narrowed.registered_commands else app


def _fail(message: str, status: int) -> NoReturn:
    note(f"error: {message}")
    _exit_with(message, status)


def _exit_with(message: str, status: int) -> NoReturn:
    """Exit with an error's status. With `--json`, the error is the output, unless other JSON has begun."""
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
