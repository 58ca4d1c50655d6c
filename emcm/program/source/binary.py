"""The binary form, and telling one kind of over-the-air message from another."""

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
# As a protobuf tag this would be field 3 with 64 fixed bits, which no message has.
_OPCODE_START = b"\x19"


def read(data: bytes, name: str) -> ProgramSource:
    return (
        ProgramSource(name, data[ota.HEADER_SIZE :], data)
        if _has_header(data)
        else ProgramSource.of(name, data)
    )


def open_message(data: bytes, kind: Opcode | None = None) -> tuple[Opcode, bytes]:
    """The kind and payload of a message with or without a header. `kind` is what it must be."""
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
    """A request, response, abort or error indication, with or without a header."""
    kind, payload = open_message(data, kind)
    what, message_type = _KINDS[kind]
    try:
        return message_type.FromString(payload)
    except DecodeError:
        raise InputError(f"its bytes do not parse as {what}", "check that it is whole") from None


def check_is_request(message: bytes) -> None:
    _, payload = open_message(message, Opcode.REQUEST)
    # Results are numbered like operations, so a response could pass for a program, procedures and all.
    if pb.C1219Rsp.RESULTCODE_FIELD_NUMBER in _wire_types(payload):
        raise InputError("has a result code, so it is a response", "check that this is the right file")


def whole_request(payload: bytes) -> pb.C1219Req:
    """The request, provided that its named fields say all that its bytes do."""
    fix = "keep it as a .bin; `fleetctl program show` lists its operations"
    try:
        request = pb.C1219Req.FromString(payload)
    except DecodeError:
        raise InputError("holds bytes that do not parse, which a text form can't carry", fix) from None
    if unknown := unknown_field(request):
        raise InputError(f"{unknown} is unknown or has an unknown value, which a text form can't carry", fix)
    return request


def unknown_field(message: Message) -> str:
    """Where the first field that protobuf had to set aside is, if there is one."""
    if len(unknown := UnknownFieldSet(message)):
        return f"field {unknown[0].field_number}"
    for field, value in message.ListFields():
        if field.message_type is not None:
            for index, part in enumerate(value if field.is_repeated else [value]):
                if found := unknown_field(part):
                    return f"{found} of {field.name}" + (f"[{index}]" if field.is_repeated else "")
    return ""


def _has_header(data: bytes) -> bool:
    with suppress(ota.IntegrityError):
        # A sound CRC gives a header away whatever its opcode.
        ota.unseal(data)
        return True
    return data.startswith(_OPCODE_START)


def _wire_types(payload: bytes) -> dict[int, int]:
    """By field number, as far as the payload parses."""
    found = {}
    with suppress(DecodeError):
        for number, wire_type, _, _ in wire.fields(payload):
            found[number] = wire_type
    return found


def _kind_by_fields(payload: bytes) -> Opcode:
    wire_types = _wire_types(payload)
    if wire_types.keys() <= {pb.C1219AbortReq.CORRID_FIELD_NUMBER}:
        cause = "has no header, and no field that tells what it is"
        raise InputError(cause, "check the file, or name its kind with `fleetctl program show --as`")
    if wire_types.keys() <= set(pb.ErrorInd.DESCRIPTOR.fields_by_number):
        # A request's fields 2 and 3 are times of a fixed size.
        return Opcode.REQUEST if wire.FIXED32 in wire_types.values() else Opcode.ERROR_INDICATION
    started = wire_types.get(pb.C1219Rsp.STARTTIME_FIELD_NUMBER) == wire.VARINT
    return Opcode.RESPONSE if started or pb.C1219Rsp.RESULTCODE_FIELD_NUMBER in wire_types else Opcode.REQUEST
