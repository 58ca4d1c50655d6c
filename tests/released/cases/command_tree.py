"""Print every command of the installed fleetctl as JSON, with what each of its parameters promises."""

import enum
import json
import runpy
import sys
import typing
from contextlib import suppress
from unittest.mock import patch

import typer


def find_root_command():
    """Start fleetctl as a user does, and catch its Typer application as it is called."""
    sys.argv = ["fleetctl"]
    with patch.object(typer.Typer, "__call__", autospec=True) as call, suppress(SystemExit):
        call.return_value = 0
        runpy.run_module("emcm", run_name="__main__")
    return typer.main.get_command(call.call_args.args[0])


def describe_commands(command, name):
    described = {name: describe_parameters(command)}
    if hasattr(command, "list_commands"):
        context = typer.Context(command)
        for word in command.list_commands(context):
            described |= describe_commands(command.get_command(context, word), f"{name} {word}")
    return described


def describe_parameters(command):
    """A flag is listed under each of its spellings, and an argument under its position."""
    hints = typing.get_type_hints(command.callback) if command.callback else {}
    described = {}
    position = 0
    for parameter in command.params:
        promises = describe_parameter(parameter, hints.get(parameter.name))
        if parameter.param_type_name == "argument":
            position += 1
            described[f"argument {position}"] = promises
        else:
            promises["switch"] = parameter.is_flag
            described |= dict.fromkeys(parameter.opts + parameter.secondary_opts, promises)
    return described


def describe_parameter(parameter, hint):
    promises = {"required": True} if parameter.required else {"default": parameter.default}
    if parameter.multiple or parameter.nargs == -1:
        promises["repeats"] = True
    if choices := list_choices(hint):
        promises["choices"] = choices
    for key in ("envvar", "min", "max"):
        if getattr(parameter, key, None) is not None:
            promises[key] = getattr(parameter, key)
    return promises


def list_choices(hint):
    if typing.get_origin(hint) is typing.Literal:
        return list(typing.get_args(hint))
    if isinstance(hint, enum.EnumType):
        return [member.value for member in hint]
    return [choice for part in typing.get_args(hint) for choice in list_choices(part)]


if __name__ == "__main__":
    print(json.dumps(describe_commands(find_root_command(), "fleetctl"), default=str))
