"""The change that an ordinary program makes.

Its edit is what its writes leave behind. A meter that fails one of its first compatibility reads is left
alone, as with a target's `only`. The program goes out as it is, behind some more compatibility reads: of the
kind of meter that it was rehearsed on, and of the bytes that it overwrites.
"""

from collections.abc import Mapping
from dataclasses import replace
from functools import cached_property
from typing import Any, Self

from emcm.client.snapshot import PRIVATE_TABLES
from emcm.kernel.errors import InputError
from emcm.program.named_fields import NamedFields
from emcm.program.plan import plan_request
from emcm.program.source import ProgramSource
from emcm.program.steps import ReadStep, SetBitsStep, Step, WriteStep, changing_steps, describe_check
from emcm.protocols.c1219 import config as ids
from emcm.protocols.c1219.dependencies import Byte
from emcm.protocols.c1219.ids import table_name
from emcm.protocols.c1219.layout_file import standard_catalog
from emcm.protocols.pb import program_pb2 as pb
from emcm.rollout.change import WHOLE_TABLE, Proposal, TableReads, Verdict, with_layout_tables
from emcm.rollout.configuration import (
    CONFIGURATION_TABLES,
    KIND_OF_METER,
    Configuration,
)
from emcm.rollout.derive import requires
from emcm.rollout.edit import whole_bytes
from emcm.rollout.table_steps import (
    UNCHECKED_TABLES,
    bytes_used_by,
    checks_and_writes,
    edit_of,
    extent_of,
    length_of,
    lengths_needed,
    name_step,
)

# These are never read: they may hold a secret, or differ at every read.
_UNREAD_TABLES = PRIVATE_TABLES | {ids.CLOCK}


class ProgramChange:
    """Sends one program to each kind of meter that it would change. It is a `Change`."""

    def __init__(self, source: ProgramSource) -> None:
        """Take a program that has been loaded and checked. Raises InputError if it changes nothing."""
        self.source = source
        self._plan = plan_request(source.payload)
        if self._plan.first_write is None:
            cause = "this program changes nothing, so there is nothing to roll out"
            raise InputError(
                cause, "send it with `fleetctl run` or `fleetctl campaign start`", file=source.name
            )
        names = source.names
        self.catalog = standard_catalog() if names is None else names.profile_layouts.to_layouts().catalog

    def to_plain(self) -> dict[str, Any]:
        """Return it as a value for JSON, from which `from_plain` builds it again with no file."""
        source = self.source
        return {
            "name": source.name,
            "payload": source.payload.hex(),
            "lines": source.lines,
            "names": source.names_json,
        }

    @classmethod
    def from_plain(cls, plain: Mapping[str, Any]) -> Self:
        source = ProgramSource.of(plain["name"], bytes.fromhex(plain["payload"]), plain["lines"])
        names = NamedFields.from_json(plain["names"]) if plain["names"] else None
        return cls(replace(source, names=names))

    @cached_property
    def reads(self) -> TableReads:
        """The tables that it checks or writes. One with no layout is read only as far as the program goes."""
        steps = self._plan.steps
        tables = {step.table for step in checks_and_writes(steps)} - _UNREAD_TABLES
        reads = dict.fromkeys(with_layout_tables(tables, self.catalog), WHOLE_TABLE)
        lengths = lengths_needed(steps)
        return reads | {table: lengths[table] for table in tables - self.catalog.tables.keys()}

    def bytes_used(self, configuration: Configuration) -> set[Byte]:
        # A named field's place may rest on any byte of a manufacturer's dimension table.
        dimensions = self.reads.keys() - lengths_needed(self._plan.steps).keys() - CONFIGURATION_TABLES
        return bytes_used_by(self._plan.steps, configuration) | configuration.places_of(dimensions)

    def propose(self, configuration: Configuration) -> Proposal:
        if reason := self._why_left_alone(configuration):
            return Proposal(Verdict.LEFT_ALONE, reason)
        names = self.source.names
        if names is not None and (mismatch := names.find_mismatch(configuration.layouts(self.catalog))):
            raise names.refusal(*mismatch, "this meter")
        for index, step in enumerate(self._plan.steps):
            self._check_room(index, step, configuration)
        edit = edit_of(self._plan.steps, configuration)
        if edit.wanted and not edit.missing_from(configuration):
            return Proposal(Verdict.UP_TO_DATE, self._what_is_not_run(), edit)
        request = pb.C1219Req.FromString(self.source.payload)
        own_operations = list(request.operations)
        guards = requires(configuration, edit.masks | whole_bytes(KIND_OF_METER))
        request.ClearField("operations")
        request.operations.extend([*guards, *own_operations])
        return Proposal(Verdict.TO_CHANGE, edit=edit, request=request)

    def _what_is_not_run(self) -> str:
        """Name the steps that an up to date meter is spared, though no read shows whether it has had them."""
        unseen = [
            name_step(step)
            for _, step in changing_steps(self._plan.steps)
            if not isinstance(step, WriteStep | SetBitsStep) or step.table in UNCHECKED_TABLES
        ]
        return f"its tables hold the change, so this is not run: {', '.join(unseen)}" if unseen else ""

    def _why_left_alone(self, configuration: Configuration) -> str | None:
        """Say which compatibility read would stop the program before it writes, if any."""
        for step in self._plan.steps[: self._plan.first_write]:
            if not isinstance(step, ReadStep) or not step.compatibility:
                continue
            if step.table not in configuration.tables:
                continue  # its rehearsal will fail there
            assert step.validation is not None
            extent = extent_of(step, configuration)
            data = configuration.tables[step.table][extent.start : extent.stop]
            if not step.validation.passes(data, configuration.formats.order):
                return f"it does not meet `{step}`, which expects {describe_check(step)}"
        return None

    def _check_room(self, index: int, step: Step, configuration: Configuration) -> None:
        """Raise InputError if a step writes where such a meter has no bytes, or none that can be read."""
        if not isinstance(step, WriteStep | SetBitsStep) or step.table in UNCHECKED_TABLES:
            return
        data = configuration.tables.get(step.table)
        if data is None:
            cause = configuration.why_missing(step.table)
        elif (step.offset or 0) + length_of(step) > len(data):
            cause = f"this meter's {table_name(step.table)} has only {len(data):,} bytes"
        else:
            return
        raise InputError(f"{step}: {cause}", file=self.source.name, line=self.source.line(index))
