"""`fleetctl up`, `down`, `status` and `clock`."""

import math
from collections.abc import Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Literal

from typer import Argument, Context, Option

from emcm.cli.options import (
    DEFAULT_STATE,
    FleetFile,
    IgnoredFleetFile,
    Json,
    LogLevel,
    Seed,
    State,
    group,
    parsed,
)
from emcm.cli.output import exit_unless_joined, note, say, say_json, say_status
from emcm.cli.shared import load_fleet_file
from emcm.formats.values import parse_duration
from emcm.kernel import event_loop
from emcm.kernel.errors import EmcmError, InputError
from emcm.runtime import socket_client

if TYPE_CHECKING:
    from emcm.fleet.config import FleetConfig
    from emcm.fleet.results import FleetStatus
    from emcm.fleet.role import Role
    from emcm.runtime.backhaul.settings import BrokerSettings
    from emcm.runtime.results import LiveStatus
    from emcm.scenario.live import LiveScenario

clock_app = group("Move a live fleet's time forward.")


def up(
    context: Context,
    file: FleetFile = None,
    state: State = DEFAULT_STATE,
    speed: Annotated[float | None, Option(metavar="N", help="Run at N times the wall clock.")] = None,
    detach: Annotated[bool, Option("--detach", "-d", help="Go on in the background, once ready.")] = False,
    scenario: Annotated[Path | None, Option(metavar="FILE", help="Play its steps as time passes.")] = None,
    seed: Seed = None,
    role: Annotated[
        Literal["controller", "shard"] | None, Option(help="Be one process of a fleet that spans several.")
    ] = None,
    shard: Annotated[str | None, Option(metavar="K/N", help="Which of how many shards, like 1/2.")] = None,
    nats: Annotated[str | None, Option(metavar="URL", help="The broker between the roles.")] = None,
    nats_subject: Annotated[str, Option(metavar="NAME", help="Keeps fleets on one broker apart.")] = "emcm",
    nats_ca: Annotated[Path | None, Option(metavar="FILE", help="Trust this authority for TLS.")] = None,
    nats_cert: Annotated[
        Path | None, Option(metavar="FILE", help="Show the broker this certificate.")
    ] = None,
    nats_key: Annotated[Path | None, Option(metavar="FILE", help="The certificate's key.")] = None,
    metrics: Annotated[str | None, Option(metavar="HOST:PORT", help="Serve Prometheus metrics.")] = None,
    log_level: LogLevel = "warning",
    as_json: Json = False,
) -> None:
    """Start a live fleet, which runs until you stop it."""
    from emcm.fleet.fleet import on_system_clock
    from emcm.links.tcp import parse_host_port
    from emcm.runtime.backhaul.settings import load_settings
    from emcm.runtime.live import LiveOptions, run_live

    if speed is not None and not (math.isfinite(speed) and 0 < speed <= 1e6):
        raise InputError(f"{speed:g} is not a speed", "give a number above 0, up to 1000000", file="--speed")
    if nats is None and (nats_ca or nats_cert or nats_key or nats_subject != "emcm"):
        raise InputError("the --nats-... flags describe a broker, and there is none", "add --nats URL")
    broker = None if nats is None else load_settings(nats, nats_subject, nats_ca, nats_cert, nats_key)
    own_role = _parse_role(role, shard, nats)
    metrics_address = parsed("--metrics", parse_host_port, metrics)
    config = load_fleet_file(file, seed)
    why_system_clock = on_system_clock(config, own_role)
    sets_own_time = speed is not None or config.start_us is not None
    if why_system_clock and sets_own_time:
        fix = "remove 'start' from the fleet file" if speed is None else "leave out --speed"
        raise InputError(why_system_clock, fix)
    script = None if scenario is None else _load_live_scenario(scenario, config, state, own_role)
    if detach:
        say_status(_start_in_background(context.params, state, broker), as_json)
        return

    def on_ready(fleet_status: "FleetStatus") -> None:
        who = own_role if own_role.on_backhaul else "the fleet"
        note(f"{who} is up on {state}; `fleetctl down` or Ctrl-C stops it")
        if as_json:
            say_json({"ready": True, **fleet_status})

    options = LiveOptions(speed or 1, log_level, own_role, broker, metrics_address, script)
    event_loop.run(run_live(config, state, options, on_ready))
    if script is not None and script.failure is not None:
        raise EmcmError(f"the scenario has failed: {script.failure}")


def _load_live_scenario(path: Path, config: "FleetConfig", state: Path, role: "Role") -> "LiveScenario":
    from emcm.fleet.state import with_inventory_of
    from emcm.scenario.live import LiveScenario

    if config.has_real_meter or role.on_backhaul:
        cause = "a scenario reaches into its meters, so all of them have to be emulated, and in this process"
        raise InputError(cause, "use no real meter and no --nats, or use `fleetctl fault`", file="--scenario")
    return LiveScenario(path, with_inventory_of(state, config))


def _start_in_background(
    parameters: Mapping[str, object], state: Path, broker: "BrokerSettings | None"
) -> "LiveStatus":
    """Run `up` again as a daemon. Its flags are made from the names of `up`'s `parameters`."""
    from emcm.runtime.daemon import start_detached

    given = {name: value for name, value in parameters.items() if name not in ("detach", "as_json")}
    variables: dict[str, str] = {}
    if broker is not None:
        # The broker's credentials go in the environment, as anyone can read a command line.
        given["nats"] = broker.url
        variables = broker.environment()
    flags = [f"--{name.replace('_', '-')}={value}" for name, value in given.items() if value is not None]
    return start_detached(["up", *flags], state, variables)


def _parse_role(role: str | None, shard: str | None, nats: str | None) -> "Role":
    from emcm.fleet.role import WHOLE, Role, parse_shard

    if (role is None) != (nats is None):
        raise InputError("--role and --nats go together", "give both, or neither for a fleet in one process")
    if (role == "shard") != (shard is not None):
        raise InputError("--role shard and --shard go together", "write it like --role shard --shard 1/2")
    if shard is not None:
        return parsed("--shard", parse_shard, shard)
    return WHOLE if role is None else Role("controller")


def down(state: State = DEFAULT_STATE, as_json: Json = False, _file: IgnoredFleetFile = None) -> None:
    """Stop the live fleet, and wait until it has stopped. Its state stays."""
    from emcm.runtime.daemon import stop

    stop(state)
    if as_json:
        say_json({"stopped": True})
    else:
        say("The fleet has stopped.")


def status(
    joined: Annotated[
        bool, Option("--joined", help="Exit with 1 until a controller or shard has joined its fleet.")
    ] = False,
    state: State = DEFAULT_STATE,
    as_json: Json = False,
    _file: IgnoredFleetFile = None,
) -> None:
    """Show the live fleet's time and counts. The exit status is 0 only once it is ready."""
    fleet_status: LiveStatus = socket_client.call(state, status={})
    say_status(fleet_status, as_json)
    if joined:
        exit_unless_joined(fleet_status)


@clock_app.command()
def advance(
    duration: Annotated[str, Argument(metavar="D", help="Like 15m or 3d.", show_default=False)],
    state: State = DEFAULT_STATE,
    as_json: Json = False,
    _file: IgnoredFleetFile = None,
) -> None:
    """Let time pass as fast as the work allows, and return once the fleet has got there."""
    reached = socket_client.call(state, advance={"duration_us": parse_duration(duration)})
    say_status(reached, as_json)
