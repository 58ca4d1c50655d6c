"""A DLMS client's side of the conversation, with no I/O.

Each operation of `DlmsClient` is a generator, of the type `Conversation`. Its driver owns the socket and the
clock, and repeats these steps until the generator returns its result:

1. Send the request that the generator yields, and set a deadline for the answer.
2. Pass the next message that arrives to the generator's `send`.
3. If the generator yields KEEP_WAITING, that was not its answer. Send nothing, and keep the same deadline.
4. At the deadline, throw DlmsTimeoutError into the generator.
"""

from collections.abc import Callable, Generator, Sequence
from functools import partial
from typing import TypeVar

from emcm.protocols.dlms import association as acse
from emcm.protocols.dlms import get
from emcm.protocols.dlms.association import AssociationRequest, Diagnostic
from emcm.protocols.dlms.data import Data
from emcm.protocols.dlms.get import (
    Attribute,
    DataAccessResult,
    DlmsGetRequest,
    GetNextRequest,
    GetResponse,
    GetResponseBlock,
    Result,
    format_obis,
)
from emcm.protocols.dlms.matching import PendingGet, ResponseMatcher
from emcm.protocols.dlms.reader import DlmsError
from emcm.protocols.dlms.server import SERVER
from emcm.protocols.dlms.wrapper import unwrap, wrap

T = TypeVar("T")
# It yields requests, is sent the messages that arrive, and returns a T.
Conversation = Generator[bytes, bytes, T]

KEEP_WAITING = b""
LONGEST_VALUE = 16 * 1024 * 1024
LONGEST_PASSWORD = 125

_PROPOSED_CONFORMANCE = acse.GET | acse.SELECTION | acse.BLOCKS | acse.LISTS
_LARGEST_APDU = 1200
_MOST_ATTEMPTS = 8
# The high bits of the invoke byte: the request wants an answer, and has high priority.
_INVOKE_FLAGS = 0xC0
# By the diagnostic of a refused association: the cause and the fix to show.
_REFUSALS: dict[int, tuple[str, str]] = {
    Diagnostic.CONTEXT_NOT_SUPPORTED: ("it wants short names or encryption", "emcm has neither"),
    Diagnostic.MECHANISM_NOT_RECOGNISED: ("this client may not use a password", "check the client's address"),
    Diagnostic.MECHANISM_REQUIRED: ("this client needs a password", "give one, or use client 16"),
    Diagnostic.AUTHENTICATION_FAILURE: ("the password is wrong", ""),
    Diagnostic.AUTHENTICATION_REQUIRED: ("this client needs a password", "give one, or use client 16"),
}


class DlmsTimeoutError(DlmsError):
    """The answer to a request did not come in time."""


class PasswordRefusedError(DlmsError):
    """The meter did not accept the password. Sending it again could lock the meter."""


