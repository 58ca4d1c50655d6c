"""A DLMS server's side of the conversation. It is given bytes, and returns bytes."""

from collections.abc import Hashable, Mapping
from dataclasses import dataclass
from hmac import compare_digest
from typing import Protocol

from emcm.protocols.dlms import association as acse
from emcm.protocols.dlms import get
from emcm.protocols.dlms.association import AssociationRequest, AssociationResponse, Diagnostic, InitiateError
from emcm.protocols.dlms.get import (
    Attribute,
    DataAccessResult,
    GetNextRequest,
    GetRequest,
    GetResponseBlock,
    Result,
)
from emcm.protocols.dlms.reader import DlmsError, length
from emcm.protocols.dlms.wrapper import unwrap, wrap

SERVER = 1
PUBLIC_CLIENT = 16
PASSWORD_CLIENTS = (1, 2, 3)
LARGEST_APDU = 247
CONFORMANCE = acse.GET | acse.SELECTION | acse.BLOCKS

_SMALLEST_APDU = 12
_MOST_ASSOCIATIONS = 256
# Wireshark takes a datagram with a block of this size for STUN, and marks it as malformed.
_LIKE_STUN = 3

# Exception responses: a state error, then a service error.
_NOT_ASSOCIATED = bytes([get.EXCEPTION, 1, 1])
_NOT_NEGOTIATED = bytes([get.EXCEPTION, 1, 2])
_TOO_LONG = bytes([get.EXCEPTION, 1, 4])
_UNKNOWN_SERVICE = bytes([get.EXCEPTION, 2, 2])
_MALFORMED = bytes([get.EXCEPTION, 2, 3])


@dataclass(slots=True)
class Association:
    client: int
    conformance: int
    largest_apdu: int
    # A long value on its way.
    sending: bytes = b""
    blocks_sent: int = 0


class LogicalDevice(Protocol):
    def read(self, attribute: Attribute, association: Association) -> Result: ...


