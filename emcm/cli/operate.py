"""The operator's commands."""

import typer

from emcm.cli import configs, groups, inventory, notifications, views
from emcm.cli.options import group


def register(app: typer.Typer) -> None:
    app.add_typer(inventory.app, name="inventory")
    app.add_typer(groups.app, name="group")
    configs.register(_group_named(app, "config"))
    for command in (notifications.events, notifications.alarms, views.top, views.report):
        app.command()(command)


def _group_named(app: typer.Typer, name: str) -> typer.Typer:
    for each in app.registered_groups:
        if each.name == name and each.typer_instance is not None:
            return each.typer_instance
    app.add_typer(found := group("Endpoints' configurations."), name=name)
    return found
