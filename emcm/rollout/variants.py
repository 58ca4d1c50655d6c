"""Variants: the kinds of meter in a fleet. Meters are one variant if nothing that matters tells them apart.

Their own values matter only where a change checks or writes them. So a variant holds every byte that its
program overwrites, and that is what lets a rollback give each meter its own bytes back.
"""

import json
from collections.abc import Collection
from dataclasses import dataclass, field
from typing import Any, NotRequired, Self, TypedDict

from emcm.protocols.c1219 import config as ids
from emcm.protocols.c1219.dependencies import Byte
from emcm.rollout.change import Change, Verdict
from emcm.rollout.configuration import CONFIGURATION_TABLES, Configuration, is_in_serial
from emcm.rollout.edit import Edit


class FieldChange(TypedDict):
    """A field that a rollout changes. Bytes that belong to no field have their table as the path."""

    path: str
    offset: NotRequired[int]
    before: Any
    after: Any


class FieldDifference(TypedDict):
    """A field in which an audit found something else. A side that lacks the field or table has no key."""

    path: str
    offset: NotRequired[int]
    expected: NotRequired[Any]
    found: NotRequired[Any]


@dataclass(eq=False)
class Variant:
    """One kind of meter, and what an audit found of it or a plan says of it."""

    number: int  # from 1, with the commonest first
    configuration: Configuration
    verdict: Verdict | None = None  # None in an audit with no target
    reason: str = ""
    edit: Edit = field(default_factory=Edit)
    # The encoded request, and how long one attempt at it took in the rehearsal.
    program: bytes = b""
    run_us: int = 0
    changes: list[FieldChange] = field(default_factory=list)
    differences: list[FieldDifference] = field(default_factory=list)
    compared_with: int | None = None  # the variant that an audit with no reference has compared it with
    # The changes or the differences, as lines for people.
    summary: list[str] = field(default_factory=list)
    effects: list[str] = field(default_factory=list)
    # What no rollback undoes: the steps outside the edit, such as procedures, and the effects that lose data.
    unchecked_steps: list[str] = field(default_factory=list)
    losses: list[str] = field(default_factory=list)

    def findings_json(self) -> str:
        """Return all but its number, configuration and program, as they are stored."""
        return json.dumps(
            {
                "verdict": self.verdict,
                "reason": self.reason,
                "edit": self.edit.to_plain(),
                "run_us": self.run_us,
                "changes": self.changes,
                "differences": self.differences,
                "compared_with": self.compared_with,
                "summary": self.summary,
                "effects": self.effects,
                "unchecked_steps": self.unchecked_steps,
                "losses": self.losses,
            }
        )

    @classmethod
    def from_stored(
        cls, number: int, configuration: Configuration, findings_json: str, program: bytes
    ) -> Self:
        found = json.loads(findings_json)
        return cls(
            number,
            configuration,
            verdict=None if found["verdict"] is None else Verdict(found["verdict"]),
            reason=found["reason"],
            edit=Edit.from_plain(found["edit"]),
            program=program,
            run_us=found["run_us"],
            changes=found["changes"],
            differences=found["differences"],
            compared_with=found["compared_with"],
            summary=found["summary"],
            effects=found["effects"],
            unchecked_steps=found["unchecked_steps"],
            losses=found["losses"],
        )


class VariantSorter:
    """Gives each meter the configuration of its variant, in which all that does not matter is zero.

    An audit `compares_everything` that it has read. For a plan, a table that is not one of the standard's
    configuration tables matters only where the change uses it.
    """

    def __init__(self, *, compares_everything: bool) -> None:
        self._compares_everything = compares_everything
        self._used: dict[tuple[Change | None, Configuration], set[Byte]] = {}
        # For meters whose serial number does not matter.
        self._variants: dict[tuple[Change | None, Configuration], Configuration] = {}

    def variant_of(self, configuration: Configuration, serial: bytes, change: Change | None) -> Configuration:
        known = self._variants.get((change, configuration))
        if known is not None:
            return known
        common = configuration.without_own_values()
        if (change, common) not in self._used:
            self._used[change, common] = _bytes_that_matter(common, change)
        used = self._used[change, common]
        variant = self._keep_only(configuration.with_serial(serial), common, used)
        if not any(map(is_in_serial, used)):
            self._variants[change, configuration] = variant
        return variant

    def _keep_only(
        self, whole: Configuration, common: Configuration, used: Collection[Byte]
    ) -> Configuration:
        if not self._compares_everything:
            others = common.tables.keys() - CONFIGURATION_TABLES
            common = common.with_tables({table: bytes(len(common.tables[table])) for table in others})
        return common.with_bytes({(table, offset): whole.tables[table][offset] for table, offset in used})


def _bytes_that_matter(common: Configuration, change: Change | None) -> set[Byte]:
    """Return the bytes that a change uses. In a meter that takes no offsets, it uses their whole tables."""
    if change is None:
        return set()
    used = {place for place in change.bytes_used(common) if common.byte(place) is not None}
    if not common.takes_offsets:
        used |= common.places_of({table for table, _ in used} - {ids.MANUFACTURER_ID})
    return used
