"""A request for an audit, a plan, a rollout or a rollback.

It is made where the user's files are, and holds all that they said. So the fleet can store it, and go on with
it after a restart, whatever has become of the files.
"""

import json
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from datetime import tzinfo
from enum import StrEnum
from functools import cached_property
from pathlib import Path
from typing import Any, Self

from emcm.formats.files import read_text
from emcm.formats.yaml_tree import parse_yaml
from emcm.kernel.clock import MINUTE
from emcm.kernel.errors import InputError
from emcm.models.profile import Profile
from emcm.program import source as sources
from emcm.program.source.files import MAX_FILE_BYTES
from emcm.protocols.c1219.declarations import LayoutCatalog
from emcm.protocols.c1219.layout_file import standard_catalog
from emcm.rollout.configuration import Configuration
from emcm.rollout.program_change import ProgramChange
from emcm.rollout.target import catalog_of, load_target, target_from_plain
from emcm.rollout.target_change import TargetChange

FORMAT = 1
# Six times the radio's longest pause between two tries.
READ_TIMEOUT_US = 30 * MINUTE

FileChange = TargetChange | ProgramChange


class Kind(StrEnum):
    """What is asked for. The values are stored and shown."""

    AUDIT = "audit"
    PLAN = "plan"
    APPLY = "apply"
    ROLLBACK = "rollback"

    @property
    def writes(self) -> bool:
        return self in (Kind.APPLY, Kind.ROLLBACK)


@dataclass(frozen=True)
class RolloutPolicy:
    """The user's choices for how it goes out. The first four are as in a campaign."""

    waves: Sequence[float] = ()
    halt_on: float | None = None
    wave_timeout_us: int | None = None
    gate: bool = False
    start_us: int | None = None
    expiry_us: int | None = None
    # Whether to change the other meters, though some are blocked.
    skip_blocked: bool = False
    # Silent meters are given up as unread once no meter has answered for this long.
    read_timeout_us: int = READ_TIMEOUT_US

    def check(self, now_us: int) -> None:
        """Raise InputError if nothing could ever be written under it."""
        if self.expiry_us is not None and self.expiry_us <= max(now_us, self.start_us or 0):
            raise InputError("the expiry comes before anything can be written", "give a later one")
        if 0 in (self.wave_timeout_us, self.read_timeout_us):
            raise InputError("a timeout of 0 lets no meter answer", "give a longer one, like 15m")


@dataclass(frozen=True)
class GoldenMeter:
    """The profile that an audit compares every meter with."""

    configuration: Configuration
    catalog: LayoutCatalog

    @classmethod
    def of(cls, profile: Profile) -> Self:
        return cls(Configuration.of_profile(profile), profile.layouts.catalog)


@dataclass(frozen=True)
class Request:
    """What the user has asked for."""

    kind: Kind
    # What it is shown as: the name of the target's, the program's or the golden profile's file.
    name: str = ""
    to: str = "all"
    change: FileChange | None = None
    policy: RolloutPolicy = field(default_factory=RolloutPolicy)
    # For an audit: the tables to read in place of the usual ones, and what to compare with.
    tables: Sequence[int] = ()
    golden: GoldenMeter | None = None
    group_prefix: str | None = None  # with one, each variant is saved as a group
    # For a rollback: the number of the rollout that it undoes.
    undoes: int | None = None

    @cached_property
    def catalog(self) -> LayoutCatalog:
        """The layouts that name the fields."""
        source = self.change or self.golden
        return standard_catalog() if source is None else source.catalog

    def to_json(self) -> str:
        policy = self.policy
        golden = None
        if self.golden is not None:
            golden = {"tables": self.golden.configuration.to_json(), "layouts": self.golden.catalog.files}
        return json.dumps(
            {
                "format": FORMAT,
                "kind": self.kind,
                "name": self.name,
                "to": self.to,
                "change": _change_to_plain(self.change),
                "tables": self.tables,
                "golden": golden,
                "group_prefix": self.group_prefix,
                "undoes": self.undoes,
                "waves": policy.waves,
                "halt_on": policy.halt_on,
                "wave_timeout_us": policy.wave_timeout_us,
                "gate": policy.gate,
                "start_us": policy.start_us,
                "expiry_us": policy.expiry_us,
                "skip_blocked": policy.skip_blocked,
                "read_timeout_us": policy.read_timeout_us,
            }
        )

    @classmethod
    def from_json(cls, text: str) -> Self:
        given = json.loads(text)
        if given["format"] > FORMAT:
            raise InputError("this request comes from a newer emcm", "upgrade emcm, and restart the fleet")
        policy = RolloutPolicy(
            waves=given["waves"],
            halt_on=given["halt_on"],
            wave_timeout_us=given["wave_timeout_us"],
            gate=given["gate"],
            start_us=given["start_us"],
            expiry_us=given["expiry_us"],
            skip_blocked=given["skip_blocked"],
            read_timeout_us=given["read_timeout_us"],
        )
        golden = None
        if given["golden"] is not None:
            configuration = Configuration.from_json(given["golden"]["tables"])
            golden = GoldenMeter(configuration, catalog_of(given["golden"]["layouts"]))
        return cls(
            kind=Kind(given["kind"]),
            name=given["name"],
            to=given["to"],
            change=_change_from_plain(given["change"]),
            policy=policy,
            tables=given["tables"],
            golden=golden,
            group_prefix=given["group_prefix"],
            undoes=given["undoes"],
        )


def load_change(path: Path, fleet_zone: Callable[[], tzinfo | None]) -> FileChange:
    """Read a target or an ordinary program. A YAML file is a program if it has `steps`.

    `fleet_zone` is asked only for a program, whose times may have no zone.
    """
    if path.suffix.lower() in (".yaml", ".yml", ".json"):
        data = parse_yaml(read_text(path, MAX_FILE_BYTES), str(path)).data
        if not isinstance(data, dict) or "steps" not in data:
            return TargetChange(load_target(path))
    return ProgramChange(sources.load(path, zone=fleet_zone()))


def _change_to_plain(change: FileChange | None) -> dict[str, Any] | None:
    if isinstance(change, TargetChange):
        return {"target": change.target.to_plain()}
    return None if change is None else {"program": change.to_plain()}


def _change_from_plain(plain: Mapping[str, Any] | None) -> FileChange | None:
    if plain is None:
        return None
    if "target" in plain:
        return TargetChange(target_from_plain(plain["target"]))
    return ProgramChange.from_plain(plain["program"])
