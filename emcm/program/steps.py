"""The steps of a plan: one class for each kind of operation, and one for a malformed operation.

`rules.py` makes them and the executor runs them. `str(step)` is how listings and logs name a step.
A table or procedure is given by its id, which includes the manufacturer bit.
"""

from dataclasses import dataclass

from emcm.formats.values import format_bytes, format_duration
from emcm.kernel.clock import MILLISECOND
from emcm.program.masking import MASKED, SECRET_TABLES
from emcm.program.validation import Validation
from emcm.protocols.c1219.ids import procedure_name, table_name
from emcm.protocols.c1219.procedures import LOG_IN
from emcm.protocols.pb import program_pb2 as pb


@dataclass(frozen=True, slots=True)
class ReadStep:
    """A read. With a validation it is a compatibility read (`require`) or an audit read (`verify`)."""

    table: int
    offset: int | None  # None: a full read
    length: int  # 0: to the table's end
    validation: Validation | None
    compatibility: bool

    def __str__(self) -> str:
        if self.validation is None:
            verb = "read"
        elif self.compatibility:
            verb = "require"
        else:
            verb = "verify"
        return f"{verb} {_span(self.table, self.offset, self.length)}"


@dataclass(frozen=True, slots=True)
class WriteStep:
    """A write of a whole table, or of part of one."""

    table: int
    offset: int | None  # None: a full write
    data: bytes

    def __str__(self) -> str:
        return f"write {_span(self.table, self.offset, len(self.data))}"


@dataclass(frozen=True, slots=True)
class CallStep:
    """A call of a procedure, whose parameters are `data`."""

    procedure: int
    data: bytes

    def __str__(self) -> str:
        name = procedure_name(self.procedure)
        if not self.data:
            return f"call {name}"
        return f"call {name} with {MASKED if self.procedure == LOG_IN else format_bytes(self.data)}"


@dataclass(frozen=True, slots=True)
class SetTimeStep:
    """Setting the meter's clock to the present time."""

    def __str__(self) -> str:
        return "set the time"


@dataclass(frozen=True, slots=True)
class DelayStep:
    """A wait, during which the session stays open."""

    delay_ms: int

    def __str__(self) -> str:
        return f"wait {format_duration(self.delay_ms * MILLISECOND)}"


@dataclass(frozen=True, slots=True)
class PatchStep:
    """Reading the meter's clock, to put its time into the data of the write or call that comes next.

    The time is six bytes: years since 2000, month, day, hour, minute, second. The first `length` are used.
    """

    offset: int
    length: int

    def __str__(self) -> str:
        return f"stamp the meter's time at offset {self.offset} of the next operation's data"


@dataclass(frozen=True, slots=True)
class SetBitsStep:
    """Reading one byte, and writing it back with the bits of `mask` taken from `value`."""

    table: int
    offset: int
    mask: int
    value: int

    def __str__(self) -> str:
        value = MASKED if self.table in SECRET_TABLES else f"0x{self.value & self.mask:02x}"
        return f"set bits 0x{self.mask:02x} of {_span(self.table, self.offset, 0)} to {value}"


@dataclass(frozen=True, slots=True)
class BrokenStep:
    """A malformed operation. An attempt that reaches it fails with `code`."""

    code: pb.ResultCode
    cause: str
    fix: str

    def __str__(self) -> str:
        return "a malformed operation"


Step = ReadStep | WriteStep | CallStep | SetTimeStep | DelayStep | PatchStep | SetBitsStep | BrokenStep


def changing_steps(steps: tuple[Step, ...]) -> list[tuple[int, Step]]:
    """Return the steps that change a meter, each with its index."""
    return [
        (index, step)
        for index, step in enumerate(steps)
        if isinstance(step, WriteStep | SetBitsStep | CallStep | SetTimeStep)
    ]


def describe_check(step: ReadStep) -> str:
    """Say what a compatibility or audit read has to find, unless that is a secret."""
    return MASKED if step.table in SECRET_TABLES else str(step.validation)


def _span(table: int, offset: int | None, length: int) -> str:
    place = table_name(table) if offset is None else f"{table_name(table)} at offset {offset}"
    if not length:
        return place
    unit = "byte" if length == 1 else "bytes"
    return f"{place}, {length:,} {unit}"


def is_compatibility_read(step: Step) -> bool:
    return isinstance(step, ReadStep) and step.compatibility
