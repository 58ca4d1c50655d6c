"""`fleetctl fault`. Its flags are the keys of a scenario file's fault, and the live fleet parses them."""

import json
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from typer import Argument, Exit, Option

from emcm.cli.options import DEFAULT_STATE, IgnoredFleetFile, Json, Since, State, To, Until
from emcm.cli.output import note, say_json, say_table
from emcm.cli.shared import say_change
from emcm.kernel.errors import InputError
from emcm.runtime import socket_client

if TYPE_CHECKING:
    from emcm.runtime.results import FaultInjected

Text = str | None

_KIND_HELP = "power, jam, spike and so on. `list` shows all, `heal` ends all, `history` shows what struck."


def fault(
    kind: Annotated[str, Argument(metavar="KIND", help=_KIND_HELP)],
    to: To = "all",
    lasts: Annotated[Text, Option("--for", metavar="D", help="How long it lasts.")] = None,
    delay: Annotated[Text, Option("--in", metavar="D", help="How long until it starts.")] = None,
    every: Annotated[Text, Option(metavar="D", help="Repeat it this often.")] = None,
    times: Annotated[Text, Option(metavar="N", help="With --every: this many times in all.")] = None,
    chance: Annotated[Text, Option(metavar="P", help="That it strikes an endpoint, each time.")] = None,
    after: Annotated[Text, Option(metavar="POINT", help="Like 'fragment 2' or 'operation 17'.")] = None,
    rate: Annotated[Text, Option(metavar="P", help="The share of frames or packets that it spoils.")] = None,
    by: Annotated[Text, Option(metavar="D", help="How late things come.")] = None,
    point: Annotated[Text, Option(metavar="NAME", help="Where a storage fault strikes.")] = None,
    size: Annotated[
        Text, Option(metavar="S", help="Of a fault in the data, like 25kWh, 50% or 2m/h.")
    ] = None,
    since: Since = None,
    until: Until = None,
    state: State = DEFAULT_STATE,
    as_json: Json = False,
    _file: IgnoredFleetFile = None,
) -> None:
    """Inject a fault into a live fleet, or list those that have struck."""
    timing = {"for": lasts, "in": delay, "every": every, "times": times, "chance": chance, "after": after}
    flags = {"to": to, **timing, "rate": rate, "by": by, "point": point, "size": size}
    given = {key: value for key, value in flags.items() if value is not None}
    if kind == "history":
        _show_history(state, given, since, until, as_json)
    elif since is not None or until is not None:
        raise InputError("--since and --until are for `fault history`", "time a fault with --in and --for")
    elif kind == "list":
        _list_kinds(as_json)
    elif kind == "heal":
        _heal(state, given, as_json)
    else:
        _inject(state, kind, given, as_json)


def _inject(state: Path, kind: str, given: dict[str, str], as_json: bool) -> None:
    injected: FaultInjected = socket_client.call(state, fault=json.dumps({"fault": kind, **given}))
    say_change(
        injected, f"Injected {injected['fault']} into {injected['endpoints']:,} of the endpoints.", as_json
    )
    if "passed_over" in injected:
        count = injected["passed_over"]
        note(f"passed over {count:,} whose network or meter can't have it; name only those, to be told why")
    if not injected["endpoints"]:
        note("none of these endpoints is in this process; give the --state of the shard that holds them")
        raise Exit(1)


def _show_history(state: Path, given: dict[str, str], since: Text, until: Text, as_json: bool) -> None:
    from emcm.cli.fault_history import show_history

    for key in given:
        if key != "to":
            raise InputError(f"`history` takes no --{key}", "choose with --to, --since and --until")
    show_history(state, given["to"], since, until, as_json)


def _list_kinds(as_json: bool) -> None:
    from emcm.fleet.faults.kinds import KINDS

    if as_json:
        say_json([{"fault": each.name, "meaning": each.meaning} for each in KINDS.values()])
    else:
        say_table((each.name, each.meaning) for each in KINDS.values())


def _heal(state: Path, given: dict[str, str], as_json: bool) -> None:
    """End every fault. That is for the whole fleet and at once, so a flag that asks for less is refused."""
    for key, value in given.items():
        is_whole_fleet = key == "to" and value.strip().lower() == "all"
        if not is_whole_fleet:
            raise InputError(f"`heal` ends every fault at once, so it takes no --{key}", "leave it out")
    healed = socket_client.call(state, fault=json.dumps({"fault": "heal", **given}))
    say_change(healed, "Every fault has ended. Power that is off comes back when it is due.", as_json)
