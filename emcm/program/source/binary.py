"""The binary form of a program, and telling one kind of over-the-air message from another.

A binary file holds an encoded message, with or without the header that it has on the air. The header's opcode
gives the message's kind. Without one, the kind is worked out from the fields that are present.
"""

from contextlib import suppress

from google.protobuf.message import DecodeError, Message
from google.protobuf.unknown_fields import UnknownFieldSet

from emcm.kernel.errors import InputError
from emcm.program.source.document import ProgramSource
from emcm.protocols import ota
from emcm.protocols.ota import Opcode
from emcm.protocols.pb import program_pb2 as pb
from emcm.protocols.pb import wire

_KINDS: dict[int, tuple[str, type[Message]]] = {
    Opcode.REQUEST: ("a request", pb.C1219Req),
    Opcode.RESPONSE: ("a response", pb.C1219Rsp),
    Opcode.ABORT: ("an abort", pb.C1219AbortReq),
    Opcode.ERROR_INDICATION: ("an error indication", pb.ErrorInd),
}
# The first byte of every opcode.
# As a protobuf tag this would be field 3 with 64 fixed bits, which no message has.
_OPCODE_START = b"\x19"


def read(data: bytes, name: str) -> ProgramSource:
    """Take a file's bytes as a program. A header is kept as it is, and one is added if there is none."""
    if _has_header(data):
        return ProgramSource(name, data[ota.HEADER_SIZE :], data)
    return ProgramSource.of(name, data)


def open_message(data: bytes, kind: Opcode | None = None) -> tuple[Opcode, bytes]:
    """Return the kind and payload of a message with or without a header. `kind` is what it must be."""
    if not _has_header(data):
        return kind or _kind_by_fields(data), data
    try:
        opcode, payload = ota.unseal(data)
    except ota.IntegrityError as error:
        raise InputError(f"is damaged: {error}", "fetch or build it again") from None
    if opcode not in _KINDS:
        raise InputError(f"its header has the unknown opcode 0x{opcode:04x}", "fetch or build it again")
    if kind is not None and opcode != kind:
        cause = f"its header says that it is {_KINDS[opcode][0]}, not {_KINDS[kind][0]}"
        raise InputError(cause, "check that this is the right file")
    return Opcode(opcode), payload


def decode_message(data: bytes, kind: Opcode | None = None) -> Message:
    """Decode a request, response, abort or error indication, with or without a header."""
    kind, payload = open_message(data, kind)
    what, message_type = _KINDS[kind]
    try:
        return message_type.FromString(payload)
    except DecodeError:
        raise InputError(f"its bytes do not parse as {what}", "check that it is whole") from None


def check_is_request(message: bytes) -> None:
    """Raise InputError if a message is damaged, or is of another kind than a request."""
    _, payload = open_message(message, Opcode.REQUEST)
    # Results are numbered like operations, so a response could pass for a program, procedures and all.
    if pb.C1219Rsp.RESULTCODE_FIELD_NUMBER in _wire_types(payload):
        raise InputError("has a result code, so it is a response", "check that this is the right file")


def whole_request(payload: bytes) -> pb.C1219Req:
    """Decode a request for a text form. Raises InputError if that form would lose any of its content."""
    fix = "keep it as a .bin; `fleetctl program show` lists its operations"
    try:
        request = pb.C1219Req.FromString(payload)
    except DecodeError:
        raise InputError("holds bytes that do not parse, which a text form can't carry", fix) from None
    if unknown := unknown_field(request):
        raise InputError(f"{unknown} is unknown or has an unknown value, which a text form can't carry", fix)
    return request


def unknown_field(message: Message) -> str:
    """Say where the first field is that protobuf does not understand. Empty if there is none."""
    if len(unknown := UnknownFieldSet(message)):
        return f"field {unknown[0].field_number}"
    for field, value in message.ListFields():
        if field.message_type is None:
            continue
        parts = value if field.is_repeated else [value]
        for index, part in enumerate(parts):
            if found := unknown_field(part):
                place = f"{field.name}[{index}]" if field.is_repeated else field.name
                return f"{found} of {place}"
    return ""


def _has_header(data: bytes) -> bool:
    with suppress(ota.IntegrityError):
        # A correct CRC shows that there is a header, whatever its opcode.
        ota.unseal(data)
        return True
    return data.startswith(_OPCODE_START)


def _wire_types(payload: bytes) -> dict[int, int]:
    """Return the wire type of each field by its number, as far as the payload parses."""
    found = {}
    with suppress(DecodeError):
        for number, wire_type, _, _ in wire.fields(payload):
            found[number] = wire_type
    return found


def _kind_by_fields(payload: bytes) -> Opcode:
    """Work out the kind of a message that has no header. Raises InputError if its fields don't show it."""
    wire_types = _wire_types(payload)
    if wire_types.keys() <= {pb.C1219AbortReq.CORRID_FIELD_NUMBER}:
        cause = "has no header, and no field that tells what it is"
        raise InputError(cause, "check the file, or name its kind with `fleetctl program show --as`")
    if wire_types.keys() <= set(pb.ErrorInd.DESCRIPTOR.fields_by_number):
        # A request's fields 2 and 3 are times of a fixed size.
        return Opcode.REQUEST if wire.FIXED32 in wire_types.values() else Opcode.ERROR_INDICATION
    has_response_start_time = wire_types.get(pb.C1219Rsp.STARTTIME_FIELD_NUMBER) == wire.VARINT
    has_result_code = pb.C1219Rsp.RESULTCODE_FIELD_NUMBER in wire_types
    return Opcode.RESPONSE if has_response_start_time or has_result_code else Opcode.REQUEST
