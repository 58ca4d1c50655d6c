"""A command starts quickly only while it leaves unloaded what it does not need."""

import subprocess
import sys
from importlib.util import find_spec

import pytest

from emcm import __version__

PROBE = """
import atexit, sys
from pathlib import Path
atexit.register(lambda: Path("modules").write_text(" ".join(sys.modules)))
from emcm.cli.quick import main
main()
"""
# What a fleet has only if its file or the command line asks for it.
OPTIONAL_FEATURES = (
    "emcm.controller.metering.order_form",
    "emcm.controller.metering.service",
    "emcm.endpoint.metering",
    "emcm.fleet.export_form",
    "emcm.fleet.faults.injector",
    "emcm.fleet.g3",
    "emcm.mdms.settings",
    "emcm.media.plc",
    "emcm.protocols.c1222",
    "emcm.protocols.dlms",
    "emcm.protocols.usi",
    "emcm.rollout",
    "emcm.runtime.backhaul",
    "emcm.runtime.commands",
    "emcm.scenario",
    "emcm.workbench",
)
HEAVY_LIBRARIES = (
    "aiohttp",
    "Cryptodome",
    "lxml",
    "nats",
    "prometheus_client",
    "rich",
    "serial",
    "structlog",
    "textual",
)
OTHER_COMMANDS = ("emcm.cli.campaign", "emcm.cli.live", "emcm.cli.meter", "emcm.cli.rollout")


@pytest.fixture
def modules_of(tmp_path):
    """Run a command in a new interpreter, and return the names of the modules that it has loaded."""

    def run(*words):
        subprocess.run([sys.executable, "-c", PROBE, *words], cwd=tmp_path, check=True)
        return set((tmp_path / "modules").read_text().split())

    return run


def test_the_version_needs_no_library(modules_of, capfd):
    loaded = modules_of("--version")
    assert capfd.readouterr().out == f"fleetctl {__version__}\n"
    assert {name for name in loaded if name.startswith("emcm")} == {"emcm", "emcm.cli", "emcm.cli.quick"}
    assert not loaded & {"asyncio", "pydantic", "typer"}


def test_the_help_loads_no_fleet(modules_of):
    loaded = modules_of("--help")
    assert loaded >= set(OTHER_COMMANDS)
    assert not loaded & {"emcm.fleet.fleet", "google.protobuf", "ruamel.yaml", *HEAVY_LIBRARIES}


def test_a_first_run_loads_no_feature_that_it_does_not_use(modules_of, fleetctl):
    fleetctl("init")
    loaded = modules_of("run", "program.yaml")
    assert "emcm.program.executor" in loaded
    assert not loaded & {*OPTIONAL_FEATURES, *HEAVY_LIBRARIES, *OTHER_COMMANDS}


@pytest.mark.parametrize("names", [OPTIONAL_FEATURES, HEAVY_LIBRARIES])
def test_the_modules_that_are_named_here_exist(names):
    assert [name for name in names if find_spec(name) is None] == []
