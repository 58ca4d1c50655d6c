"""Loading, checking and saving a program, in the form that its extension names."""

from dataclasses import replace
from datetime import tzinfo
from enum import StrEnum
from importlib import import_module, resources
from pathlib import Path
from typing import Protocol

from emcm.formats.files import read_bytes, write_file
from emcm.kernel.errors import InputError
from emcm.program.masking import mask_error
from emcm.program.plan import plan_request
from emcm.program.rules import find_likely_mistake
from emcm.program.source import binary
from emcm.program.source.document import ProgramSource
from emcm.program.steps import BrokenStep
from emcm.protocols import ota
from emcm.protocols.pb import program_pb2 as pb

# Room for the largest request in the wordiest form.
MAX_FILE_BYTES = 2 << 20


class ProgramForm(StrEnum):
    """The form of a program file. Each value is also its usual extension."""

    YAML = "yaml"
    XML = "xml"
    TXTPB = "txtpb"
    BIN = "bin"

    @classmethod
    def of(cls, path: Path) -> "ProgramForm":
        """Return the form that a file's extension names, or raise InputError."""
        if (form := _EXTENSIONS.get(path.suffix.lower())) is None:
            cause = "its extension names no form of program"
            raise InputError(cause, "use .yaml, .xml, .txtpb or .bin", file=str(path))
        return form


_EXTENSIONS = {f".{form}": form for form in ProgramForm} | {
    ".yml": ProgramForm.YAML,
    ".textproto": ProgramForm.TXTPB,
    ".pbtxt": ProgramForm.TXTPB,
}
_SCHEMAS = {ProgramForm.YAML: "program.schema.json", ProgramForm.XML: "program.xsd"}


class _TextForm(Protocol):
    """What each of the modules `yaml_form`, `xml_form` and `txtpb_form` provides."""

    def read(self, data: bytes, name: str, zone: tzinfo | None) -> ProgramSource: ...

    def write(self, request: pb.C1219Req) -> str: ...


def _text_form(form: ProgramForm) -> _TextForm:
    # Imported on first use, since their libraries are slow to load.
    return import_module(f"{__package__}.{form}_form")


def load(path: Path, *, zone: tzinfo | None = None, checked: bool = True) -> ProgramSource:
    """Read and check a program file. Raises InputError, with the line where the form has lines.

    `zone` is the time zone of times that have none, unless the file names its own.
    A program that is not `checked` is taken as it is, so its named fields are not held against meters either.
    """
    form = ProgramForm.of(path)
    data = read_bytes(path, MAX_FILE_BYTES)
    try:
        if form is ProgramForm.BIN:
            source = binary.read(data, str(path))
        else:
            source = _text_form(form).read(data, str(path), zone)
    except InputError as error:
        raise mask_error(error, data) from None
    if not checked:
        return replace(source, names=None)
    check(source)
    return source


def load_message(path: Path, *, zone: tzinfo | None = None) -> bytes:
    """Return a binary file's bytes, whatever message they are; or a text form's request, valid or not."""
    if ProgramForm.of(path) is ProgramForm.BIN:
        return read_bytes(path, MAX_FILE_BYTES)
    return load(path, zone=zone, checked=False).message


def check(source: ProgramSource) -> None:
    """Refuse a program that no endpoint could run to its end, or that is almost surely a mistake."""
    try:
        binary.check_is_request(source.message)
    except InputError as error:
        raise error.at(source.name) from None
    if (size := len(source.message)) > ota.MAX_MESSAGE_SIZE:
        cause = f"is {size:,} bytes with its header, and the limit is {ota.MAX_MESSAGE_SIZE:,}"
        raise InputError(cause, "split it into smaller programs", file=source.name)
    steps = plan_request(source.payload).steps
    if not steps:
        raise InputError("has no operations", "add at least one", file=source.name)
    for index, step in enumerate(steps):
        if isinstance(step, BrokenStep):
            cause = f"operation {index}: {step.cause}"
            raise InputError(cause, step.fix, file=source.name, line=source.line(index))
    for index, operation in enumerate(pb.C1219Req.FromString(source.payload).operations):
        if mistake := find_likely_mistake(operation, steps[index]):
            cause = f"operation {index}: {mistake.cause}"
            raise InputError(cause, mistake.fix, file=source.name, line=source.line(index))


def dump(payload: bytes, form: ProgramForm | str) -> bytes:
    """Return the contents of a file that loads as the same request. The binary form has no header."""
    if form == ProgramForm.BIN:
        return payload
    return _text_form(ProgramForm(form)).write(binary.whole_request(payload)).encode()


def save(source: ProgramSource, path: Path, *, header: bool = False) -> int:
    """Write the file whole or not at all, and return its size."""
    form = ProgramForm.of(path)
    if header and form is not ProgramForm.BIN:
        raise InputError("only the binary form has a header", "name a .bin file", file=str(path))
    if form is not ProgramForm.BIN and source.message != ota.seal(ota.Opcode.REQUEST, source.payload):
        cause = "its header is not that of a sound request, which a text form can't record"
        raise InputError(cause, "build a .bin without the header first", file=source.name)
    try:
        data = source.message if header else dump(source.payload, form)
    except InputError as error:
        raise error.at(source.name) from None
    write_file(path, data)
    return len(data)


def schema(form: ProgramForm | str) -> str:
    """Return the JSON Schema of the YAML form, or the XSD of the XML form."""
    return _package_text(_SCHEMAS[ProgramForm(form)])


def starter() -> str:
    """Return a YAML program that teaches the form, and succeeds on every shipped meter."""
    return _package_text("starter.yaml")


def _package_text(name: str) -> str:
    return resources.files(__package__).joinpath(name).read_text(encoding="utf-8")
