"""The YAML form of a program: the settings of a request, and a list of steps."""

from collections.abc import Iterator
from dataclasses import replace
from datetime import tzinfo
from typing import Annotated

from pydantic import BeforeValidator

from emcm.formats.files import decode_text
from emcm.formats.forms import Bool, Form, Name, Text, Zone, fill, format_version, one_of
from emcm.formats.values import format_duration, parse_posix_time
from emcm.formats.yaml_tree import YamlTree, parse_yaml
from emcm.kernel.clock import SECOND
from emcm.kernel.errors import InputError
from emcm.kernel.notation import format_time
from emcm.program.named_fields import NamedRead
from emcm.program.source.document import ProgramSource
from emcm.program.source.yaml_guard import guard_steps
from emcm.program.source.yaml_names import resolve_names
from emcm.program.source.yaml_phrasing import phrase_steps
from emcm.program.source.yaml_steps import Uint32, Verb, duration_in, parse_step
from emcm.protocols.c1219.layouts import Layouts
from emcm.protocols.pb import program_pb2 as pb

FORMAT = 1
VERBOSITIES = {
    "min": pb.C1219_RSP_VERBOSITY_TYPE_MIN,
    "failure_details": pb.C1219_RSP_VERBOSITY_TYPE_FAILURE_DETAILS,
    "max": pb.C1219_RSP_VERBOSITY_TYPE_MAX,
    "nil": pb.C1219_RSP_VERBOSITY_TYPE_NIL,
}


class Program(Form):
    """The top-level keys of a YAML program, once its field names have been turned into offsets."""

    format: Annotated[int, format_version(FORMAT)] = FORMAT
    profile: Name | None = None
    guard: Bool = False
    corr_id: Uint32 | None = None
    start: Text | None = None
    expiry: Text | None = None
    timezone: Zone | None = None
    retries: Uint32 | None = None
    retry_delay: Annotated[int, duration_in(SECOND)] | None = None
    verbosity: Annotated[str, one_of(*VERBOSITIES)] | None = None
    steps: list[Annotated[Verb, BeforeValidator(parse_step)]]


def read(data: bytes, name: str, zone: tzinfo | None) -> ProgramSource:
    return read_tree(parse_yaml(decode_text(data, name), name), zone)


def read_tree(tree: YamlTree, zone: tzinfo | None, layouts: Layouts | None = None) -> ProgramSource:
    """Compile parsed YAML. `zone` is that of times which have none, unless the program names its own.

    `layouts` stand in for those of the program's profile.
    """
    tree, names, layouts, reads = resolve_names(tree, layouts)
    program = fill(Program, tree)
    zone = program.timezone or zone
    request = pb.C1219Req(
        corrId=program.corr_id,
        startTime=_parse_time(tree, "start", program.start, zone),
        expiryTime=_parse_time(tree, "expiry", program.expiry, zone),
        numRetries=program.retries,
        rspVerbosityType=None if program.verbosity is None else VERBOSITIES[program.verbosity],
        retryDelay=program.retry_delay,
    )
    lines = []
    if program.guard and names is not None and layouts is not None:
        for guard in guard_steps(names.fields, layouts):
            request.operations.append(guard.operation())
            lines.append(tree.line(("guard",)))
    first_operations = []  # the index of each step's first
    for index, step in enumerate(program.steps):
        first_operations.append(len(request.operations))
        for operation in step.operations():
            request.operations.append(operation)
            key = ("stamp",) if operation.action == pb.C1219_PATCH else ()
            lines.append(tree.line(("steps", index, *key)))
    if names is not None:
        reads = tuple(NamedRead(field, tuple(first_operations[at] for at in steps)) for field, steps in reads)
        names = replace(names, reads=reads, is_guarded=program.guard)
    source = ProgramSource.of(tree.name, request.SerializeToString(), lines)
    return replace(source, names=names, is_guarded=program.guard)


def write(request: pb.C1219Req) -> str:
    """Return YAML that compiles to the same request."""
    steps = phrase_steps(request.operations)
    heading = "steps:" if steps else "steps: []"
    lines = [f"format: {FORMAT}", *_setting_lines(request), heading, *steps]
    return "\n".join(lines) + "\n"


def _parse_time(tree: YamlTree, key: str, text: str | None, zone: tzinfo | None) -> int | None:
    try:
        return None if text is None else parse_posix_time(text, zone)
    except InputError as error:
        raise tree.error((key,), f"{key}: {error.cause}", error.fix) from None


def _setting_lines(request: pb.C1219Req) -> Iterator[str]:
    """Return a line for each setting that the request has."""
    verbosity = next(name for name, level in VERBOSITIES.items() if level == request.rspVerbosityType)
    spellings = {
        "corrId": f"corr_id: {request.corrId}",
        "startTime": f"start: {format_time(request.startTime * SECOND)}",
        "expiryTime": f"expiry: {format_time(request.expiryTime * SECOND)}",
        "numRetries": f"retries: {request.numRetries}",
        "rspVerbosityType": f"verbosity: {verbosity}",
        "retryDelay": f"retry_delay: {format_duration(request.retryDelay * SECOND)}",
    }
    return (spellings[field.name] for field, _ in request.ListFields() if not field.is_repeated)
