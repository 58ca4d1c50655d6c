"""The values of the fields that a program names, taken from the bytes in a meter's response.

A field is decoded by the layouts of the meter that answered, and only if it has the place there that the
program gave it. Everything else stays plain bytes.
"""

from collections.abc import Iterator
from typing import NamedTuple

from emcm.program.masking import holds_secret
from emcm.program.named_fields import NamedFields
from emcm.program.plan import Plan
from emcm.program.steps import ReadStep, SetBitsStep, WriteStep
from emcm.protocols.c1219.dependencies import Byte, bytes_deciding_field
from emcm.protocols.c1219.ids import PENDING
from emcm.protocols.c1219.layouts import Layouts
from emcm.protocols.c1219.paths import FieldLocation
from emcm.protocols.pb import program_pb2 as pb

_SECURITY_TABLES = range(40, 50)


class KnownField(NamedTuple):
    """A named field that is known to have this place in a meter."""

    place: FieldLocation
    # The reads that fetch it. A check of some bits has one for each byte that they touch.
    operations: tuple[int, ...]
    # Its bytes with the value that the program gives it, if that is typed as a value.
    data: bytes

    def bytes_in(self, plan: Plan, found: dict[int, bytes]) -> bytes | None:
        """Put its bytes together from the data of each read. Returns None if some are missing."""
        data = bytearray(self.place.size)
        for index in self.operations:
            step = plan.steps[index]
            assert isinstance(step, ReadStep)
            part = found.get(index, b"")
            if len(part) != step.length:
                return None
            at = (step.offset or 0) - self.place.offset
            data[at : at + len(part)] = part
        return bytes(data)


# The field that each read fetches, by the index of its operation.
KnownFields = dict[int, KnownField]


class DataRead(NamedTuple):
    """What one read, or the reads of one field, returned."""

    operation_index: int  # or that of the first of them
    step: ReadStep
    data: bytes | None  # None: it is secret
    place: FieldLocation | None  # None: it is plain bytes


def find_known_fields(names: NamedFields, plan: Plan, layouts: Layouts) -> KnownFields:
    """Return the fields that the program reads by name, and that lie where it expects in this meter."""
    known: KnownFields = {}
    for field, operations in names.reads:
        own_layouts = names.layouts_for(field, layouts)
        if field.number in _SECURITY_TABLES or not field.fits(own_layouts):
            continue
        place = field.locate(own_layouts)
        if not _writes_to(plan, operations[0], bytes_deciding_field(own_layouts, field.number, place)):
            known |= dict.fromkeys(operations, KnownField(place, operations, field.data))
    return known


def data_by_operation(response: pb.C1219Rsp) -> dict[int, bytes]:
    """Return the bytes that each read in a response found, by the index of its operation."""
    return {result.operationIndex: result.tableData for result in response.results if result.tableData}


def list_reads(plan: Plan, response: pb.C1219Rsp, fields: KnownFields) -> Iterator[DataRead]:
    """Yield what each read in a response found, in the program's order."""
    found = data_by_operation(response)
    for result in response.results:
        index = result.operationIndex
        step = plan.steps[index] if index < len(plan.steps) else None
        if not isinstance(step, ReadStep) or index not in found:
            continue
        field = fields.get(index)
        whole = None if field is None else field.bytes_in(plan, found)
        if step.table in _SECURITY_TABLES or holds_secret(result):
            yield DataRead(index, step, None, None)
        elif field is None or whole is None:
            yield DataRead(index, step, found[index], None)
        elif index == field.operations[0]:
            yield DataRead(index, step, whole, field.place)


def _writes_to(plan: Plan, before: int, places: set[Byte]) -> bool:
    """Whether an operation ahead of the index `before` writes to one of these bytes."""
    for step in plan.steps[:before]:
        if not isinstance(step, WriteStep | SetBitsStep):
            continue
        start = step.offset or 0
        end = start + (len(step.data) if isinstance(step, WriteStep) else 1)
        if any(table == step.table & ~PENDING and start <= offset < end for table, offset in places):
            return True
    return False
