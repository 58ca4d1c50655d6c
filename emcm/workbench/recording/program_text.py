"""Writing a recording as a YAML program: the `require`s, the tool's steps, and the `verify`s."""

import textwrap
from collections.abc import Iterator
from dataclasses import dataclass

from emcm.formats.values import format_bytes, printable
from emcm.formats.yaml_tree import parse_yaml
from emcm.kernel.errors import InputError
from emcm.program.actions import MAX_READ_SIZE
from emcm.program.history import MODEL_END, SERIAL_START
from emcm.program.source import ProgramSource, check
from emcm.program.source import yaml_steps as verbs
from emcm.program.source.yaml_form import FORMAT, read_tree
from emcm.program.source.yaml_phrasing import phrase_steps
from emcm.protocols import ota
from emcm.protocols.c1219.config import GENERAL_CONFIG, MANUFACTURER_ID
from emcm.protocols.c1219.ids import table_name
from emcm.protocols.pb import program_pb2 as pb
from emcm.workbench.recording.journal import ReadBack, TableWrite, ToolJournal
from emcm.workbench.recording.steps import Paragraph, StepMaker

# In ST1, the firmware's version and revision are the two bytes before the serial number.
_FIRMWARE_START = SERIAL_START - 2
# The first bytes of ST0 give the byte order and the formats of text, times and numbers.
_FORMATS_SIZE = 3
_COMMENT_WIDTH = 100


@dataclass(frozen=True, slots=True)
class RecordedProgram:
    """A program's file, and what its user has to be told."""

    text: str
    # Each warning, with the line of the file that has it too.
    warnings: list[tuple[int, str]]
    # How many steps change a meter.
    changes: int
    # Whether it requires the model, the firmware and the data formats.
    is_guarded: bool

    def find_flaw(self) -> str:
        """Say why the program must not be used as it is, or nothing if no reason is known."""
        if not self.is_guarded:
            return "it lacks a `require`, so it could change another kind of meter"
        try:
            check(read_tree(parse_yaml(self.text, "the program"), None))
        except InputError as error:
            return str(error)
        return ""


def write_program(journal: ToolJournal, heading: str) -> RecordedProgram:
    """Make the program that repeats a journal. `heading` is its first comment."""
    maker = StepMaker(journal)
    requirements = list(_requirements(journal, maker))
    repeated = list(maker.paragraphs())
    paragraphs = [*requirements, *repeated]
    paragraphs += _verifications(journal, maker, paragraphs)
    lines = [*_comment_lines(heading, indent=""), f"format: {FORMAT}", "steps:"]
    warnings = []
    for paragraph in paragraphs:
        for comment in paragraph.comments:
            lines += _comment_lines(comment)
        for warning in paragraph.warnings:
            warnings.append((len(lines) + 1, warning))
            lines += _comment_lines(f"WARNING: {warning}")
        lines += _step_lines(paragraph)
        lines.append("")
    changes = sum(bool(paragraph.steps) and not paragraph.is_disabled for paragraph in repeated)
    is_guarded = all(requirement.steps for requirement in requirements)
    return RecordedProgram("\n".join(lines), warnings, changes, is_guarded)


def _requirements(journal: ToolJournal, maker: StepMaker) -> Iterator[Paragraph]:
    """Yield the compatibility reads that keep the program from any other kind of meter."""
    meter = journal.meter

    def require(what: str, table: int, content: bytes, start: int, end: int) -> Paragraph:
        if len(content) < end:
            unread = f"the meter did not give {table_name(table)}"
            return Paragraph(warnings=[f"{unread}, so nothing requires {what}; add that before you use this"])
        if maker.offset_for(0) is None:
            start = 0
        step = verbs.Require.model_construct(
            table=table, offset=maker.offset_for(start), hex=content[start:end]
        )
        return Paragraph([step], comments=[f"Require {what}."])

    model = "the manufacturer and model"
    firmware = "the firmware version and revision"
    if len(meter.identity) >= SERIAL_START:
        model += f", {format_bytes(meter.identity[:MODEL_END])}"
        firmware += f", {meter.identity[_FIRMWARE_START]}.{meter.identity[_FIRMWARE_START + 1]}"
    yield require(model, MANUFACTURER_ID, meter.identity, 0, MODEL_END)
    yield require(firmware, MANUFACTURER_ID, meter.identity, _FIRMWARE_START, SERIAL_START)
    yield require("the byte order and data formats", GENERAL_CONFIG, meter.general, 0, _FORMATS_SIZE)


