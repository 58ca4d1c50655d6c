"""`fleetctl g3 run`, `status` and `topology`. The group's other commands are in `g3_standalone.py`."""

import json
import sys
from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

from typer import Option

from emcm.cli import g3_standalone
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
from emcm.cli.shared import load_fleet_file, state_or_temporary
from emcm.formats.values import parse_duration
from emcm.kernel.errors import InputError, UnreachableError
from emcm.runtime import socket_client
from emcm.runtime.state_queries import query

if TYPE_CHECKING:
    from emcm.fleet.config import FleetConfig
    from emcm.fleet.g3.report import G3Status, G3Topology

_BUILT_IN_NODES = 20
_PROBLEMS_SHOWN = 20
_STATUS_COLUMNS = (
    "endpoint group state short_address joins modem_resets polls errors mean_poll_seconds problem"
)
_TOPOLOGY_COLUMNS = "endpoint group short_address hops next_hop lqi cost neighbours"
_PROBLEM_COLUMNS = "endpoint group state polls errors problem"

app = group("Run a G3-PLC network, emulate a modem, or be the host of a real one.")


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
    from emcm.fleet.g3 import report as g3_report
    from emcm.fleet.g3 import waiting
    from emcm.formats.files import check_writable
    from emcm.media.plc.sniffer import sniffing

    duration_us = parsed("--for", parse_duration, lasts)
    config = _load_config(file, nodes, hops, seed)
    if pcap is not None:
        check_writable(pcap)

    async def run_network(folder: Path) -> tuple["G3Status", float, bool]:
        """Return the network's status at the end, the fleet time it took, and whether all were polled."""
        async with open_fleet(config, folder, log_level=log_level) as fleet:
            network = fleet.g3
            assert network is not None
            began_us = fleet.clock.now_us
            with sniffing(network.line, pcap):
                if duration_us is None:
                    await fleet.run(waiting.join_and_poll(network, cycles))
                else:
                    await fleet.advance(duration_us)
                await fleet.committed()
            missed = waiting.unpolled(network, network.endpoints, began_us)
            fleet_seconds = (fleet.clock.now_us - began_us) / 1e6
            return g3_report.status(network), fleet_seconds, not missed

    with state_or_temporary(state) as folder:
        report, fleet_seconds, all_polled = run_interruptibly(run_network(folder))
    if as_json:
        say_json({**report, "fleet_seconds": fleet_seconds})
    else:
        _say_summary(report)
        _say_problems(report)
    if not all_polled:
        sys.exit(1)


@app.command()
def status(state: State = DEFAULT_STATE, as_json: Json = False, _file: IgnoredFleetFile = None) -> None:
    """Show each node's state and polling statistics, in a live or stopped fleet."""
    report: G3Status
    report, is_live = _fetch_report(state, "status")
    if as_json:
        say_json({**report, "live": is_live})
    else:
        _say_summary(report, is_stopped=not is_live)
        _say_columns(report["endpoints"], _STATUS_COLUMNS)


@app.command()
def topology(state: State = DEFAULT_STATE, as_json: Json = False, _file: IgnoredFleetFile = None) -> None:
    """Show each node's route and neighbours, in a live or stopped fleet."""
    report: G3Topology
    report, is_live = _fetch_report(state, "topology")
    if as_json:
        say_json({**report, "live": is_live})
    else:
        say(f"PAN 0x{report['pan']:04x} at {report['time']}; the coordinator's short address is 0")
        nodes = [{**node, "neighbours": len(node.get("neighbours", ()))} for node in report["endpoints"]]
        _say_columns(nodes, _TOPOLOGY_COLUMNS)


def _load_config(file: Path | None, nodes: int | None, hops: int | None, seed: int | None) -> "FleetConfig":
    """Return the fleet for `g3 run`: that of `--nodes`, of the fleet file, or else the built-in one."""
    from emcm.fleet.file import parse_fleet_config
    from emcm.fleet.g3.report import no_network

    if nodes is not None and file is not None:
        raise InputError("the fleet has two sources", "give --nodes or -f, not both")
    if nodes is None and (file is not None or DEFAULT_FLEET_FILE.exists()):
        config = load_fleet_file(file, seed)
    else:
        if nodes is None:
            note(f"there is no {DEFAULT_FLEET_FILE} here, so this is the built-in network")
        entry = f"{{group: g3, kind: g3, count: {nodes or _BUILT_IN_NODES}}}"
        config = parse_fleet_config(f"seed: {1 if seed is None else seed}\nendpoints: [{entry}]")
    network = config.g3
    if network is None:
        raise no_network()
    if config.has_real_meter:
        raise InputError("`g3 run` is in virtual time, so it can't use a real meter", "use `fleetctl up`")
    line_settings = replace(network.line_settings, hops=hops or network.line_settings.hops)
    return replace(config, g3=replace(network, line_settings=line_settings))


def _fetch_report(state: Path, name: str) -> tuple[Any, bool]:
    """Return the report called `name`, and whether the fleet is live. If not, it is the last one stored."""
    try:
        return socket_client.call(state, g3=name), True
    except UnreachableError:
        return _stored_report(state, name), False


def _stored_report(state: Path, name: str) -> Any:
    from emcm.fleet.g3.report import no_network
    from emcm.g3.stored import read_report

    text = query(state, lambda store: read_report(store, name))
    if text is None:
        raise no_network()
    return json.loads(text)


def _say_summary(report: "G3Status", *, is_stopped: bool = False) -> None:
    """Print how many nodes have joined, and how their polls have gone."""
    stopped = "; the fleet is stopped" if is_stopped else ""
    joined = f"{report['joined']:,} of {report['nodes']:,} nodes joined"
    say(f"{joined} PAN 0x{report['pan']:04x}, at {report['time']}{stopped}")
    if report["coordinator"] != "up":
        say("The coordinator is down")
    rate = f", {report['success_rate']:.1%} successful" if report["polls"] else ""
    say(f"{report['polls']:,} polls{rate}; {report['frames']:,} frames")
    if "object_seconds" in report:
        objects = ", ".join(
            f"{name.replace('_', ' ')} {seconds:.2f} s" for name, seconds in report["object_seconds"].items()
        )
        say(f"A poll takes {report['mean_poll_seconds']:.2f} s: {objects}")
    if report["cycles"]:
        say(f"A cycle takes {report['cycle_seconds']:,.1f} s, as the mean of {report['cycles']:,}")


def _say_problems(report: "G3Status") -> None:
    """List the first of the nodes that have a problem, or that have had no successful poll."""
    nodes = [node for node in report["endpoints"] if "problem" in node or not node["successes"]]
    _say_columns(nodes[:_PROBLEMS_SHOWN], _PROBLEM_COLUMNS)
    if len(nodes) > _PROBLEMS_SHOWN:
        say(f"and {len(nodes) - _PROBLEMS_SHOWN:,} more")


def _say_columns(nodes: Sequence[Mapping[str, object]], columns: str) -> None:
    """Print a table of nodes, if there are any. `columns` has the keys to show, separated by spaces."""
    if not nodes:
        return
    keys = columns.split()
    heading = [key.replace("_", " ") for key in keys]
    rows = [[node.get(key, "-") for key in keys] for node in nodes]
    say()
    say_table([heading, *rows])


app.command()(g3_standalone.modem)
app.command()(g3_standalone.host)
