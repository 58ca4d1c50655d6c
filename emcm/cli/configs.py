"""The commands of `fleetctl config` that keep data orders under names."""

import io
from pathlib import Path
from typing import Annotated

import typer
from typer import Argument

from emcm.cli.options import DEFAULT_STATE, DryRun, IgnoredFleetFile, Json, Output, State, To
from emcm.cli.shared import say_change, say_rows, write_export
from emcm.formats.values import quoted
from emcm.kernel.errors import InputError
from emcm.runtime import socket_client
from emcm.runtime.state_queries import query

Name = Annotated[str, Argument(metavar="NAME", help="The configuration.", show_default=False)]
_LONGEST_NAME = 60


def register(app: typer.Typer) -> None:
    for command in (import_, export, list_, assign, remove):
        app.command(command.__name__.rstrip("_"))(command)


def import_(
    name: Name,
    file: Annotated[Path, Argument(metavar="FILE", help="A data order, in YAML.")],
    dry_run: DryRun = False,
    state: State = DEFAULT_STATE,
    as_json: Json = False,
    _file: IgnoredFleetFile = None,
) -> None:
    """Keep a data order under a name. No endpoint gets it until it is assigned."""
    from emcm.controller.metering.order_form import load_order

    if not (0 < len(name) <= _LONGEST_NAME and name == name.strip() and name.isprintable()):
        raise InputError(f"{quoted(name)} can't be a name", f"use 1 to {_LONGEST_NAME} printable characters")
    order = load_order(file)
    order.name = name
    answer = socket_client.call(
        state, operate={"config": {"order": order.SerializeToString(), "dry_run": dry_run}}
    )
    say_change(answer, f"Configuration {name}: {'replaced' if answer['replaced'] else 'added'}.", as_json)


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

    keys, text = to_keys(query(state, lambda store: find_config(store, name))), io.StringIO()
    YAML().dump(keys, text)
    write_export(text.getvalue(), keys, output, as_json)


def list_(state: State = DEFAULT_STATE, as_json: Json = False, _file: IgnoredFleetFile = None) -> None:
    """List the named configurations, and how many endpoints are assigned each name."""
    from emcm.controller.inventory.configs import list_configs

    say_rows(query(state, list_configs), ("name", "endpoints"), "There are no named configurations.", as_json)


def assign(
    name: Name,
    to: To = "all",
    state: State = DEFAULT_STATE,
    as_json: Json = False,
    _file: IgnoredFleetFile = None,
) -> None:
    """Send endpoints a named configuration. One that is off the air gets it with its next boot."""
    answer = socket_client.call(state, operate={"assign": {"name": name, "to": to}})
    ids = ", ".join(map(str, answer["order_ids"])) or "none yet"
    say_change(answer, f"Endpoints assigned {name}: {answer['endpoints']:,}. Order ids: {ids}.", as_json)


def remove(
    name: Name, state: State = DEFAULT_STATE, as_json: Json = False, _file: IgnoredFleetFile = None
) -> None:
    """Forget a named configuration. Endpoints that have it keep it."""
    say_change(
        socket_client.call(state, operate={"remove_config": name}),
        f"Removed the configuration {name}.",
        as_json,
    )
