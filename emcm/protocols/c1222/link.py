"""The client's end of a C12.22 conversation, with no I/O.

Theory of operation
-------------------

`ApduLink` takes requests in their C12.18 form, one at a time, and gives their replies in that form too. So
all that reads tables, runs procedures and executes programs works over either protocol.

| Request     | In a session                     | Without a session                                        |
| ----------- | -------------------------------- | -------------------------------------------------------- |
| logon       | also asks for an idle time       | is not sent                                              |
| security    | as it is                         | also names the user. Once accepted, it is kept           |
| read, write | alone in its APDU                | follows the security that was kept, in one APDU          |
| procedure   | a write of ST7, like any other   | the same, and a read of ST8 ends that APDU               |

The reply to that read of ST8 is kept, and answers the next request if that is the same read.

An APDU is the response only if it names the request's invocation id, comes from the meter that was called,
and has a good MAC in our security mode or a stronger one. Any other is ignored, and `ignored` says why. There
is one exception. A meter that can't check our MAC can't sign its refusal either, so an unsigned network code
is taken as a `failure`. That never claims that the request was not carried out.
"""

from dataclasses import dataclass, field
from enum import Enum, auto

from emcm.kernel.chance import derive
from emcm.kernel.clock import SECOND
from emcm.protocols.c1218 import services as psem
from emcm.protocols.c1218.packet import MAX_PACKET_SIZE
from emcm.protocols.c1218.services import MalformedError, ResponseCode
from emcm.protocols.c1219.config import PROCEDURE, PROCEDURE_RESPONSE
from emcm.protocols.c1222 import apdu, services
from emcm.protocols.c1222.apdu import ApduCodec, Epsem, Header, ReceivedApdu, Security
from emcm.protocols.c1222.eax import BadMacError
from emcm.protocols.c1222.services import NetworkCode
from emcm.protocols.c1222.titles import ApTitle, absolute, format_title

# The idle time that a logon asks for.
IDLE_S = 60
READ_RESULT = psem.read(PROCEDURE_RESPONSE)

# What an APDU may hold beside one request and the titles: ids, lengths, a MAC, security and a read of ST8.
_OVERHEAD = 96
# A smaller limit from the meter is not believed. It is C12.18's size before any negotiation.
_LEAST_CAPACITY = 56
# Our invocation ids have four bytes, of which the first is from 01 to 7F. Some peers mishandle any other.
_LOWEST_ID = 0x0100_0000
_ID_COUNT = 0x8000_0000 - _LOWEST_ID
_ID_SIZE = 4

_PROCEDURE_TABLE = PROCEDURE.to_bytes(2)
_ENDS_SESSION = (psem.LOGOFF, psem.TERMINATE, psem.DISCONNECT)
_NEEDS_NO_CLEARANCE = (*_ENDS_SESSION, psem.IDENTIFY, psem.LOGON, psem.SECURITY, psem.WAIT)
_TOO_LARGE = (NetworkCode.RQTL, NetworkCode.RSTL)
# A meter that answers security with one of these has not judged the password.
_NOT_JUDGED = (ResponseCode.BSY, ResponseCode.DNR, ResponseCode.RNO, ResponseCode.ISSS)


@dataclass(frozen=True, slots=True, kw_only=True)
class Association:
    """Which meter a client talks to, as whom, and how."""

    called: ApTitle
    calling: ApTitle
    security: Security = field(default_factory=Security)
    has_session: bool = False
    # Whether the line loses nothing, as TCP does. Then no request is sent twice.
    is_reliable: bool = False

    @property
    def meter_title(self) -> str:
        """The meter's ApTitle, as people write it."""
        return format_title(self.called)

    def request_header(self, number: int, iv: bytes) -> Header:
        """Return the header of a request with this number. In the clear, it names no key and no IV."""
        header = Header(self.called, self.calling, invocation_id(number))
        if self.security.mode:
            header.key_id = self.security.key_id
            header.iv = iv
        return header


class FailureKind(Enum):
    KEY_REFUSED = auto()
    PASSWORD_REFUSED = auto()
    UNKNOWN_TITLE = auto()
    OTHER = auto()


@dataclass(frozen=True, slots=True)
class ExchangeFailure:
    """A response that ends an exchange without a reply to its request."""

    kind: FailureKind
    # A response code in words, or what is wrong with the response.
    detail: str


@dataclass(slots=True)
class SentApdu:
    """A request that has been sent, and its response once that has come."""

    invocation_id: bytes
    # All that its APDU holds, and the place among those of the request itself.
    requests: list[bytes] = field(repr=False)
    place: int
    data: bytes = field(repr=False)
    # The latest response as it was on the wire, and the reply in it to the request itself.
    response: bytes = field(default=b"", repr=False)
    reply: bytes = field(default=b"", repr=False)
    # For a procedure: the last read of ST8 before it, if there has been one since the procedure before.
    earlier_result: "SentApdu | None" = None


