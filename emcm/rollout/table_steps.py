"""Which bytes of a meter's tables the steps of a program read, check and write."""

from collections.abc import Iterator, Sequence

from emcm.client.snapshot import PRIVATE_TABLES
from emcm.program.steps import CallStep, PatchStep, ReadStep, SetBitsStep, Step, WriteStep
from emcm.protocols.c1219.dependencies import Byte
from emcm.protocols.c1219.ids import MANUFACTURER
from emcm.rollout.change import WHOLE_TABLE
from emcm.rollout.configuration import READING_TABLES, Configuration, places_in
from emcm.rollout.edit import Bits, Edit, bits_of

TableStep = ReadStep | WriteStep | SetBitsStep
# What is written to these is not read back, and can't be given back.
UNCHECKED_TABLES = PRIVATE_TABLES | READING_TABLES


def edit_of(steps: Sequence[Step], configuration: Configuration) -> Edit:
    """Return what some steps leave behind, in those bytes that a meter has and that can be read back."""
    wanted: dict[Byte, Bits] = {}
    stamped: set[Byte] = set()
    for index, step in enumerate(steps):
        if not isinstance(step, WriteStep | SetBitsStep) or step.table in UNCHECKED_TABLES:
            continue
        for place, bits in _bits_written_by(step).items():
            if configuration.byte(place) is not None:
                wanted[place] = bits.laid_over(wanted.get(place))
            stamped.discard(place)
        patch = steps[index - 1] if index else None
        if isinstance(patch, PatchStep) and isinstance(step, WriteStep):
            start = (step.offset or 0) + patch.offset
            stamped |= places_in(step.table, range(start, start + patch.length)) & wanted.keys()
    return Edit({place: bits for place, bits in wanted.items() if place not in stamped}, frozenset(stamped))


def places_of(step: TableStep, configuration: Configuration) -> set[Byte]:
    return places_in(step.table, extent_of(step, configuration))


def extent_of(step: TableStep, configuration: Configuration) -> range:
    """Return the offsets that a step reads or writes, as far as the meter has them."""
    start = step.offset or 0
    size = len(configuration.tables.get(step.table, b""))
    length = length_of(step)
    return range(start, min(size, start + length) if length else size)


def bytes_used_by(steps: Sequence[Step], configuration: Configuration) -> set[Byte]:
    """Return the bytes that some steps check or write. What a plain read finds makes no difference."""
    used: set[Byte] = set()
    for step in checks_and_writes(steps):
        used |= places_of(step, configuration)
    return used


def lengths_needed(steps: Sequence[Step]) -> dict[int, int]:
    """Return how far into each table some steps reach, or WHOLE_TABLE if one reads to its end."""
    ends: dict[int, list[int]] = {}
    for step in steps:
        if isinstance(step, TableStep):
            length = length_of(step)
            ends.setdefault(step.table, []).append((step.offset or 0) + length if length else WHOLE_TABLE)
    return {table: WHOLE_TABLE if WHOLE_TABLE in each else max(each) for table, each in ends.items()}


def checks_and_writes(steps: Sequence[Step]) -> Iterator[TableStep]:
    for step in steps:
        is_plain_read = isinstance(step, ReadStep) and step.validation is None
        if isinstance(step, TableStep) and not is_plain_read:
            yield step


def name_step(step: Step) -> str:
    """Describe a step for a report. The parameters of a manufacturer's procedure may be a password."""
    if isinstance(step, CallStep) and step.procedure & MANUFACTURER:
        return str(CallStep(step.procedure, b""))
    return str(step)


def length_of(step: TableStep) -> int:
    if isinstance(step, ReadStep):
        return step.length
    return len(step.data) if isinstance(step, WriteStep) else 1


def _bits_written_by(step: WriteStep | SetBitsStep) -> dict[Byte, Bits]:
    if isinstance(step, WriteStep):
        return bits_of(step.table, step.offset or 0, step.data)
    return bits_of(step.table, step.offset, bytes((step.value,)), bytes((step.mask,)))
