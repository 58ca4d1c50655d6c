"""Deriving the program that makes an edit in one kind of meter.

The program has five parts, in this order:

1. It *requires* the model, the firmware, and every byte that the edit's layout rests on.
2. The vendor's `before` steps.
3. It writes the fields that differ. Those of one run of bytes go in one write, so that a cut can't tear them.
4. The vendor's `after` steps.
5. It *verifies* all that the edit wants.

Nothing that it requires is changed by its writes, so it can run twice. There are two exceptions, in which a
second run stops at part 1. A rollout also requires the bytes that it overwrites, as the audit found them. And
a meter that takes no offsets has its tables written whole, which is sound only if they are just as expected.
"""

from collections.abc import Collection, Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from typing import NamedTuple

from emcm.formats.values import printable
from emcm.program.history import SERIAL_START
from emcm.program.source import yaml_steps as verbs
from emcm.program.source.yaml_form import FORMAT
from emcm.program.source.yaml_phrasing import phrase_steps
from emcm.protocols.c1219 import config as ids
from emcm.protocols.c1219.config import LayoutError
from emcm.protocols.c1219.declarations import LayoutCatalog
from emcm.protocols.c1219.dependencies import Byte, runs_of
from emcm.protocols.c1219.display import rows
from emcm.protocols.c1219.paths import root
from emcm.protocols.pb import program_pb2 as pb
from emcm.rollout.configuration import KIND_OF_METER, Configuration, places_in
from emcm.rollout.edit import WHOLE_BYTE, Bits, Edit, bits_of, held_bits, whole_bytes
from emcm.rollout.vendor_steps import CompiledSteps

RETRIES = 3


class Section(NamedTuple):
    """Some operations of a derived program, and the comment that explains them."""

    comment: str
    operations: Sequence[pb.Operation]


@dataclass(frozen=True)
class Derivation:
    """All that a program is derived from."""

    edit: Edit
    configuration: Configuration
    catalog: LayoutCatalog
    # Bits that have to be as `configuration` has them, beside those of `KIND_OF_METER`.
    required: Mapping[Byte, int] = field(default_factory=dict)
    before: CompiledSteps = field(default_factory=CompiledSteps)
    after: CompiledSteps = field(default_factory=CompiledSteps)
    # A table by which the target chooses its meters goes last, so that a half programmed one is still chosen.
    last_tables: Collection[int] = ()
    # Whether to require the bytes that it overwrites, too. It then stops on a meter that has changed.
    requires_old_bytes: bool = False
    # Bytes of the edit that the vendor's steps write too. A rollback writes them once more, after those.
    written_last: Collection[Byte] = ()

    def request(self) -> pb.C1219Req:
        operations = [operation for section in self.sections() for operation in section.operations]
        return pb.C1219Req(numRetries=RETRIES, operations=operations)

    def to_yaml(self, heading: Sequence[str]) -> str:
        """Write the program with its comments, under the lines of `heading`."""
        lines = [*map(_comment, heading), f"format: {FORMAT}", f"retries: {RETRIES}", "", "steps:"]
        for section in self.sections():
            lines += [f"  {_comment(section.comment)}", *phrase_steps(section.operations), ""]
        return "\n".join(lines)

    def sections(self) -> list[Section]:
        """Return the parts of the program that have any operations."""
        configuration = self.configuration
        changed = self.edit.applied_to(configuration)
        writes = list(self._places_to_write())
        sections = [
            Section(
                "Touch only this model, firmware and layout.", requires(configuration, self._kept(writes))
            ),
            Section("Before the writes.", self.before.operations),
            *(self._write_section(changed, *write) for write in writes),
            Section("After the writes.", self.after.operations),
            *(self._write_section(changed, *write) for write in self._places_to_write_again()),
            Section("Read it back.", _checks(verbs.Verify, changed, self.edit.wanted)),
        ]
        return [section for section in sections if section.operations]

    def _kept(self, writes: Sequence[tuple[int, int, int]]) -> dict[Byte, int]:
        """Return the bits to require: all that the program relies on, and does not itself set."""
        resting = KIND_OF_METER | self.before.rests_on | self.after.rests_on
        masks = {**self.required, **whole_bytes(resting)}
        for place, bits in self.edit.wanted.items():
            masks[place] = masks.get(place, 0) | bits.mask
        for table, start, end in writes:
            for place in places_in(table, range(start, end)):
                masks[place] = WHOLE_BYTE
                if self.configuration.takes_offsets and not self.requires_old_bytes:
                    masks[place] &= ~self.edit.wanted[place].mask
        return masks

    def _places_to_write(self) -> Iterator[tuple[int, int, int]]:
        """Yield the table, the start and the end of each write."""
        configuration = self.configuration
        differing = self.edit.missing_from(configuration)
        tables = sorted(
            {table for table, _ in differing}, key=lambda table: (table in self.last_tables, table)
        )
        for table in tables:
            if not configuration.takes_offsets:
                yield table, 0, len(configuration.tables[table])
                continue
            to_write = self._whole_fields(table, {offset for each, offset in differing if each == table})
            for run in self.edit.runs():
                offsets = [offset for each, offset in run if each == table and offset in to_write]
                if offsets:
                    yield table, offsets[0], offsets[-1] + 1

    def _places_to_write_again(self) -> Iterator[tuple[int, int, int]]:
        places = self.written_last
        if not self.configuration.takes_offsets:
            places = self.configuration.places_of({table for table, _ in places})
        return runs_of(places)

    def _whole_fields(self, table: int, offsets: set[int]) -> set[int]:
        """Widen some offsets of a table to the whole fields that they lie in."""
        widened = set(offsets)
        for start, end, _path in self._fields_of(table):
            if not offsets.isdisjoint(range(start, end)):
                widened.update(range(start, end))
        return widened

    def _fields_of(self, table: int) -> list[tuple[int, int, str]]:
        """Return the start, the end and the path of each field of a table. With no layout it has none."""
        data = self.configuration.tables[table]
        with suppress(LayoutError):
            whole = root(self.configuration.layouts(self.catalog), table, data)
            return [(place.offset, place.offset + place.size, place.path) for place, _ in rows(whole, data)]
        return []

    def _write_section(self, changed: Configuration, table: int, start: int, end: int) -> Section:
        paths = [path for at, _, path in self._fields_of(table) if start <= at < end]
        comment = "Write the bytes that differ."
        if paths:
            comment = f"Write {paths[0]}." if len(paths) == 1 else f"Write from {paths[0]} to {paths[-1]}."
        offset = start if changed.takes_offsets else None
        data = changed.tables[table][start:end]
        write = verbs.Write.model_construct(write=table, offset=offset, length=len(data), hex=data)
        return Section(comment, [write.operation()])


