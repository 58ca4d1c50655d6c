"""The table of `fleetctl`'s commands. A command's module is imported only when that command is used."""

from collections.abc import Iterator, Mapping
from functools import cache
from pkgutil import resolve_name
from typing import Any

import typer
from typer.main import get_group

from emcm.cli.options import CommandGroup, group

# Under each heading of `fleetctl --help`: a command's name, and its function or group as `module:name`.
_SECTIONS = {
    "Rehearse a change on virtual meters, then roll it out": {
        "init": "run:init",
        "run": "run:run",
        "audit": "audit:audit",
        "rollout": "rollout:app",
    },
    "One program or one meter": {
        "program": "program:app",
        "meter": "meter:app",
    },
    "A live fleet": {
        "up": "live:up",
        "down": "live:down",
        "status": "live:status",
        "clock": "live:clock_app",
        "campaign": "campaign:app",
        "endpoint": "endpoint:app",
        "fault": "fault:fault",
        "top": "views:top",
        "report": "views:report",
        "inventory": "inventory:app",
        "group": "groups:app",
    },
    "Metering": {
        "simulate": "metering:simulate",
        "readings": "metering:readings_app",
        "events": "notifications:events",
        "alarms": "notifications:alarms",
        "config": "config:app",
        "mdms": "mdms:app",
    },
    "Requests to a live fleet that has metering on": {
        "ping": "metering_requests:ping",
        "read": "metering_requests:read_app",
        "write": "metering_requests:write",
        "relay": "metering_requests:relay_app",
        "demand-reset": "metering_requests:demand_reset",
        "season": "metering_requests:season",
        "price-signal": "metering_requests:price_signal",
        "flags": "metering_requests:flags_app",
        "firmware": "metering_requests:firmware_app",
    },
    "Power line": {
        "g3": "g3:app",
        "dlms": "dlms:app",
    },
    "Testing": {
        "scenario": "scenario:app",
        "selftest": "scenario:selftest",
        "soak": "soak:soak",
        "replay": "scenario:replay",
        "bench": "bench:bench",
    },
}
_DEFINITIONS = {name: place for section in _SECTIONS.values() for name, place in section.items()}


class TopLevelGroup(CommandGroup):
    """`fleetctl` itself, whose commands are those of the table."""

    def __init__(self, **settings: Any) -> None:
        settings["commands"] = _CommandsOnDemand()
        super().__init__(**settings)

    def sections(self) -> Mapping[str, Mapping[str, object]]:
        return _SECTIONS


class _CommandsOnDemand(Mapping[str, Any]):
    """The commands by name. Their names are known at once, and each is loaded when it is looked up."""

    def __getitem__(self, name: str) -> Any:
        return _load_command(name)

    def __iter__(self) -> Iterator[str]:
        return iter(_DEFINITIONS)

    def __len__(self) -> int:
        return len(_DEFINITIONS)


@cache
def _load_command(name: str) -> Any:
    """Import a command's module, and have Typer build the command. Raises KeyError if there is none."""
    definition = resolve_name(f"emcm.cli.{_DEFINITIONS[name]}")
    # Typer builds a command only as a member of a group.
    parent = group("")
    if isinstance(definition, typer.Typer):
        parent.add_typer(definition, name=name)
    else:
        parent.command(name)(definition)
    return get_group(parent).commands[name]
