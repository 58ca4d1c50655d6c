"""`fleetctl up`, `down`, `status` and `clock`."""

import asyncio
import math
from pathlib import Path
from typing import Annotated, Any

from typer import Argument, Option

from emcm.cli.options import DEFAULT_STATE, FleetFile, IgnoredFleetFile, Json, LogLevel, State, group
from emcm.cli.output import note, say, say_json, say_table
from emcm.cli.run import Seed, layout_from
from emcm.kernel.errors import InputError
from emcm.kernel.values import parse_duration

clock = group("The time of a live fleet.")


def up(
    file: FleetFile = None,
    state: State = DEFAULT_STATE,
    speed: Annotated[float | None, Option(metavar="N", help="Run at N times the wall clock.")] = None,
    detach: Annotated[bool, Option("--detach", "-d", help="Go on in the background, once ready.")] = False,
    seed: Seed = None,
    log_level: LogLevel = "warning",
    as_json: Json = False,
) -> None:
    """Start a live fleet."""
    from emcm.fleet.daemon import detached
    from emcm.fleet.fleet import open_fleet
    from emcm.fleet.socket_server import serve

    if speed is not None and not (math.isfinite(speed) and 0 < speed <= 1e6):
        raise InputError(f"{speed:g} is not a speed", "give a number above 0, up to 1000000", file="--speed")
    layout = layout_from(file, seed)
    if speed is not None and layout.has_real_meter:
        raise InputError("a fleet with a real meter runs on the system clock", "leave out --speed")
    if detach:
        flags = {"--file": file, "--state": state, "--speed": speed, "--seed": seed, "--log-level": log_level}
        arguments = [f"{flag}={value}" for flag, value in flags.items() if value is not None]
        _say_status(detached(["up", *arguments], state), as_json)
        return

    async def work() -> None:
        async with open_fleet(layout, state, speed=speed or 1, log_level=log_level) as fleet:

            def ready() -> None:
                note(f"the fleet is up on {state}; `fleetctl down` or Ctrl-C stops it")
                if as_json:
                    say_json({"ready": True, **fleet.status()})

            await serve(fleet, state, ready)

    asyncio.run(work())


def down(state: State = DEFAULT_STATE, as_json: Json = False, _file: IgnoredFleetFile = None) -> None:
    """Stop the live fleet, and wait until it has stopped. Its state stays."""
    from emcm.fleet.daemon import stop

    stop(state)
    if as_json:
        say_json({"stopped": True})
    else:
        say("The fleet has stopped.")


def status(state: State = DEFAULT_STATE, as_json: Json = False, _file: IgnoredFleetFile = None) -> None:
    """Show the live fleet. The exit status is 0 only once it is ready."""
    _say_status(ask(state, status={}), as_json)


@clock.command()
def advance(
    duration: Annotated[str, Argument(metavar="D", help="Like 15m or 3d.", show_default=False)],
    state: State = DEFAULT_STATE,
    as_json: Json = False,
    _file: IgnoredFleetFile = None,
) -> None:
    """Let time pass as fast as the work allows, and return once the fleet has got there."""
    _say_status(ask(state, advance={"duration_us": parse_duration(duration)}), as_json)


def ask(state: Path, **command: Any) -> Any:
    from emcm.fleet.socket_client import call

    return call(state, **command)


def _say_status(found: dict[str, Any], as_json: bool) -> None:
    if as_json:
        say_json(found)
    else:
        say_table((key.replace("_", " "), value) for key, value in found.items() if key != "ready")
