"""A DLMS client's side of the conversation, as generators that yield a request and are sent its answer."""

from collections.abc import Generator, Sequence
from typing import TypeVar

from emcm.protocols.dlms import association as acse
from emcm.protocols.dlms import get
from emcm.protocols.dlms.association import Diagnostic, Proposal
from emcm.protocols.dlms.data import Data
from emcm.protocols.dlms.get import Answer, Attribute, Block, Get, GetNext, Refusal, Result, format_obis
from emcm.protocols.dlms.reader import DlmsError
from emcm.protocols.dlms.server import SERVER
from emcm.protocols.dlms.wrapper import unwrap, wrap

T = TypeVar("T")
Talk = Generator[bytes, bytes, T]

LONGEST_VALUE = 16 << 20
LONGEST_PASSWORD = 125

_PROPOSED = acse.GET | acse.SELECTION | acse.BLOCKS | acse.LISTS
_LARGEST_APDU = 1200
# Confirmed, of high priority.
_INVOKE_FLAGS = 0xC0
_REFUSALS: dict[int, tuple[str, str]] = {
    Diagnostic.CONTEXT_NOT_SUPPORTED: ("it wants short names or encryption", "emcm has neither"),
    Diagnostic.MECHANISM_NOT_RECOGNISED: ("this client may not use a password", "check the client's address"),
    Diagnostic.MECHANISM_REQUIRED: ("this client needs a password", "give one, or use client 16"),
    Diagnostic.AUTHENTICATION_FAILURE: ("the password is wrong", ""),
    Diagnostic.AUTHENTICATION_REQUIRED: ("this client needs a password", "give one, or use client 16"),
}


class Client:
    def __init__(self, address: int, password: bytes | None = None, server: int = SERVER) -> None:
        self._address, self._password, self._server = address, password, server
        self._invoke = 0
        self.conformance = 0

    def associate(self) -> Talk[None]:
        mechanism = acse.NO_SECURITY if self._password is None else acse.PASSWORD
        proposal = Proposal(_PROPOSED, _LARGEST_APDU, self._password, mechanism)
        verdict = acse.decode_verdict((yield from self._ask(acse.encode_proposal(proposal))))
        if not verdict.accepted:
            unknown = f"diagnostic {verdict.diagnostic}", "check the client's address"
            why, fix = _REFUSALS.get(verdict.diagnostic, unknown)
            raise DlmsError(f"the meter refused client {self._address}: {why}", fix)
        self.conformance = verdict.conformance

    def release(self, reason: int = acse.RELEASE_NORMAL) -> Talk[None]:
        acse.check_release((yield from self._ask(acse.encode_release(acse.RLRQ, reason))), acse.RLRE)

    def read(self, attribute: Attribute) -> Talk[Data]:
        """A refusal is an error."""
        (result,) = yield from self.get([attribute])
        if isinstance(result, Refusal):
            what = f"attribute {attribute.number} of {format_obis(attribute.obis)}"
            raise DlmsError(f"the meter refused {what}: {result}")
        return result

    def get(self, attributes: Sequence[Attribute]) -> Talk[list[Result]]:
        """Several attributes go as one list."""
        self._invoke = (self._invoke + 1) % 16
        request = Get(_INVOKE_FLAGS | self._invoke, tuple(attributes), len(attributes) > 1)
        response = yield from self._exchange(request)
        if isinstance(response, Answer):
            results = response.results
        elif isinstance(content := (yield from self._gather(response)), Refusal):
            results = [content for _ in attributes]
        else:
            results = get.decode_results(content if request.with_list else b"\0" + content, request.with_list)
        if len(results) != len(attributes):
            raise DlmsError(f"asked for {len(attributes)} values, and got {len(results)}")
        return results

    def _gather(self, first: Block) -> Talk[bytes | Refusal]:
        block: Answer | Block = first
        gathered, expected = bytearray(), 1
        while isinstance(block, Block):
            if isinstance(block.content, Refusal):
                return block.content
            if block.number != expected:
                raise DlmsError(f"expected block {expected}, and got block {block.number}")
            gathered += block.content
            if block.last:
                return bytes(gathered)
            if not block.content or len(gathered) > LONGEST_VALUE:
                raise DlmsError(f"the blocks are empty, or go on past {LONGEST_VALUE:,} bytes")
            block = yield from self._exchange(GetNext(block.invoke, expected))
            expected += 1
        raise DlmsError("a whole answer came in the middle of the blocks")

    def _exchange(self, request: Get | GetNext) -> Talk[Answer | Block]:
        response = get.decode_response((yield from self._ask(get.encode_request(request))))
        if response.invoke & 0x0F != request.invoke & 0x0F:
            raise DlmsError("the answer is to another request")
        return response

    def _ask(self, apdu: bytes) -> Talk[bytes]:
        source, destination, answer = unwrap((yield wrap(self._address, self._server, apdu)))
        if (source, destination) != (self._server, self._address):
            raise DlmsError(f"the answer is from {source} to {destination}", "check the two addresses")
        return answer