def invocation_id(number: int) -> bytes:
    """Return an invocation id that every peer takes. Numbers that are near each other give different ids."""
    return (_LOWEST_ID + number % _ID_COUNT).to_bytes(_ID_SIZE)


def iv_at(now_us: int) -> bytes:
    """Return the IV for a time. It is the Unix time, as meters may refuse an IV that is far from that."""
    return (now_us // SECOND % (1 << 8 * apdu.IV_SIZE)).to_bytes(apdu.IV_SIZE)


def starts_procedure(request: bytes) -> bool:
    """Return whether a request is a write of ST7, in any form."""
    return request[0] & 0xF0 == psem.WRITE and request[1:3] == _PROCEDURE_TABLE


class ApduLink:
    """Turns one client's requests into APDUs, and APDUs into replies. `MessageLink` documents its use."""

    max_packets = 1

    def __init__(self, association: Association, user_id: int = 0) -> None:
        self.messages: list[bytes] = []
        self.repeats = 0
        # How often the latest request has been sent.
        self.sends = 0
        self.unanswered: SentApdu | None = None
        self.failure: ExchangeFailure | None = None
        # Why the latest bytes that were not the response were not, as in "its MAC is wrong".
        self.ignored = ""
        # How long a silence ends the session, as the meter granted it.
        self.idle_s = IDLE_S
        self._association = association
        self._codec = ApduCodec(association.security)
        self._user_id = user_id
        self._overhead = _OVERHEAD + len(association.called) + len(association.calling)
        self.capacity = apdu.MAX_SIZE - self._overhead
        self._unread = bytearray()
        self._result_read: SentApdu | None = None
        self._last_number: int | None = None
        self._accepted_security = b""
        self._early_reply: bytes | None = None
        # In a session, each side keeps to the IV that it began with.
        self._session_iv: bytes | None = None
        self._first_response: Header | None = None

    @property
    def packet_size(self) -> int:
        """The size of a C12.18 packet that would hold as much as one of our messages, as a clone records."""
        return min(self.capacity, MAX_PACKET_SIZE)

    def send(self, message: bytes, now_us: int) -> bytes:
        if len(message) > self.capacity:
            raise ValueError("the message is too large")
        early_reply = self._early_reply
        self.stop_waiting()
        self.sends = 0
        if self.failure is not None and self.failure.kind is not FailureKind.OTHER:
            # Any further APDU would be refused in the same way, and meters count those as attacks.
            return b""
        self.failure = None
        if early_reply is not None and message == READ_RESULT:
            self.messages.append(early_reply)
            return b""
        requests, place = self._batch(message)
        header = self._next_header(message, now_us)
        data = self._codec.build(header, Epsem(requests, self._association.security.mode))
        self.unanswered = SentApdu(header.invocation_id, requests, place, data)
        if message == READ_RESULT:
            self._result_read = self.unanswered
        elif starts_procedure(message):
            self.unanswered.earlier_result = self._result_read
            self._result_read = None
        self.sends = 1
        return data

    def resend(self, earlier: SentApdu | None = None) -> bytes:
        """Return the unanswered APDU again, or an earlier one, whose response is then awaited in its place.

        It is unchanged, so that the meter can tell a repeat.
        """
        self.unanswered = earlier or self.unanswered
        if self.unanswered is None:
            return b""
        self.sends += 1
        self.repeats += 1
        return self.unanswered.data

    def receive(self, data: bytes, now_us: int) -> bytes:
        self._unread += data
        try:
            while (whole := apdu.take_apdu(self._unread)) is not None:
                self._on_apdu(whole)
        except MalformedError as error:
            self._unread.clear()
            self.ignored = str(error)
        return b""

    def accept(self, data: bytes, now_us: int) -> bytes:
        """Take nothing. This is C12.18's short cut, and every APDU goes through `receive`."""
        return b""

    def stop_waiting(self) -> None:
        """Forget any request that is unanswered, and a reply that came ahead of its request."""
        self.unanswered = None
        self._early_reply = None
        self.ignored = ""

    def reset(self) -> None:
        self.stop_waiting()
        self.messages.clear()
        self._accepted_security = b""

    def _batch(self, message: bytes) -> tuple[list[bytes], int]:
        """Return the requests for the APDU that carries `message`, and the place of `message` among them."""
        service = message[0]
        if service == psem.LOGON:
            return [message + IDLE_S.to_bytes(2)], 0
        if self._association.has_session:
            return [message], 0
        if service == psem.SECURITY:
            return [message + self._user_id.to_bytes(2)], 0
        before = []
        if self._accepted_security and service not in _NEEDS_NO_CLEARANCE:
            before = [self._accepted_security]
        after = [READ_RESULT] if starts_procedure(message) else []
        return [*before, message, *after], len(before)

    def _next_header(self, message: bytes, now_us: int) -> Header:
        """Return a header with a new invocation id.

        The IV changes only once a second, so it is the id that keeps a key stream from being used twice. Ids
        therefore start at a number drawn from the time, and go on counting from it in a session too.
        """
        association = self._association
        if self._last_number is None:
            self._last_number = derive(now_us, association.called.hex(), "invocation id")
        self._last_number += 1
        if message[0] == psem.LOGON:
            self._session_iv = iv_at(now_us)
            self._first_response = None
        header = association.request_header(self._last_number, self._session_iv or iv_at(now_us))
        if message[0] in _ENDS_SESSION:
            self._session_iv = None
        return header

    def _on_apdu(self, data: bytes) -> None:
        exchange = self.unanswered
        if exchange is None:
            return
        try:
            response = apdu.parse(data)
            if response.header.called_invocation_id != exchange.invocation_id:
                self.ignored = self.ignored or "it answers another request"
                return
            replies = self._open(response)
        except MalformedError as error:
            self.ignored = str(error)
            return
        except BadMacError:
            self.ignored = "its MAC is wrong"
            return
        doubt = self._reason_to_doubt(response)
        if not doubt:
            self.unanswered = None
            exchange.response = data
            self._on_replies(exchange, replies, response.header)
        elif replies and services.is_network_code(replies[0][0]):
            self.unanswered = None
            self.failure = _network_failure(replies[0][0])
        else:
            self.ignored = doubt

    def _open(self, response: ReceivedApdu) -> list[bytes]:
        if response.is_segment:
            raise MalformedError("it is a segment, and segmentation is not supported")
        return self._codec.open(response, self._first_response).services

    def _reason_to_doubt(self, response: ReceivedApdu) -> str:
        """Say why a response may not be the meter's own, or nothing if it is."""
        association = self._association
        if response.mode < association.security.mode:
            return f"its security mode, {response.mode.name.lower()}, is weaker than ours"
        sender = response.header.calling
        base = association.security.base
        if sender is not None and absolute(sender, base) != absolute(association.called, base):
            return f"it is from {format_title(sender)}"
        return ""

    def _on_replies(self, exchange: SentApdu, replies: list[bytes], header: Header) -> None:
        """Take the replies of a response that is the meter's own."""
        request = exchange.requests[exchange.place]
        missing = len(exchange.requests) - len(replies)
        if missing > 0 and replies and replies[-1][0] != ResponseCode.OK:
            # The meter stopped at a refusal, or refused the APDU as a whole.
            replies = replies + replies[-1:] * missing
        elif missing:
            detail = f"its response has {len(replies)} replies to {len(exchange.requests)} requests"
            self.failure = ExchangeFailure(FailureKind.OTHER, detail)
            return
        reply = exchange.reply = replies[exchange.place]
        clearance = replies[0][0] if exchange.place else ResponseCode.OK
        if services.is_network_code(reply[0]):
            self._on_network_code(request, reply)
        elif clearance != ResponseCode.OK and clearance not in _NOT_JUDGED:
            self.failure = ExchangeFailure(FailureKind.PASSWORD_REFUSED, services.describe_code(clearance))
        elif clearance != ResponseCode.OK and reply[0] == ResponseCode.ISC:
            # The request lacked its clearance only because the meter was too busy to give it.
            self.messages.append(replies[0])
        else:
            if reply[0] == ResponseCode.OK:
                self._on_accepted(request, replies[exchange.place :], header)
            self.messages.append(reply)

    def _on_accepted(self, request: bytes, replies: list[bytes], header: Header) -> None:
        """Keep what later requests need of one that was accepted. Its own reply is the first of `replies`."""
        if request[0] == psem.LOGON:
            self._first_response = header
            self.idle_s = int.from_bytes(replies[0][1:3]) or IDLE_S
        elif request[0] == psem.SECURITY and not self._association.has_session:
            self._accepted_security = request
        elif len(replies) > 1 and replies[1][0] == ResponseCode.OK:
            self._early_reply = replies[1]

    def _on_network_code(self, request: bytes, reply: bytes) -> None:
        """Take a code that C12.18 lacks. For a table, "too large" becomes `onp`, and lowers `capacity`."""
        code = reply[0]
        # A write whose response was too large may have been made.
        was_not_done = code == NetworkCode.RQTL or services.is_read(request)
        if code not in _TOO_LARGE or not was_not_done or request[0] in _NEEDS_NO_CLEARANCE:
            self.failure = _network_failure(code)
            return
        limit = services.parse_limit(reply)
        capacity = self.capacity // 2 if limit is None else limit - self._overhead
        self.capacity = max(_LEAST_CAPACITY, min(self.capacity, capacity))
        self.messages.append(psem.REPLIES[ResponseCode.ONP])


def _network_failure(code: int) -> ExchangeFailure:
    kinds: dict[int, FailureKind] = {
        NetworkCode.SME: FailureKind.KEY_REFUSED,
        NetworkCode.UAT: FailureKind.UNKNOWN_TITLE,
    }
    return ExchangeFailure(kinds.get(code, FailureKind.OTHER), services.describe_code(code))
