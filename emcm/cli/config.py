"""`fleetctl config`: data orders, endpoint settings, marriages and named configurations."""

import io
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from typer import Argument

from emcm.cli.options import DEFAULT_STATE, DryRun, IgnoredFleetFile, Json, Output, State, To, group
from emcm.cli.output import say_json, say_table
from emcm.cli.request_flags import RequestFlags, request, with_request_flags
from emcm.cli.shared import say_change, say_rows, write_export
from emcm.formats.values import quoted
from emcm.kernel.errors import InputError
from emcm.runtime import socket_client
from emcm.runtime.state_queries import query

if TYPE_CHECKING:
    from emcm.controller.inventory.configs import ConfigAssigned, ConfigImported
    from emcm.controller.metering.operations import OrderInForce
    from emcm.runtime.metering_commands import EndpointCount

app = group("Show or change what endpoints read and when, and their settings.")

Name = Annotated[str, Argument(metavar="NAME", help="The configuration.", show_default=False)]
_LONGEST_NAME = 60


@app.command()
def show(
    to: To = "all", state: State = DEFAULT_STATE, as_json: Json = False, _file: IgnoredFleetFile = None
) -> None:
    """Show each endpoint's meter, and the data order in force."""
    orders: list[OrderInForce] = socket_client.call(state, metering={"to": to, "showOrder": {}})
    if as_json:
        say_json(orders)
    else:
        say_table(map(_order_row, orders))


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

    count = socket_client.call(state, metering={"to": to, "order": load_order(order)})
    _say_count(count, "have a new order on its way", as_json)


@app.command()
def reset(
    to: To = "all", state: State = DEFAULT_STATE, as_json: Json = False, _file: IgnoredFleetFile = None
) -> None:
    """Go back to the fleet file's data order, or the default."""
    count = socket_client.call(state, metering={"to": to, "order": {}})
    _say_count(count, "have a new order on its way", as_json)


@app.command()
def marry(
    serial: Annotated[str | None, Argument(help="By default, that of the meter it reads now.")] = None,
    to: To = "all",
    state: State = DEFAULT_STATE,
    as_json: Json = False,
    _file: IgnoredFleetFile = None,
) -> None:
    """Tie an endpoint to a meter's serial number, as after a swap."""
    count = socket_client.call(state, metering={"to": to, "marry": {"serial": serial}})
    _say_count(count, "are married", as_json)


@app.command()
@with_request_flags
def get(
    flags: RequestFlags,
    name: Annotated[str | None, Argument(help="Like outage_limit.", show_default=False)] = None,
) -> None:
    """Read one of the endpoints' settings, or all."""
    request("setting", flags, name=name)


@app.command("set")
@with_request_flags
def set_(
    flags: RequestFlags,
    name: Annotated[str, Argument(help="Like outage_limit. `config get` lists them.")],
    value: Annotated[str, Argument(help="A number, or a duration like 30s.")],
) -> None:
    """Change one of the endpoints' settings."""
    request("setting", flags, name=name, value=value)


# Data orders that are kept under a name


@app.command("import")
def import_(
    name: Name,
    file: Annotated[Path, Argument(metavar="FILE", help="A data order, in YAML.")],
    dry_run: DryRun = False,
    state: State = DEFAULT_STATE,
    as_json: Json = False,
    _file: IgnoredFleetFile = None,
) -> None:
    """Keep a data order as a named configuration. No endpoint gets it until it is assigned."""
    from emcm.controller.metering.order_form import load_order

    is_plain_text = name == name.strip() and name.isprintable()
    if not (is_plain_text and 0 < len(name) <= _LONGEST_NAME):
        raise InputError(f"{quoted(name)} can't be a name", f"use 1 to {_LONGEST_NAME} printable characters")
    order = load_order(file)
    order.name = name
    call = {"order": order.SerializeToString(), "dry_run": dry_run}
    answer: ConfigImported = socket_client.call(state, operate={"config": call})
    change = "replaced" if answer["replaced"] else "added"
    say_change(answer, f"Configuration {name}: {change}.", as_json)


@app.command()
def export(
    name: Name,
    output: Output = None,
    state: State = DEFAULT_STATE,
    as_json: Json = False,
    _file: IgnoredFleetFile = None,
) -> None:
    """Write a named configuration as YAML."""
    from ruamel.yaml import YAML

    from emcm.controller.inventory.configs import find_config
    from emcm.controller.metering.order_form import to_keys

    order = query(state, lambda store: find_config(store, name))
    keys = to_keys(order)
    text = io.StringIO()
    YAML().dump(keys, text)
    write_export(text.getvalue(), keys, output, as_json)


@app.command("list")
def list_(state: State = DEFAULT_STATE, as_json: Json = False, _file: IgnoredFleetFile = None) -> None:
    """List the named configurations, and how many endpoints are assigned each name."""
    from emcm.controller.inventory.configs import list_configs

    say_rows(query(state, list_configs), ("name", "endpoints"), "There are no named configurations.", as_json)


@app.command()
def assign(
    name: Name,
    to: To = "all",
    state: State = DEFAULT_STATE,
    as_json: Json = False,
    _file: IgnoredFleetFile = None,
) -> None:
    """Send endpoints a named configuration. One that is off the air gets it with its next boot."""
    answer: ConfigAssigned = socket_client.call(state, operate={"assign": {"name": name, "to": to}})
    ids = ", ".join(map(str, answer["order_ids"])) or "none yet"
    say_change(answer, f"Endpoints assigned {name}: {answer['endpoints']:,}. Order ids: {ids}.", as_json)


@app.command()
def remove(
    name: Name, state: State = DEFAULT_STATE, as_json: Json = False, _file: IgnoredFleetFile = None
) -> None:
    """Forget a named configuration. Endpoints that have it keep it."""
    answer = socket_client.call(state, operate={"remove_config": name})
    say_change(answer, f"Removed the configuration {name}.", as_json)


def _order_row(entry: "OrderInForce") -> tuple[str, ...]:
    """Return an endpoint's row of `config show`: its id, its meter's serial and type, and its order."""
    if not entry["authorised"]:
        return entry["endpoint"], "", "", "not authorised"
    parts = []
    for key, value in entry["order"].items():
        text = " ".join(value) if isinstance(value, list) else value
        parts.append(f"{key} {text}")
    return entry["endpoint"], entry["meter_serial"], entry["meter_type"], ", ".join(parts)


def _say_count(count: "EndpointCount", what: str, as_json: bool) -> None:
    say_change(count, f"{count['endpoints']:,} endpoints {what}.", as_json)
