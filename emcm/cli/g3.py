"""`fleetctl g3 run`, `status` and `topology`."""

import json
import sys
from collections.abc import Mapping
from contextlib import ExitStack
from dataclasses import replace
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import TYPE_CHECKING, Annotated, Any

import typer
from typer import Option

from emcm.cli import dlms, g3_standalone
from emcm.cli.g3_common import Pcap
from emcm.cli.interrupts import run_interruptibly
from emcm.cli.options import (
    DEFAULT_FLEET_FILE,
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
from emcm.cli.output import note, say, say_json, say_table
from emcm.cli.shared import load_fleet_file
from emcm.formats.values import parse_duration
from emcm.kernel.errors import InputError, UnreachableError
from emcm.runtime import socket_client
from emcm.runtime.state_queries import query

if TYPE_CHECKING:
    from emcm.fleet.config import FleetConfig

Report = Mapping[str, Any]

_BUILT_IN_NODES = 20
_PROBLEMS_SHOWN = 20
_STATUS_COLUMNS = (
    "endpoint group state short_address joins modem_resets polls errors mean_poll_seconds problem"
)
_TOPOLOGY_COLUMNS = "endpoint group short_address hops next_hop lqi cost neighbours"

app = group("G3-PLC networks, modems and hosts.")


def register(root: typer.Typer) -> None:
    root.add_typer(app, name="g3")
    root.add_typer(dlms.app, name="dlms")


@app.command()
def run(
    file: FleetFile = None,
    nodes: Annotated[
        int | None, Option(min=1, max=10_000, metavar="N", help="Run this many, with no fleet file.")
    ] = None,
    hops: Annotated[int | None, Option(min=1, max=10, metavar="N", help="In place of the file's.")] = None,
    cycles: Annotated[
        int, Option(min=1, metavar="N", help="Poll each node this often, once all joined.")
    ] = 1,
    lasts: Annotated[str | None, Option("--for", metavar="D", help="Run this long instead.")] = None,
    pcap: Pcap = None,
    state: Annotated[Path | None, Option(metavar="DIR", help="Keep the state here.")] = None,
    seed: Seed = None,
    log_level: LogLevel = "warning",
    as_json: Json = False,
) -> None:
    """Let the G3 nodes join in virtual time, poll them, and print the statistics."""
    from emcm.fleet.fleet import open_fleet
    from emcm.fleet.g3 import report, waiting
    from emcm.formats.files import check_writable
    from emcm.media.plc.sniffer import sniffing

    duration_us, layout = parsed("--for", parse_duration, lasts), _layout(file, nodes, hops, seed)
    if pcap is not None:
        check_writable(pcap)

    async def work(folder: Path) -> tuple[Report, bool]:
        async with open_fleet(layout, folder, log_level=log_level) as fleet:
            network, began_us = fleet.g3, fleet.clock.now_us
            assert network is not None
            with sniffing(network.line, pcap):
                if duration_us is None:
                    await fleet.run(waiting.join_and_poll(network, cycles))
                else:
                    await fleet.advance(duration_us)
                await fleet.committed()
            missed = waiting.unpolled(network, network.sites, began_us)
            fleet_seconds = (fleet.clock.now_us - began_us) / 1e6
            return {**report.status(network), "fleet_seconds": fleet_seconds}, not missed

    with ExitStack() as stack:
        folder = state or Path(stack.enter_context(TemporaryDirectory(prefix="emcm-")))
        found, all_well = run_interruptibly(work(folder))
    if as_json:
        say_json(found)
    else:
        _say_summary(found)
        troubled = [each for each in found["endpoints"] if "problem" in each or not each["successes"]]
        _say_columns(troubled[:_PROBLEMS_SHOWN], "endpoint group state polls errors problem")
        if len(troubled) > _PROBLEMS_SHOWN:
            say(f"and {len(troubled) - _PROBLEMS_SHOWN:,} more")
    if not all_well:
        sys.exit(1)


@app.command()
def status(state: State = DEFAULT_STATE, as_json: Json = False, _file: IgnoredFleetFile = None) -> None:
    """Show each node's state and polling statistics, in a live or stopped fleet."""
    found = _report(state, "status")
    if as_json:
        say_json(found)
    else:
        _say_summary(found)
        _say_columns(found["endpoints"], _STATUS_COLUMNS)


@app.command()
def topology(state: State = DEFAULT_STATE, as_json: Json = False, _file: IgnoredFleetFile = None) -> None:
    """Show each node's route and neighbours, in a live or stopped fleet."""
    found = _report(state, "topology")
    if as_json:
        say_json(found)
    else:
        say(f"PAN 0x{found['pan']:04x} at {found['time']}; the coordinator's short address is 0")
        counted = [each | {"neighbours": len(each.get("neighbours", ()))} for each in found["endpoints"]]
        _say_columns(counted, _TOPOLOGY_COLUMNS)


app.command()(g3_standalone.modem)
app.command()(g3_standalone.host)


def _layout(file: Path | None, nodes: int | None, hops: int | None, seed: int | None) -> "FleetConfig":
    from emcm.fleet.file import parse_fleet_config
    from emcm.fleet.g3.report import no_network

    if nodes is not None and file is not None:
        raise InputError("the fleet has two sources", "give --nodes or -f, not both")
    if nodes is None and (file is not None or DEFAULT_FLEET_FILE.exists()):
        layout = load_fleet_file(file, seed)
    else:
        if nodes is None:
            note(f"there is no {DEFAULT_FLEET_FILE} here, so this is the built-in network")
        entry = f"{{group: g3, kind: g3, count: {nodes or _BUILT_IN_NODES}}}"
        layout = parse_fleet_config(f"seed: {1 if seed is None else seed}\nendpoints: [{entry}]")
    if (plan := layout.g3) is None:
        raise no_network()
    if layout.has_real_meter:
        raise InputError("`g3 run` is in virtual time, so it can't use a real meter", "use `fleetctl up`")
    return replace(layout, g3=replace(plan, wiring=replace(plan.wiring, hops=hops or plan.wiring.hops)))


def _report(state: Path, name: str) -> Report:
    """Return the report that is called `name`: from the live fleet, or else as it was last stored."""
    try:
        return {**socket_client.call(state, g3=name), "live": True}
    except UnreachableError:
        return {**_stored_report(state, name), "live": False}


def _stored_report(state: Path, name: str) -> Report:
    from emcm.fleet.g3.report import no_network
    from emcm.g3.stored import read_report

    text = query(state, lambda store: read_report(store, name))
    if text is None:
        raise no_network()
    return dict(json.loads(text))


def _say_summary(found: Report) -> None:
    stopped = "" if found.get("live", True) else "; the fleet is stopped"
    joined = f"{found['joined']:,} of {found['nodes']:,} nodes joined"
    say(f"{joined} PAN 0x{found['pan']:04x}, at {found['time']}{stopped}")
    if found["coordinator"] != "up":
        say("The coordinator is down")
    rate = f", {found['success_rate']:.1%} successful" if found["polls"] else ""
    say(f"{found['polls']:,} polls{rate}; {found['frames']:,} frames")
    if "object_seconds" in found:
        objects = ", ".join(
            f"{name.replace('_', ' ')} {s:.2f} s" for name, s in found["object_seconds"].items()
        )
        say(f"A poll takes {found['mean_poll_seconds']:.2f} s: {objects}")
    if found["cycles"]:
        say(f"A cycle takes {found['cycle_seconds']:,.1f} s, as the mean of {found['cycles']:,}")


def _say_columns(rows: list[Report], columns: str) -> None:
    if rows:
        names = columns.split()
        say()
        say_table(
            [[name.replace("_", " ") for name in names], *([row.get(n, "-") for n in names] for row in rows)]
        )
