"""A DLMS client's side of the conversation, as generators that yield a request and are sent each message.

A generator that is sent something other than its answer yields KEEP_WAITING. Whoever drives it then sends
nothing, and keeps the same deadline. At the deadline, it throws NoAnswerError into the generator.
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
    GetNextRequest,
    GetRequest,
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
Talk = Generator[bytes, bytes, T]

KEEP_WAITING = b""
LONGEST_VALUE = 16 << 20
LONGEST_PASSWORD = 125

_PROPOSED = acse.GET | acse.SELECTION | acse.BLOCKS | acse.LISTS
_LARGEST_APDU = 1200
_MOST_ATTEMPTS = 8
# Confirmed, of high priority.
_INVOKE_FLAGS = 0xC0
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
    """`requests_before` says where the invoke ids go on from, after an earlier client on the same port."""

    def __init__(
        self,
        address: int,
        password: bytes | None = None,
        server: int = SERVER,
        *,
        over_udp: bool = False,
        requests_before: int = 0,
    ) -> None:
        self._address, self._password, self._server = address, password, server
        self._matcher = ResponseMatcher(over_udp=over_udp, requests_before=requests_before)
        self.conformance = 0
        # True from the AARQ on, even if no answer comes, until a refusal or a release.
        self.may_be_associated = False

    def associate(self) -> Talk[None]:
        mechanism = acse.NO_SECURITY if self._password is None else acse.PASSWORD
        proposal = AssociationRequest(_PROPOSED, _LARGEST_APDU, self._password, mechanism)
        self.may_be_associated = True
        answer = yield from self._ask(acse.encode_proposal(proposal), partial(_has_tag, acse.AARE))
        verdict = acse.decode_verdict(answer)
        if not verdict.accepted:
            self.may_be_associated = False
            unknown = f"diagnostic {verdict.diagnostic}", "check the client's address"
            why, fix = _REFUSALS.get(verdict.diagnostic, unknown)
            # Many meters give no reason for refusing a password.
            kind = DlmsError if self._password is None else PasswordRefusedError
            raise kind(f"the meter refused client {self._address}: {why}", fix)
        self.conformance = verdict.conformance

    def release(self, reason: int = acse.RELEASE_NORMAL) -> Talk[None]:
        answer = yield from self._ask(acse.encode_release(acse.RLRQ, reason), partial(_has_tag, acse.RLRE))
        acse.check_release(answer, acse.RLRE)
        self.may_be_associated = False

    def read(self, attribute: Attribute) -> Talk[Data]:
        """A refusal is an error."""
        (result,) = yield from self.get([attribute])
        if isinstance(result, DataAccessResult):
            what = f"attribute {attribute.number} of {format_obis(attribute.obis)}"
            raise DlmsError(f"the meter refused {what}: {result}")
        return result

    def get(self, attributes: Sequence[Attribute]) -> Talk[list[Result]]:
        """Read attributes. Several go as one list."""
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

    def _try_get(self, attributes: Sequence[Attribute], attempt: PendingGet) -> Talk[list[Result]]:
        request = GetRequest(_INVOKE_FLAGS | attempt.invoke, tuple(attributes), len(attributes) > 1)
        response = yield from self._exchange(request, attempt)
        if isinstance(response, GetResponse):
            results = response.results
        elif isinstance(content := (yield from self._gather(response, attempt)), DataAccessResult):
            results = [content for _ in attributes]
        else:
            results = get.decode_results(content if request.with_list else b"\0" + content, request.with_list)
        if len(results) != len(attributes):
            raise DlmsError(f"asked for {len(attributes)} values, and got {len(results)}")
        return results

    def _gather(self, first: GetResponseBlock, attempt: PendingGet) -> Talk[bytes | DataAccessResult]:
        block: GetResponse | GetResponseBlock = first
        gathered, expected = bytearray(), 1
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
        self, request: GetRequest | GetNextRequest, attempt: PendingGet
    ) -> Talk[GetResponse | GetResponseBlock]:
        block_number = request.received + 1 if isinstance(request, GetNextRequest) else 1
        attempt.ask_for(block_number)
        is_answer = partial(self._matcher.answers_get, attempt, block_number)
        return get.decode_response((yield from self._ask(get.encode_request(request), is_answer, attempt)))

    def _ask(
        self, request: bytes, is_answer: Callable[[bytes, bool], bool], attempt: PendingGet | None = None
    ) -> Talk[bytes]:
        """Send an APDU, and return the first that `is_answer` takes, given it and whether it is new."""
        to_send = wrap(self._address, self._server, request)
        # What was skipped may explain a silence.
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
            is_new = self._matcher.note(apdu)
            if is_answer(apdu, is_new):
                return apdu
            if apdu[0] in get.REFUSING_TAGS:
                exception = DlmsError(f"the meter sent the exception {apdu[:4].hex()}, and no answer")
                if self._matcher.is_exception_for(attempt, is_new):
                    raise exception

    def _unwrap(self, message: bytes) -> bytes:
        source, destination, apdu = unwrap(message)
        if (source, destination) != (self._server, self._address):
            raise DlmsError(f"a message came from {source} to {destination}", "check the two addresses")
        if not apdu:
            raise DlmsError("an empty message came")
        return apdu


def _has_tag(tag: int, apdu: bytes, _is_new: bool) -> bool:
    return apdu[0] == tag