class DlmsClient:
    """One client of one meter: `associate`, then `read` or `get`, then `release`.

    `address` and `server` are the two addresses in the wrapper. `requests_before` says where the invoke ids
    go on from, after an earlier client on the same port.
    """

    def __init__(
        self,
        address: int,
        password: bytes | None = None,
        server: int = SERVER,
        *,
        over_udp: bool = False,
        requests_before: int = 0,
    ) -> None:
        self._address = address
        self._password = password
        self._server = server
        self._matcher = ResponseMatcher(over_udp=over_udp, requests_before=requests_before)
        self.conformance = 0
        # True from the AARQ on, even if no answer comes, until a refusal or a release.
        self.may_be_associated = False

    def associate(self) -> Conversation[None]:
        """Open an association. A refusal raises DlmsError, or PasswordRefusedError if a password was sent."""
        mechanism = acse.NO_SECURITY if self._password is None else acse.PASSWORD
        request = AssociationRequest(_PROPOSED_CONFORMANCE, _LARGEST_APDU, self._password, mechanism)
        self.may_be_associated = True
        answer = yield from self._ask(acse.encode_aarq(request), partial(_has_tag, acse.AARE))
        response = acse.decode_aare(answer)
        if not response.accepted:
            self.may_be_associated = False
            unknown = f"diagnostic {response.diagnostic}", "check the client's address"
            cause, fix = _REFUSALS.get(response.diagnostic, unknown)
            # Many meters give no reason for refusing a password.
            error_type = DlmsError if self._password is None else PasswordRefusedError
            raise error_type(f"the meter refused client {self._address}: {cause}", fix)
        self.conformance = response.conformance

    def release(self, reason: int = acse.RELEASE_NORMAL) -> Conversation[None]:
        answer = yield from self._ask(acse.encode_release(acse.RLRQ, reason), partial(_has_tag, acse.RLRE))
        acse.check_release(answer, acse.RLRE)
        self.may_be_associated = False

    def read(self, attribute: Attribute) -> Conversation[Data]:
        """Read one attribute. Raises DlmsError if the meter refuses it."""
        (result,) = yield from self.get([attribute])
        if isinstance(result, DataAccessResult):
            what = f"attribute {attribute.number} of {format_obis(attribute.obis)}"
            raise DlmsError(f"the meter refused {what}: {result}")
        return result

    def get(self, attributes: Sequence[Attribute]) -> Conversation[list[Result]]:
        """Read attributes, and return a value or a refusal for each. Several go as one list.

        Over UDP, an answer that may be a copy of an old one is asked for again, as `matching.py` explains.
        """
        earlier: tuple[PendingGet, ...] = ()
        while len(earlier) < _MOST_ATTEMPTS:
            attempt = self._matcher.new_attempt(earlier)
            try:
                results = yield from self._try_get(attributes, attempt)
                if not attempt.needs_confirming:
                    return results
            except DlmsError:
                if not attempt.needs_confirming:
                    raise
            earlier += (attempt,)
        raise DlmsError("copies of old answers keep coming, and the true one can't be told", "use TCP")

    def _try_get(self, attributes: Sequence[Attribute], attempt: PendingGet) -> Conversation[list[Result]]:
        """Make one attempt at a GET, and decode its answer, whether that comes whole or in blocks."""
        with_list = len(attributes) > 1
        request = DlmsGetRequest(_INVOKE_FLAGS | attempt.invoke, tuple(attributes), with_list)
        response = yield from self._exchange(request, attempt)
        if isinstance(response, GetResponse):
            results = response.results
        else:
            content = yield from self._gather_blocks(response, attempt)
            if isinstance(content, DataAccessResult):
                results = [content for _ in attributes]
            else:
                # The blocks of a single value leave out the 0 that marks it as a value.
                results = get.decode_results(content if with_list else b"\0" + content, with_list)
        if len(results) != len(attributes):
            raise DlmsError(f"asked for {len(attributes)} values, and got {len(results)}")
        return results

    def _gather_blocks(
        self, first: GetResponseBlock, attempt: PendingGet
    ) -> Conversation[bytes | DataAccessResult]:
        """Ask for the blocks that follow `first`. Return all of their content, or the server's refusal."""
        block: GetResponse | GetResponseBlock = first
        gathered = bytearray()
        expected = 1
        while isinstance(block, GetResponseBlock):
            if isinstance(block.content, DataAccessResult):
                return block.content
            if block.number != expected:
                raise DlmsError(f"expected block {expected}, and got block {block.number}")
            gathered += block.content
            if block.last:
                return bytes(gathered)
            if not block.content or len(gathered) > LONGEST_VALUE:
                raise DlmsError(f"the blocks are empty, or go on past {LONGEST_VALUE:,} bytes")
            block = yield from self._exchange(GetNextRequest(block.invoke, expected), attempt)
            expected += 1
        raise DlmsError("a whole answer came in the middle of the blocks")

    def _exchange(
        self, request: DlmsGetRequest | GetNextRequest, attempt: PendingGet
    ) -> Conversation[GetResponse | GetResponseBlock]:
        """Send one APDU of a GET, and return the response to it."""
        block_number = request.received + 1 if isinstance(request, GetNextRequest) else 1
        attempt.ask_for(block_number)
        is_answer = partial(self._matcher.answers_get, attempt, block_number)
        answer = yield from self._ask(get.encode_request(request), is_answer, attempt)
        return get.decode_response(answer)

    def _ask(
        self, request: bytes, is_answer: Callable[[bytes, bool], bool], attempt: PendingGet | None = None
    ) -> Conversation[bytes]:
        """Send an APDU, and return the first one to arrive for which `is_answer(apdu, is_new)` is true.

        An exception from the meter raises DlmsError: at once if it can only be about this request, or else at
        the deadline.
        """
        to_send = wrap(self._address, self._server, request)
        # The last bad message and the last exception that were skipped. Either may explain a timeout.
        stray: DlmsError | None = None
        exception: DlmsError | None = None
        while True:
            try:
                message = yield to_send
            except DlmsTimeoutError as silence:
                if exception is None and stray is not None:
                    raise DlmsTimeoutError(f"{silence.cause} ({stray.cause})", stray.fix) from None
                raise exception or silence from None
            to_send = KEEP_WAITING
            try:
                apdu = self._unwrap(message)
            except DlmsError as error:
                stray = error
                continue
            is_new = self._matcher.record(apdu)
            if is_answer(apdu, is_new):
                return apdu
            if apdu[0] in get.REFUSING_TAGS:
                exception = DlmsError(f"the meter sent the exception {apdu[:4].hex()}, and no answer")
                if self._matcher.is_exception_for(attempt, is_new):
                    raise exception

    def _unwrap(self, message: bytes) -> bytes:
        """Return a message's APDU. Raises DlmsError if it has none, or is not from our server to us."""
        source, destination, apdu = unwrap(message)
        if (source, destination) != (self._server, self._address):
            raise DlmsError(f"a message came from {source} to {destination}", "check the two addresses")
        if not apdu:
            raise DlmsError("an empty message came")
        return apdu


def _has_tag(tag: int, apdu: bytes, _is_new: bool) -> bool:
    return apdu[0] == tag
