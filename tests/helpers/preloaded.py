"""The work that every fleetctl would repeat at its start, done once by the process that launcher.py forks.

Only that process imports this file.
"""

import gc
import importlib
import pkgutil
from pathlib import Path

import typer.main

import emcm
from emcm.cli.main import app
from emcm.formats.forms import Form
from emcm.mdms.mapping_file import load_codes
from emcm.models.profile_file import load_profile
from emcm.models.profile_layers import shipped_profiles
from tests.helpers import built_once

# These run a command, or import pytest or Textual. Each megabyte here makes every fork slower.
_LEFT_OUT = ("emcm.__main__", "emcm.testing", "emcm.views.top")


def _import_package(package):
    for module in pkgutil.iter_modules(package.__path__, f"{package.__name__}."):
        if module.name not in _LEFT_OUT:
            imported = importlib.import_module(module.name)
            if module.ispkg:
                _import_package(imported)


def _build_validators(form):
    form.model_rebuild()
    for subclass in form.__subclasses__():
        _build_validators(subclass)


def _build_converters(command):
    """Have Typer make each parameter's converter, which it would put off until the command runs."""
    for parameter in command.params:
        if hasattr(parameter, "get_runtime_param"):
            parameter.get_runtime_param()
    for inner in getattr(command, "commands", {}).values():
        _build_converters(inner)


_import_package(emcm)
_build_validators(Form)
built_once.keep_shipped_profiles()
for name in shipped_profiles():
    load_profile(name)
load_codes("default", Path())
built_once.keep_commands()
_build_converters(typer.main.get_command(app))
# A collection in a forked process would otherwise copy every page that it shares with this one.
gc.freeze()