class DlmsServer:
    """Clients 1 to 3 need `password`, and are refused if there is none."""

    __slots__ = ("_associations", "_conformance", "_device", "_password")

    def __init__(self, device: LogicalDevice, password: bytes | None, *, offers_lists: bool = False) -> None:
        self._device, self._password = device, password
        self._conformance = CONFORMANCE | (acse.LISTS if offers_lists else 0)
        self._associations: dict[tuple[Hashable, int], Association] = {}

    def receive(self, message: bytes, peer: Hashable = None) -> bytes | None:
        """Answer a wrapped APDU. Raises DlmsError if the wrapper is bad, and is silent if it is another's."""
        client, server, apdu = unwrap(message)
        if server != SERVER:
            return None
        try:
            answer = self._answer(apdu, (peer, client))
        except DlmsError:
            answer = _MALFORMED
        return wrap(server, client, answer)

    def forget(self, peer: Hashable) -> None:
        for client in (PUBLIC_CLIENT, *PASSWORD_CLIENTS):
            self._associations.pop((peer, client), None)

    def _answer(self, apdu: bytes, key: tuple[Hashable, int]) -> bytes:
        tag = apdu[0] if apdu else None
        if len(apdu) > LARGEST_APDU:
            return _TOO_LONG
        if tag == acse.AARQ:
            self._associations.pop(key, None)
            return acse.encode_verdict(self._associate(acse.decode_proposal(apdu), key))
        if tag == acse.RLRQ:
            acse.check_release(apdu, acse.RLRQ)
            self._associations.pop(key, None)
            return acse.encode_release(acse.RLRE)
        if tag != get.GET_REQUEST:
            return _UNKNOWN_SERVICE
        if (association := self._associations.pop(key, None)) is None:
            return _NOT_ASSOCIATED
        self._associations[key] = association  # now the last to be evicted
        request = get.decode_request(apdu)
        return (
            self._get(request, association)
            if isinstance(request, GetRequest)
            else _go_on(request, association)
        )

    def _associate(self, proposal: AssociationRequest, key: tuple[Hashable, int]) -> AssociationResponse:
        conformance = proposal.conformance & self._conformance
        if diagnostic := self._authenticate(proposal, client := key[1]):
            return AssociationResponse(False, conformance, LARGEST_APDU, diagnostic)
        problems: Mapping[InitiateError, bool] = {
            InitiateError.VERSION_TOO_LOW: proposal.version < acse.DLMS_VERSION,
            InitiateError.INCOMPATIBLE_CONFORMANCE: not conformance & acse.GET,
            InitiateError.APDU_SIZE_TOO_SHORT: 0 < proposal.largest_apdu < _SMALLEST_APDU,
        }
        for error in filter(problems.get, problems):
            return AssociationResponse(False, diagnostic=Diagnostic.NO_REASON_GIVEN, initiate_error=error)
        # Nothing tells of a UDP client that has left.
        if len(self._associations) == _MOST_ASSOCIATIONS:
            del self._associations[next(iter(self._associations))]
        largest_apdu = min(proposal.largest_apdu or LARGEST_APDU, LARGEST_APDU)
        self._associations[key] = Association(client, conformance, largest_apdu)
        return AssociationResponse(True, conformance, LARGEST_APDU)

    def _authenticate(self, proposal: AssociationRequest, client: int) -> Diagnostic:
        if proposal.context != acse.LOGICAL_NAMES:
            return Diagnostic.CONTEXT_NOT_SUPPORTED
        if client == PUBLIC_CLIENT:
            plain = proposal.mechanism == acse.NO_SECURITY
            return Diagnostic.NONE if plain else Diagnostic.MECHANISM_NOT_RECOGNISED
        if client not in PASSWORD_CLIENTS:
            return Diagnostic.NO_REASON_GIVEN
        if proposal.mechanism == acse.NO_SECURITY:
            return Diagnostic.AUTHENTICATION_REQUIRED
        if proposal.mechanism != acse.PASSWORD:
            return Diagnostic.MECHANISM_NOT_RECOGNISED
        if not self._password or not compare_digest(proposal.password or b"", self._password):
            return Diagnostic.AUTHENTICATION_FAILURE
        return Diagnostic.NONE

    def _get(self, request: GetRequest, association: Association) -> bytes:
        """A list is answered even if it was not negotiated, as coordinators send one regardless."""
        association.sending, association.blocks_sent = b"", 0
        if not association.conformance & acse.SELECTION and any(a.selection for a in request.attributes):
            return _NOT_NEGOTIATED
        results = [self._device.read(attribute, association) for attribute in request.attributes]
        head = bytes([get.GET_RESPONSE, get.WITH_LIST if request.with_list else get.NORMAL, request.invoke])
        body = get.encode_results(results, request.with_list)
        if len(head) + len(body) <= association.largest_apdu:
            return head + body
        if not association.conformance & acse.BLOCKS:
            return _TOO_LONG
        # The blocks of a single value don't carry its choice between data and a refusal.
        association.sending = body if request.with_list else body[1:]
        return _go_on(GetNextRequest(request.invoke, 0), association)


def _go_on(request: GetNextRequest, association: Association) -> bytes:
    """The block after `request.received`. Asking twice gets it twice, since UDP may lose the first."""
    invoke, received = request
    if not association.sending:
        return get.encode_block(
            GetResponseBlock(invoke, True, received, DataAccessResult.NO_LONG_GET_IN_PROGRESS)
        )
    room = association.largest_apdu - get.BLOCK_HEADER_SIZE
    size = room - len(length(room))
    while size > 2 * _LIKE_STUN and len(association.sending) % size == _LIKE_STUN:
        size -= 1
    content = association.sending[received * size : (received + 1) * size]
    if received not in (association.blocks_sent, association.blocks_sent - 1):
        association.sending = b""
        return get.encode_block(
            GetResponseBlock(invoke, True, received, DataAccessResult.DATA_BLOCK_NUMBER_INVALID)
        )
    if not content:
        return get.encode_block(
            GetResponseBlock(invoke, True, received, DataAccessResult.NO_LONG_GET_IN_PROGRESS)
        )
    association.blocks_sent = received + 1
    last = association.blocks_sent * size >= len(association.sending)
    return get.encode_block(GetResponseBlock(invoke, last, association.blocks_sent, content))
