"""The APDUs of GET, the service that reads one attribute or a list of them.

An answer that fits in one APDU comes whole. A longer one comes in numbered blocks, and the client asks for
each block after the first. Every APDU starts with a tag, a kind and an invoke byte. The answer repeats the
request's invoke byte, whose low four bits are the invoke id.
"""

import re
import struct
from collections.abc import Sequence
from enum import IntEnum
from typing import NamedTuple

from emcm.formats.values import quoted
from emcm.kernel.errors import InputError
from emcm.protocols.dlms.data import Data, encode, read_data
from emcm.protocols.dlms.reader import ApduReader, DlmsError, counted, length

GET_REQUEST = 0xC0
GET_RESPONSE = 0xC4
EXCEPTION = 0xD8
_SERVICE_ERROR = 0x0E
# The APDUs with which a server refuses a request as a whole.
REFUSING_TAGS = (EXCEPTION, _SERVICE_ERROR)
# The kinds of request and response.
NORMAL = 1
BLOCK = 2
WITH_LIST = 3
# How many bytes of a block's APDU come before the length of its content.
BLOCK_HEADER_SIZE = 9

# An attribute's class, OBIS code and number.
_DESCRIPTOR = struct.Struct(">H6sb")


class DataAccessResult(IntEnum):
    """Why the server did not give an attribute. A code that we don't know becomes OTHER_REASON."""

    HARDWARE_FAULT = 1
    TEMPORARY_FAILURE = 2
    READ_WRITE_DENIED = 3
    OBJECT_UNDEFINED = 4
    OBJECT_CLASS_INCONSISTENT = 9
    OBJECT_UNAVAILABLE = 11
    TYPE_UNMATCHED = 12
    SCOPE_OF_ACCESS_VIOLATED = 13
    DATA_BLOCK_UNAVAILABLE = 14
    LONG_GET_ABORTED = 15
    NO_LONG_GET_IN_PROGRESS = 16
    DATA_BLOCK_NUMBER_INVALID = 19
    OTHER_REASON = 250

    @classmethod
    def _missing_(cls, value: object) -> "DataAccessResult":
        return cls.OTHER_REASON

    def __str__(self) -> str:
        return _REFUSAL_TEXTS[self]


_REFUSAL_TEXTS = {
    DataAccessResult.HARDWARE_FAULT: "hardware fault",
    DataAccessResult.TEMPORARY_FAILURE: "temporary failure",
    DataAccessResult.READ_WRITE_DENIED: "read write denied",
    DataAccessResult.OBJECT_UNDEFINED: "object undefined",
    DataAccessResult.OBJECT_CLASS_INCONSISTENT: "object class inconsistent",
    DataAccessResult.OBJECT_UNAVAILABLE: "object unavailable",
    DataAccessResult.TYPE_UNMATCHED: "type unmatched",
    DataAccessResult.SCOPE_OF_ACCESS_VIOLATED: "scope of access violated",
    DataAccessResult.DATA_BLOCK_UNAVAILABLE: "data block unavailable",
    DataAccessResult.LONG_GET_ABORTED: "long get aborted",
    DataAccessResult.NO_LONG_GET_IN_PROGRESS: "no long get in progress",
    DataAccessResult.DATA_BLOCK_NUMBER_INVALID: "data block number invalid",
    DataAccessResult.OTHER_REASON: "other reason",
}


Result = Data | DataAccessResult


class AccessSelection(NamedTuple):
    """Selective access: which part of an attribute is wanted. `selection.py` makes and applies these."""

    selector: int
    parameters: Data


class Attribute(NamedTuple):
    """The address of one attribute of one object, and perhaps of only a part of its value."""

    class_id: int
    obis: bytes
    number: int
    selection: AccessSelection | None = None


class DlmsGetRequest(NamedTuple):
    invoke: int
    attributes: tuple[Attribute, ...]
    with_list: bool = False


class GetNextRequest(NamedTuple):
    """Asks for the next block of a long answer. `received` is the number of the last one that came."""

    invoke: int
    received: int


class GetResponse(NamedTuple):
    """A whole answer, with a result for each attribute that was asked for."""

    invoke: int
    results: list[Result]


class GetResponseBlock(NamedTuple):
    """One block of a long answer, or the reason why there is none. Blocks are numbered from 1."""

    invoke: int
    last: bool
    number: int
    content: bytes | DataAccessResult


