"""The APDUs that open and release an association, which is DLMS's word for a session.

The client sends an association request (AARQ), and the server accepts or refuses it in an association
response (AARE). A release request (RLRQ) and its response (RLRE) end the association. The four belong to
ACSE, the association control service element, which is why this module is imported as `acse`.

They are written in BER, the basic encoding rules, where each field is a tag, a length and the content. One
field of an AARQ holds an InitiateRequest, and one of an AARE holds an InitiateResponse. Those two settle the
terms: the conformance, which is a bit for each service, and the largest APDU that each side takes.
"""

from dataclasses import dataclass, field
from enum import IntEnum

from emcm.protocols.dlms.reader import ApduReader, DlmsError, counted

AARQ = 0x60
AARE = 0x61
RLRQ = 0x62
RLRE = 0x63
RELEASE_NORMAL = 0
RELEASE_URGENT = 1
DLMS_VERSION = 6

# Conformance bits: GET in blocks, GET with a list, GET itself, and selective access.
BLOCKS = 0x001000
LISTS = 0x000200
GET = 0x000010
SELECTION = 0x000004

# The application context in which objects go by their OBIS codes, with no encryption.
LOGICAL_NAMES = bytes.fromhex("60857405080101")
# Mechanisms of authentication. The standard calls a password in the clear low-level security (LLS).
NO_SECURITY = bytes.fromhex("60857405080200")
PASSWORD = bytes.fromhex("60857405080201")

# The tags of the fields of an AARQ and an AARE.
_CONTEXT = 0xA1
_RESULT = 0xA2
_DIAGNOSTIC = 0xA3
_USER_INFORMATION = 0xBE
_REQUIREMENTS = 0x8A
_MECHANISM = 0x8B
_AUTHENTICATION = 0xAC
# The tags of the values inside those fields.
_INTEGER = 0x02
_OCTET_STRING = 0x04
_OBJECT_IDENTIFIER = 0x06
_PASSWORD_TEXT = 0x80
_FROM_SERVICE_USER = 0xA1
# The tags of what the user information may hold.
_INITIATE_REQUEST = 0x01
_INITIATE_RESPONSE = 0x08
_SERVICE_ERROR = 0x0E

_AUTHENTICATION_IS_USED = b"\x07\x80"
# What comes before the conformance bits: a tag, a length, and a count of unused bits.
_CONFORMANCE = b"\x5f\x1f\x04\x00"
# An InitiateResponse ends with this when objects go by logical names.
_VAA_NAME = b"\x00\x07"


class Diagnostic(IntEnum):
    """Why a server refused an association."""

    NONE = 0
    NO_REASON_GIVEN = 1
    CONTEXT_NOT_SUPPORTED = 2
    MECHANISM_NOT_RECOGNISED = 11
    MECHANISM_REQUIRED = 12
    AUTHENTICATION_FAILURE = 13
    AUTHENTICATION_REQUIRED = 14


class InitiateError(IntEnum):
    """Why a server refused the terms that a client proposed."""

    OTHER = 0
    VERSION_TOO_LOW = 1
    INCOMPATIBLE_CONFORMANCE = 2
    APDU_SIZE_TOO_SHORT = 3


@dataclass(frozen=True, slots=True)
class AssociationRequest:
    """An AARQ: the terms that a client proposes, and its password.

    If the context is not logical names, decoding leaves the other fields unread.
    """

    conformance: int
    largest_apdu: int
    password: bytes | None = field(default=None, repr=False)
    mechanism: bytes = NO_SECURITY
    context: bytes = LOGICAL_NAMES
    version: int = DLMS_VERSION


@dataclass(frozen=True, slots=True)
class AssociationResponse:
    """An AARE: whether the server accepts, and on what terms or else why not."""

    accepted: bool
    conformance: int = 0
    largest_apdu: int = 0
    diagnostic: int = Diagnostic.NONE
    initiate_error: int | None = None


def encode_aarq(request: AssociationRequest) -> bytes:
    """Encode an AARQ."""
    fields = _field(_CONTEXT, _field(_OBJECT_IDENTIFIER, request.context))
    if request.password is not None:
        fields += _field(_REQUIREMENTS, _AUTHENTICATION_IS_USED)
        fields += _field(_MECHANISM, request.mechanism)
        fields += _field(_AUTHENTICATION, _field(_PASSWORD_TEXT, request.password))
    # The zeros leave out the dedicated key, "response allowed" and the quality of service.
    initiate = bytes([_INITIATE_REQUEST, 0, 0, 0, request.version]) + _encode_terms(request)
    return _field(AARQ, fields + _field(_USER_INFORMATION, _field(_OCTET_STRING, initiate)))


def decode_aarq(apdu: bytes) -> AssociationRequest:
    """Decode an AARQ, and skip the fields that we have no use for. Raises DlmsError if it is malformed."""
    fields = _decode_fields(apdu, AARQ)
    context = _inner_value(fields, _CONTEXT)
    if context != LOGICAL_NAMES:
        return AssociationRequest(0, 0, context=context)
    initiate = ApduReader(_inner_value(fields, _USER_INFORMATION))
    if initiate.number() != _INITIATE_REQUEST:
        raise DlmsError("the AARQ holds no plain InitiateRequest")
    if initiate.number():
        initiate.counted()  # a dedicated key
    for _ in ("response allowed", "quality of service"):
        initiate.take(1 if initiate.number() else 0)
    version = initiate.number()
    password = _inner_value(fields, _AUTHENTICATION) if _AUTHENTICATION in fields else None
    mechanism = fields.get(_MECHANISM, NO_SECURITY)
    conformance, largest_apdu = _read_terms(initiate)
    return AssociationRequest(conformance, largest_apdu, password, mechanism, context, version)


