"""Opening and releasing an association: AARQ, AARE, RLRQ and RLRE."""

from dataclasses import dataclass, field
from enum import IntEnum

from emcm.protocols.dlms.reader import ApduReader, DlmsError, counted

AARQ, AARE, RLRQ, RLRE = 0x60, 0x61, 0x62, 0x63
RELEASE_NORMAL, RELEASE_URGENT = 0, 1
DLMS_VERSION = 6

# Conformance bits.
BLOCKS, LISTS, GET, SELECTION = 0x001000, 0x000200, 0x000010, 0x000004

LOGICAL_NAMES = bytes.fromhex("60857405080101")
NO_SECURITY = bytes.fromhex("60857405080200")
PASSWORD = bytes.fromhex("60857405080201")

_CONTEXT, _RESULT, _DIAGNOSTIC, _USER_INFORMATION = 0xA1, 0xA2, 0xA3, 0xBE
_REQUIREMENTS, _MECHANISM, _AUTHENTICATION = 0x8A, 0x8B, 0xAC
_CONFORMANCE = b"\x5f\x1f\x04\x00"
_INITIATE_REQUEST, _INITIATE_RESPONSE, _SERVICE_ERROR = 0x01, 0x08, 0x0E


class Diagnostic(IntEnum):
    NONE = 0
    NO_REASON_GIVEN = 1
    CONTEXT_NOT_SUPPORTED = 2
    MECHANISM_NOT_RECOGNISED = 11
    MECHANISM_REQUIRED = 12
    AUTHENTICATION_FAILURE = 13
    AUTHENTICATION_REQUIRED = 14


class InitiateError(IntEnum):
    OTHER = 0
    VERSION_TOO_LOW = 1
    INCOMPATIBLE_CONFORMANCE = 2
    APDU_SIZE_TOO_SHORT = 3


@dataclass(frozen=True, slots=True)
class AssociationRequest:
    """An AARQ. With a context other than logical names, the terms are not read."""

    conformance: int
    largest_apdu: int
    password: bytes | None = field(default=None, repr=False)
    mechanism: bytes = NO_SECURITY
    context: bytes = LOGICAL_NAMES
    version: int = DLMS_VERSION


@dataclass(frozen=True, slots=True)
class AssociationResponse:
    """An AARE."""

    accepted: bool
    conformance: int = 0
    largest_apdu: int = 0
    diagnostic: int = Diagnostic.NONE
    initiate_error: int | None = None


def encode_proposal(proposal: AssociationRequest) -> bytes:
    fields = _field(_CONTEXT, _field(0x06, proposal.context))
    if proposal.password is not None:
        fields += _field(_REQUIREMENTS, b"\x07\x80") + _field(_MECHANISM, proposal.mechanism)
        fields += _field(_AUTHENTICATION, _field(0x80, proposal.password))
    initiate = bytes([_INITIATE_REQUEST, 0, 0, 0, proposal.version]) + _terms(proposal)
    return _field(AARQ, fields + _field(_USER_INFORMATION, _field(0x04, initiate)))


def decode_proposal(apdu: bytes) -> AssociationRequest:
    fields = _fields(apdu, AARQ)
    context = _inner(fields, _CONTEXT)
    if context != LOGICAL_NAMES:
        return AssociationRequest(0, 0, context=context)
    initiate = ApduReader(_inner(fields, _USER_INFORMATION))
    if initiate.number() != _INITIATE_REQUEST:
        raise DlmsError("the AARQ holds no plain InitiateRequest")
    if initiate.number():
        initiate.counted()  # a dedicated key
    for _ in ("response allowed", "quality of service"):
        initiate.take(1 if initiate.number() else 0)
    version = initiate.number()
    password = _inner(fields, _AUTHENTICATION) if _AUTHENTICATION in fields else None
    return AssociationRequest(
        *_read_terms(initiate), password, fields.get(_MECHANISM, NO_SECURITY), context, version
    )


