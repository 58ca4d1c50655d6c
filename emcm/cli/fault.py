"""`fleetctl fault`."""

import json
from typing import Annotated

from typer import Argument, Exit, Option

from emcm.cli.options import DEFAULT_STATE, IgnoredFleetFile, Json, State, To
from emcm.cli.output import note, say, say_json, say_table
from emcm.fleet.faults.kinds import KINDS
from emcm.kernel.errors import InputError
from emcm.runtime import socket_client

Text = str | None


def fault(
    kind: Annotated[
        str, Argument(metavar="KIND", help="power, jam, noise and so on; `list` shows all, `heal` ends all.")
    ],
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
    state: State = DEFAULT_STATE,
    as_json: Json = False,
    _file: IgnoredFleetFile = None,
) -> None:
    """Inject a fault into a live fleet."""
    timing = {"for": lasts, "in": delay, "every": every, "times": times, "chance": chance, "after": after}
    flags = {"to": to, **timing, "rate": rate, "by": by, "point": point}
    given = {key: value for key, value in flags.items() if value is not None}
    if kind == "list":
        _list_kinds(as_json)
        return
    if kind == "heal":
        _refuse_narrower_healing(given)
    done = socket_client.call(state, fault=json.dumps({"fault": kind, **given}))
    if as_json:
        say_json(done)
    elif kind == "heal":
        say("Every fault has ended. Power that is off comes back when it is due.")
    else:
        say(f"Injected {done['fault']} into {done['endpoints']:,} of the endpoints.")
    if kind != "heal" and not done["endpoints"]:
        note("none of these endpoints is in this process; give the --state of the shard that holds them")
        raise Exit(1)


def _list_kinds(as_json: bool) -> None:
    if as_json:
        say_json([{"fault": each.name, "meaning": each.meaning} for each in KINDS.values()])
    else:
        say_table((each.name, each.meaning) for each in KINDS.values())


def _refuse_narrower_healing(given: dict[str, str]) -> None:
    """Healing is for the whole fleet and at once, so a flag that asks for less must not be ignored."""
    for key, value in given.items():
        if (key, value.strip().lower()) != ("to", "all"):
            raise InputError(f"`heal` ends every fault at once, so it takes no --{key}", "leave it out")