def encode_aare(response: AssociationResponse) -> bytes:
    """Encode an AARE."""
    if response.initiate_error is None:
        # The zero leaves out the quality of service.
        initiate = bytes([_INITIATE_RESPONSE, 0, DLMS_VERSION]) + _encode_terms(response) + _VAA_NAME
    else:
        # 1 and 6 say that the service that failed, and the kind of error, are both "initiate".
        initiate = bytes([_SERVICE_ERROR, 1, 6, response.initiate_error])
    result = 0 if response.accepted else 1
    return _field(
        AARE,
        _field(_CONTEXT, _field(_OBJECT_IDENTIFIER, LOGICAL_NAMES))
        + _field(_RESULT, bytes([_INTEGER, 1, result]))
        + _field(_DIAGNOSTIC, _field(_FROM_SERVICE_USER, bytes([_INTEGER, 1, response.diagnostic])))
        + _field(_USER_INFORMATION, _field(_OCTET_STRING, initiate)),
    )


def decode_aare(apdu: bytes) -> AssociationResponse:
    """Decode an AARE. Raises DlmsError if it is malformed."""
    fields = _decode_fields(apdu, AARE)
    accepted = not any(_inner_value(fields, _RESULT))
    diagnostic = ApduReader(_inner_value(fields, _DIAGNOSTIC), 2).number()
    if not accepted and _USER_INFORMATION not in fields:
        return AssociationResponse(False, diagnostic=diagnostic)
    initiate = ApduReader(_inner_value(fields, _USER_INFORMATION))
    tag = initiate.number()
    if tag == _SERVICE_ERROR:
        return AssociationResponse(False, diagnostic=diagnostic, initiate_error=initiate.take(3)[2])
    if tag != _INITIATE_RESPONSE:
        raise DlmsError("the AARE holds no plain InitiateResponse")
    initiate.take(2 if initiate.number() else 1)  # the quality of service, if any, and the version
    conformance, largest_apdu = _read_terms(initiate)
    return AssociationResponse(accepted, conformance, largest_apdu, diagnostic)


def encode_release(tag: int, reason: int = RELEASE_NORMAL) -> bytes:
    """Encode an RLRQ or an RLRE, as `tag` says."""
    return _field(tag, bytes([0x80, 1, reason]))


def check_release(apdu: bytes, tag: int) -> None:
    """Raise DlmsError unless `apdu` has that tag and its fields are well formed."""
    _decode_fields(apdu, tag)


def hide_password(apdu: bytes) -> bytes:
    """Return an AARQ with asterisks in place of its password, and any other APDU as it is.

    In a malformed AARQ, everything from the bad field on is hidden. The length stays the same.
    """
    reader = ApduReader(apdu)
    kept = 1  # how many bytes are known to be safe to show
    try:
        if reader.number() != AARQ:
            return apdu
        reader.length()
        while reader.left:
            kept = reader.at
            tag = reader.number()
            content = reader.counted()
            if tag == _AUTHENTICATION:
                size = len(ApduReader(content, 1).counted())
                apdu = apdu[: reader.at - size] + b"*" * size + apdu[reader.at :]
    except DlmsError:
        return apdu[:kept].ljust(len(apdu), b"*")
    return apdu


def _field(tag: int, content: bytes) -> bytes:
    return bytes([tag]) + counted(content)


def _decode_fields(apdu: bytes, tag: int) -> dict[int, bytes]:
    """Return the content of each field of an APDU, by the field's tag. The APDU itself must have `tag`."""
    outer = ApduReader(apdu)
    if (found := outer.number()) != tag:
        raise DlmsError(f"expected APDU 0x{tag:02x}, and got 0x{found:02x}")
    reader = ApduReader(outer.counted())
    fields = {}
    while reader.left:
        key = reader.number()
        fields[key] = reader.counted()
    return fields


def _inner_value(fields: dict[int, bytes], tag: int) -> bytes:
    """Return the content of the one tagged value that a field holds."""
    if tag not in fields:
        raise DlmsError(f"field 0x{tag:02x} of the association is missing")
    return ApduReader(fields[tag], 1).counted()


def _encode_terms(terms: AssociationRequest | AssociationResponse) -> bytes:
    return _CONFORMANCE + terms.conformance.to_bytes(3) + terms.largest_apdu.to_bytes(2)


def _read_terms(reader: ApduReader) -> tuple[int, int]:
    """Read the conformance bits, and the size of the largest APDU."""
    tag = reader.take(3)
    # Old devices write the tag in one byte.
    if tag != b"\x5f\x04\x00" and tag + reader.take(1) != _CONFORMANCE:
        raise DlmsError("the conformance block is malformed")
    return reader.number(3), reader.number(2)