def encode_verdict(verdict: AssociationResponse) -> bytes:
    if verdict.initiate_error is None:
        initiate = bytes([_INITIATE_RESPONSE, 0, DLMS_VERSION]) + _terms(verdict) + b"\x00\x07"
    else:
        initiate = bytes([_SERVICE_ERROR, 1, 6, verdict.initiate_error])
    return _field(
        AARE,
        _field(_CONTEXT, _field(0x06, LOGICAL_NAMES))
        + _field(_RESULT, bytes([0x02, 1, not verdict.accepted]))
        + _field(_DIAGNOSTIC, _field(0xA1, bytes([0x02, 1, verdict.diagnostic])))
        + _field(_USER_INFORMATION, _field(0x04, initiate)),
    )


def decode_verdict(apdu: bytes) -> AssociationResponse:
    fields = _fields(apdu, AARE)
    accepted = not any(_inner(fields, _RESULT))
    diagnostic = ApduReader(_inner(fields, _DIAGNOSTIC), 2).number()
    if not accepted and _USER_INFORMATION not in fields:
        return AssociationResponse(False, diagnostic=diagnostic)
    initiate = ApduReader(_inner(fields, _USER_INFORMATION))
    if (tag := initiate.number()) == _SERVICE_ERROR:
        return AssociationResponse(False, diagnostic=diagnostic, initiate_error=initiate.take(3)[2])
    if tag != _INITIATE_RESPONSE:
        raise DlmsError("the AARE holds no plain InitiateResponse")
    initiate.take(2 if initiate.number() else 1)  # the quality of service, if any, and the version
    return AssociationResponse(accepted, *_read_terms(initiate), diagnostic)


def encode_release(tag: int, reason: int = RELEASE_NORMAL) -> bytes:
    return _field(tag, bytes([0x80, 1, reason]))


def check_release(apdu: bytes, tag: int) -> None:
    _fields(apdu, tag)


def hide_password(apdu: bytes) -> bytes:
    """An AARQ with asterisks for its password, and for the rest of it if it is malformed."""
    reader, kept = ApduReader(apdu), 1
    try:
        if reader.number() != AARQ:
            return apdu
        reader.length()
        while reader.left:
            kept = reader.at
            tag, content = reader.number(), reader.counted()
            if tag == _AUTHENTICATION:
                size = len(ApduReader(content, 1).counted())
                apdu = apdu[: reader.at - size] + b"*" * size + apdu[reader.at :]
    except DlmsError:
        return apdu[:kept].ljust(len(apdu), b"*")
    return apdu


def _field(tag: int, content: bytes) -> bytes:
    return bytes([tag]) + counted(content)


def _fields(apdu: bytes, tag: int) -> dict[int, bytes]:
    outer = ApduReader(apdu)
    if (found := outer.number()) != tag:
        raise DlmsError(f"expected APDU 0x{tag:02x}, and got 0x{found:02x}")
    reader, fields = ApduReader(outer.counted()), {}
    while reader.left:
        key = reader.number()
        fields[key] = reader.counted()
    return fields


def _inner(fields: dict[int, bytes], tag: int) -> bytes:
    """The content of the one tagged value that a field holds."""
    if tag not in fields:
        raise DlmsError(f"field 0x{tag:02x} of the association is missing")
    return ApduReader(fields[tag], 1).counted()


def _terms(terms: AssociationRequest | AssociationResponse) -> bytes:
    return _CONFORMANCE + terms.conformance.to_bytes(3) + terms.largest_apdu.to_bytes(2)


def _read_terms(reader: ApduReader) -> tuple[int, int]:
    tag = reader.take(3)
    # Old devices write the tag in one byte.
    if tag != b"\x5f\x04\x00" and tag + reader.take(1) != _CONFORMANCE:
        raise DlmsError("the conformance block is malformed")
    return reader.number(3), reader.number(2)