def _verifications(journal: ToolJournal, maker: StepMaker, earlier: list[Paragraph]) -> list[Paragraph]:
    """Return an audit read of each written range that still reads back, as far as a program has room."""
    writes = [paragraph.write for paragraph in earlier if paragraph.write is not None]
    if not writes:
        return []
    if not journal.is_read_back:
        return [Paragraph(warnings=["nothing is verified, as the writes could not be read back at the end"])]
    room = ota.MAX_MESSAGE_SIZE - len(_compile(earlier).message)
    paragraphs = [Paragraph(comments=["Check each written range that still read back as it was written."])]
    last_of_each = {(write.table, write.start, write.data): write for write in writes}
    for write in last_of_each.values():
        if write.read_back is not ReadBack.SAME:
            paragraphs.append(_explain_unverified(write, writes))
            continue
        paragraph = Paragraph(_verify_steps(write, maker))
        size = len(_compile([paragraph]).payload)
        if size <= room:
            room -= size
            paragraphs.append(paragraph)
        else:
            paragraphs.append(Paragraph(warnings=[f"{_unverified(write)} the program has no room for that"]))
    return paragraphs


def _verify_steps(write: TableWrite, maker: StepMaker) -> list[verbs.Verb]:
    """Return the audit reads of a write: one, unless it has more bytes than an operation may read."""
    return [
        verbs.Verify.model_construct(
            table=write.table,
            offset=maker.offset_for(write.start + at),
            hex=write.data[at : at + MAX_READ_SIZE],
        )
        for at in range(0, len(write.data), MAX_READ_SIZE)
    ]


def _explain_unverified(write: TableWrite, writes: list[TableWrite]) -> Paragraph:
    if write.read_back is ReadBack.REFUSED:
        return Paragraph(warnings=[f"{_unverified(write)} the meter refused to read it back"])
    later_writes = writes[writes.index(write) + 1 :]
    if any(_overlap(write, later) for later in later_writes):
        return Paragraph(comments=[f"{_unverified(write)} the tool wrote over it."])
    return Paragraph(warnings=[f"{_unverified(write)} it does not read back as it was written"])


def _unverified(write: TableWrite) -> str:
    return f"{table_name(write.table)} at offset {write.start} is not verified, as"


def _overlap(one: TableWrite, other: TableWrite) -> bool:
    return one.table == other.table and one.start < other.end and other.start < one.end


def _compile(paragraphs: list[Paragraph]) -> ProgramSource:
    steps = [step for paragraph in paragraphs if not paragraph.is_disabled for step in paragraph.steps]
    request = pb.C1219Req(operations=[step.operation() for step in steps])
    return ProgramSource.of("", request.SerializeToString())


def _step_lines(paragraph: Paragraph) -> list[str]:
    lines = phrase_steps([step.operation() for step in paragraph.steps])
    if paragraph.is_disabled:
        return [f"  # {line.removeprefix('  ')}" for line in lines]
    return lines


def _comment_lines(text: str, indent: str = "  ") -> list[str]:
    """Wrap text as a comment. Whatever YAML could take for the end of a line is written as an escape."""
    one_line = printable(text).replace("\n", "\\n")
    return [f"{indent}# {line}" for line in textwrap.wrap(one_line, _COMMENT_WIDTH, break_on_hyphens=False)]
