"""The operator's commands."""

import typer

from emcm.cli import configs, groups, inventory, metering_config, notifications, views


def register(app: typer.Typer) -> None:
    app.add_typer(inventory.app, name="inventory")
    app.add_typer(groups.app, name="group")
    configs.register(metering_config.app)
    for command in (notifications.events, notifications.alarms, views.top, views.report):
        app.command()(command)
