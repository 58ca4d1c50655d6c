"""The GET service: one attribute or a list, answered whole or in blocks."""

import re
import struct
from collections.abc import Sequence
from enum import IntEnum
from typing import NamedTuple

from emcm.formats.values import quoted
from emcm.kernel.errors import InputError
from emcm.protocols.dlms.data import Data, encode, read_data
from emcm.protocols.dlms.reader import ApduReader, DlmsError, counted, length

GET_REQUEST, GET_RESPONSE, EXCEPTION = 0xC0, 0xC4, 0xD8
_SERVICE_ERROR = 0x0E
# The APDUs with which a server refuses a request as a whole.
REFUSING_TAGS = (EXCEPTION, _SERVICE_ERROR)
NORMAL, BLOCK, WITH_LIST = 1, 2, 3
# All that comes before a block's length.
BLOCK_HEADER_SIZE = 9

_DESCRIPTOR = struct.Struct(">H6sb")


class DataAccessResult(IntEnum):
    """Why an attribute was not given: a data-access-result."""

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
    selector: int
    parameters: Data


class Attribute(NamedTuple):
    class_id: int
    obis: bytes
    number: int
    selection: AccessSelection | None = None


class GetRequest(NamedTuple):
    invoke: int
    attributes: tuple[Attribute, ...]
    with_list: bool = False


class GetNextRequest(NamedTuple):
    invoke: int
    received: int


class GetResponse(NamedTuple):
    invoke: int
    results: list[Result]


class GetResponseBlock(NamedTuple):
    invoke: int
    last: bool
    number: int
    content: bytes | DataAccessResult


def parse_obis(text: str) -> bytes:
    """From `1.0.1.8.0.255` or `1-0:1.8.0*255`. The last number may be left out."""
    parts = re.split(r"[-.:*]", text.strip())
    if len(parts) not in (5, 6) or not all(re.fullmatch(r"[0-9]{1,3}", p) and int(p) < 256 for p in parts):
        raise InputError(f"{quoted(text)} is not an OBIS code", "write it like 1.0.1.8.0.255")
    return bytes(map(int, parts)).ljust(6, b"\xff")


def format_obis(obis: bytes) -> str:
    return ".".join(map(str, obis))


def encode_request(request: GetRequest | GetNextRequest) -> bytes:
    if isinstance(request, GetNextRequest):
        return bytes([GET_REQUEST, BLOCK, request.invoke]) + request.received.to_bytes(4)
    head = bytes([GET_REQUEST, WITH_LIST if request.with_list else NORMAL, request.invoke])
    count = length(len(request.attributes)) if request.with_list else b""
    return head + count + b"".join(map(_encode_attribute, request.attributes))


def _encode_attribute(attribute: Attribute) -> bytes:
    descriptor, selection = _DESCRIPTOR.pack(*attribute[:3]), attribute.selection
    if selection is None:
        return descriptor + b"\0"
    return descriptor + bytes([1, selection.selector]) + encode(selection.parameters)


def decode_request(apdu: bytes) -> GetRequest | GetNextRequest:
    reader = ApduReader(apdu)
    tag, kind, invoke = reader.take(3)
    if tag != GET_REQUEST or kind not in (NORMAL, BLOCK, WITH_LIST):
        raise DlmsError(f"{apdu[:2].hex()} does not start a GET request")
    request: GetRequest | GetNextRequest
    if kind == BLOCK:
        request = GetNextRequest(invoke, reader.number(4))
    else:
        count = reader.length() if kind == WITH_LIST else 1
        request = GetRequest(
            invoke, tuple([_read_attribute(reader) for _ in range(count)]), kind == WITH_LIST
        )
    reader.end()
    return request


def _read_attribute(reader: ApduReader) -> Attribute:
    class_id, obis, index = _DESCRIPTOR.unpack(reader.take(_DESCRIPTOR.size))
    selection = AccessSelection(reader.number(), read_data(reader)) if reader.number() else None
    return Attribute(class_id, obis, index, selection)


def encode_results(results: Sequence[Result], with_list: bool) -> bytes:
    """What follows the invoke byte of a whole answer."""
    each = (bytes([1, r]) if isinstance(r, DataAccessResult) else b"\0" + encode(r) for r in results)
    return (length(len(results)) if with_list else b"") + b"".join(each)


def decode_results(encoded: bytes, with_list: bool) -> list[Result]:
    reader = ApduReader(encoded)
    count = reader.length() if with_list else 1
    results = [
        DataAccessResult(reader.number()) if reader.number() else read_data(reader) for _ in range(count)
    ]
    reader.end()
    return results


def encode_block(block: GetResponseBlock) -> bytes:
    head = bytes([GET_RESPONSE, BLOCK, block.invoke, block.last]) + block.number.to_bytes(4)
    if isinstance(block.content, DataAccessResult):
        return head + bytes([1, block.content])
    return head + b"\0" + counted(block.content)


def decode_response(apdu: bytes) -> GetResponse | GetResponseBlock:
    reader = ApduReader(apdu)
    tag, kind, invoke = reader.take(3)
    if tag != GET_RESPONSE or kind not in (NORMAL, BLOCK, WITH_LIST):
        what = "the server's exception" if tag == EXCEPTION else "the answer"
        raise DlmsError(f"expected a GET response, and got {what} {apdu[:3].hex()}")
    if kind != BLOCK:
        return GetResponse(invoke, decode_results(apdu[3:], kind == WITH_LIST))
    last, number = bool(reader.number()), reader.number(4)
    block = GetResponseBlock(
        invoke, last, number, DataAccessResult(reader.number()) if reader.number() else reader.counted()
    )
    reader.end()
    return block
