"""Every command of fleetctl, by the words that call it."""

from typer.main import get_command

from emcm.cli.main import app


def leaves(command, path=()):
    if not hasattr(command, "commands"):
        return {" ".join(path): command}
    return {k: v for name, each in command.commands.items() for k, v in leaves(each, (*path, name)).items()}


COMMANDS = leaves(get_command(app))