def requires(configuration: Configuration, masks: Mapping[Byte, int]) -> list[pb.Operation]:
    """Return the compatibility reads that stop a program unless these bits are as in `configuration`."""
    return _checks(verbs.Require, configuration, held_bits(configuration, masks))


def require_serial(configuration: Configuration, serial: bytes) -> list[pb.Operation]:
    """Return the compatibility read that stops a program on any meter but this very one."""
    return _checks(
        verbs.Require, configuration.with_serial(serial), bits_of(ids.MANUFACTURER_ID, SERIAL_START, serial)
    )


def _checks(
    verb: type[verbs.Require | verbs.Verify], configuration: Configuration, wanted: Mapping[Byte, Bits]
) -> list[pb.Operation]:
    """Return the reads that check some bits, all of which `configuration` has."""
    checks = []
    if configuration.takes_offsets:
        whole = {place for place, bits in wanted.items() if bits.mask == WHOLE_BYTE}
        for table, start, end in runs_of(whole):
            data = configuration.tables[table][start:end]
            checks.append(verb.model_construct(table=table, offset=start, hex=data))
        for table, offset in sorted(wanted.keys() - whole):
            mask, value = wanted[table, offset]
            checks.append(verb.model_construct(table=table, offset=offset, mask=mask, value=value))
    else:
        # Its tables can be read only from their start.
        ends = {table: end for table, _start, end in runs_of(wanted)}
        for table, end in ends.items():
            checks.append(verb.model_construct(table=table, hex=configuration.tables[table][:end]))
    # The model goes first, so that it is the cause that another kind of meter reports.
    checks.sort(key=lambda check: check.table != ids.MANUFACTURER_ID)
    return [check.operation() for check in checks]


def _comment(text: str) -> str:
    return "# " + printable(text).replace("\n", " ")
