"""Operations that have been judged: each is a step that can run, or a broken one that says why not."""

from dataclasses import dataclass

from emcm.formats.values import format_bytes, format_duration
from emcm.kernel.clock import MILLISECOND
from emcm.program.masking import LOG_IN, MASKED, SECRET_TABLES
from emcm.program.validation import Validation
from emcm.protocols.c1219.ids import procedure_name, table_name
from emcm.protocols.pb import program_pb2 as pb


@dataclass(frozen=True, slots=True)
class ReadStep:
    table: int
    offset: int | None  # None: a full read
    length: int  # 0: to the table's end
    validation: Validation | None
    compatibility: bool

    def __str__(self) -> str:
        verb = "read" if self.validation is None else "require" if self.compatibility else "verify"
        return f"{verb} {_span(self.table, self.offset, self.length)}"


@dataclass(frozen=True, slots=True)
class WriteStep:
    table: int
    offset: int | None
    data: bytes

    def __str__(self) -> str:
        return f"write {_span(self.table, self.offset, len(self.data))}"


@dataclass(frozen=True, slots=True)
class CallStep:
    procedure: int
    data: bytes

    def __str__(self) -> str:
        name = procedure_name(self.procedure)
        if not self.data:
            return f"call {name}"
        return f"call {name} with {MASKED if self.procedure == LOG_IN else format_bytes(self.data)}"


@dataclass(frozen=True, slots=True)
class SetTimeStep:
    def __str__(self) -> str:
        return "set the time"


@dataclass(frozen=True, slots=True)
class DelayStep:
    delay_ms: int

    def __str__(self) -> str:
        return f"wait {format_duration(self.delay_ms * MILLISECOND)}"


@dataclass(frozen=True, slots=True)
class PatchStep:
    offset: int
    length: int

    def __str__(self) -> str:
        return f"stamp the meter's time at offset {self.offset} of the next operation's data"


@dataclass(frozen=True, slots=True)
class SetBitsStep:
    table: int
    offset: int
    mask: int
    value: int

    def __str__(self) -> str:
        value = MASKED if self.table in SECRET_TABLES else f"0x{self.value & self.mask:02x}"
        return f"set bits 0x{self.mask:02x} of {_span(self.table, self.offset, 0)} to {value}"


@dataclass(frozen=True, slots=True)
class BrokenStep:
    code: pb.ResultCode
    cause: str
    fix: str

    def __str__(self) -> str:
        return "a malformed operation"


Step = ReadStep | WriteStep | CallStep | SetTimeStep | DelayStep | PatchStep | SetBitsStep | BrokenStep


def changing_steps(steps: tuple[Step, ...]) -> list[tuple[int, Step]]:
    """Those that change a meter, with their indices."""
    return [
        each
        for each in enumerate(steps)
        if isinstance(each[1], WriteStep | SetBitsStep | CallStep | SetTimeStep)
    ]


def describe_check(step: ReadStep) -> str:
    """What a compatibility or audit read has to find."""
    return MASKED if step.table in SECRET_TABLES else str(step.validation)


def _span(table: int, offset: int | None, length: int) -> str:
    place = table_name(table) if offset is None else f"{table_name(table)} at offset {offset}"
    return f"{place}, {length:,} byte{'s' * (length > 1)}" if length else place