def parse_obis(text: str) -> bytes:
    """Parse an OBIS code like `1.0.1.8.0.255` or `1-0:1.8.0*255`. A last number that is left out is 255."""
    parts = re.split(r"[-.:*]", text.strip())
    are_bytes = all(re.fullmatch(r"[0-9]{1,3}", part) and int(part) < 256 for part in parts)
    if len(parts) not in (5, 6) or not are_bytes:
        raise InputError(f"{quoted(text)} is not an OBIS code", "write it like 1.0.1.8.0.255")
    return bytes(map(int, parts)).ljust(6, b"\xff")


def format_obis(obis: bytes) -> str:
    return ".".join(map(str, obis))


def encode_request(request: DlmsGetRequest | GetNextRequest) -> bytes:
    if isinstance(request, GetNextRequest):
        return bytes([GET_REQUEST, BLOCK, request.invoke]) + request.received.to_bytes(4)
    head = bytes([GET_REQUEST, WITH_LIST if request.with_list else NORMAL, request.invoke])
    count = length(len(request.attributes)) if request.with_list else b""
    return head + count + b"".join(map(_encode_attribute, request.attributes))


def _encode_attribute(attribute: Attribute) -> bytes:
    descriptor = _DESCRIPTOR.pack(attribute.class_id, attribute.obis, attribute.number)
    selection = attribute.selection
    if selection is None:
        return descriptor + b"\0"
    return descriptor + bytes([1, selection.selector]) + encode(selection.parameters)


def decode_request(apdu: bytes) -> DlmsGetRequest | GetNextRequest:
    """Decode a GET request of any kind. Raises DlmsError if it is malformed, or is some other APDU."""
    reader = ApduReader(apdu)
    tag, kind, invoke = reader.take(3)
    if tag != GET_REQUEST or kind not in (NORMAL, BLOCK, WITH_LIST):
        raise DlmsError(f"{apdu[:2].hex()} does not start a GET request")
    request: DlmsGetRequest | GetNextRequest
    if kind == BLOCK:
        request = GetNextRequest(invoke, reader.number(4))
    else:
        with_list = kind == WITH_LIST
        count = reader.length() if with_list else 1
        attributes = tuple([_read_attribute(reader) for _ in range(count)])
        request = DlmsGetRequest(invoke, attributes, with_list)
    reader.end()
    return request


def _read_attribute(reader: ApduReader) -> Attribute:
    class_id, obis, number = _DESCRIPTOR.unpack(reader.take(_DESCRIPTOR.size))
    has_selection = reader.number()
    selection = AccessSelection(reader.number(), read_data(reader)) if has_selection else None
    return Attribute(class_id, obis, number, selection)


def encode_results(results: Sequence[Result], with_list: bool) -> bytes:
    """Encode what follows the invoke byte of a whole answer. A result is 0 and a value, or 1 and a reason."""
    parts = [length(len(results))] if with_list else []
    for result in results:
        if isinstance(result, DataAccessResult):
            parts.append(bytes([1, result]))
        else:
            parts.append(b"\0" + encode(result))
    return b"".join(parts)


def decode_results(encoded: bytes, with_list: bool) -> list[Result]:
    """Decode what `encode_results` writes. Raises DlmsError if it is malformed."""
    reader = ApduReader(encoded)
    count = reader.length() if with_list else 1
    results: list[Result] = []
    for _ in range(count):
        is_refusal = reader.number()
        results.append(DataAccessResult(reader.number()) if is_refusal else read_data(reader))
    reader.end()
    return results


def encode_block(block: GetResponseBlock) -> bytes:
    head = bytes([GET_RESPONSE, BLOCK, block.invoke, block.last]) + block.number.to_bytes(4)
    if isinstance(block.content, DataAccessResult):
        return head + bytes([1, block.content])
    return head + b"\0" + counted(block.content)


def decode_response(apdu: bytes) -> GetResponse | GetResponseBlock:
    """Decode a whole answer or one block. Raises DlmsError if it is malformed, or is some other APDU."""
    reader = ApduReader(apdu)
    tag, kind, invoke = reader.take(3)
    if tag != GET_RESPONSE or kind not in (NORMAL, BLOCK, WITH_LIST):
        what = "the server's exception" if tag == EXCEPTION else "the answer"
        raise DlmsError(f"expected a GET response, and got {what} {apdu[:3].hex()}")
    if kind != BLOCK:
        return GetResponse(invoke, decode_results(apdu[3:], kind == WITH_LIST))
    last = bool(reader.number())
    number = reader.number(4)
    is_refusal = reader.number()
    content = DataAccessResult(reader.number()) if is_refusal else reader.counted()
    reader.end()
    return GetResponseBlock(invoke, last, number, content)
