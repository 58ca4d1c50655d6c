"""`fleetctl config`: data orders, endpoint settings and marriages."""

from pathlib import Path
from typing import Annotated

from typer import Argument

from emcm.cli.options import DEFAULT_STATE, IgnoredFleetFile, Json, State, To, group
from emcm.cli.output import say, say_json, say_table
from emcm.cli.request_flags import RequestFlags, request, with_asking
from emcm.runtime import socket_client

app = group("What endpoints read and when, and their settings.")


@app.command()
def show(
    to: To = "all", state: State = DEFAULT_STATE, as_json: Json = False, _file: IgnoredFleetFile = None
) -> None:
    """Show each endpoint's meter, and the data order in force."""
    found = socket_client.call(state, metering={"to": to, "showOrder": {}})
    if as_json:
        say_json(found)
        return
    say_table(
        (each["endpoint"], each["meter_serial"], each["meter_type"], _one_line(each["order"]))
        if each["authorised"]
        else (each["endpoint"], "", "", "not authorised")
        for each in found
    )


@app.command()
def apply(
    order: Annotated[Path, Argument(metavar="FILE", help="A data order, in YAML.", show_default=False)],
    to: To = "all",
    state: State = DEFAULT_STATE,
    as_json: Json = False,
    _file: IgnoredFleetFile = None,
) -> None:
    """Give endpoints the data order in a file."""
    from emcm.controller.metering.order_form import load_order

    _done(
        socket_client.call(state, metering={"to": to, "order": load_order(order)}),
        "have a new order on its way",
        as_json,
    )


@app.command()
def reset(
    to: To = "all", state: State = DEFAULT_STATE, as_json: Json = False, _file: IgnoredFleetFile = None
) -> None:
    """Go back to the fleet file's order, or the default."""
    _done(socket_client.call(state, metering={"to": to, "order": {}}), "have a new order on its way", as_json)


@app.command()
def marry(
    serial: Annotated[str | None, Argument(help="By default, that of the meter it reads now.")] = None,
    to: To = "all",
    state: State = DEFAULT_STATE,
    as_json: Json = False,
    _file: IgnoredFleetFile = None,
) -> None:
    """Tie an endpoint to a meter's serial number, as after a swap."""
    _done(socket_client.call(state, metering={"to": to, "marry": {"serial": serial}}), "are married", as_json)


@app.command()
@with_asking
def get(
    asking: RequestFlags,
    name: Annotated[str | None, Argument(help="Like outage_limit.", show_default=False)] = None,
) -> None:
    """Read one of the endpoints' settings, or all."""
    request("setting", asking, name=name)


@app.command("set")
@with_asking
def set_(
    asking: RequestFlags,
    name: Annotated[str, Argument(help="Like outage_limit. `config get` lists them.")],
    value: Annotated[str, Argument(help="A number, or a duration like 30s.")],
) -> None:
    """Change one of the endpoints' settings."""
    request("setting", asking, name=name, value=value)


def _one_line(order: dict[str, object]) -> str:
    return ", ".join(
        f"{key} {' '.join(value) if isinstance(value, list) else value}" for key, value in order.items()
    )


def _done(answer: dict[str, int], what: str, as_json: bool) -> None:
    say_json(answer) if as_json else say(f"{answer['endpoints']:,} endpoints {what}.")
