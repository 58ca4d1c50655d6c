"""What a session needs in order to exchange a request message for its reply, whatever carries them.

A `Session` deals in whole messages. A `Channel` knows how they cross a line: their framing, the timers and
repeats, and what has to be agreed before the logon. `PacketChannel` is the one for C12.18 and C12.21,
and `ApduChannel` for C12.22.

An exchange has two halves. The channel's `link` turns the request into bytes, and bytes into the reply, with
no I/O. On the in-memory line that is all, and a campaign does it a million times, so the session calls the
link itself. Whenever the reply is not there at once, `Channel.await_reply` does the rest.

Each method is given the line, because a session's user may wrap that for a while, as to set a deadline.
"""

from collections.abc import Awaitable, Callable
from typing import Protocol

from emcm.client.passwords import Secret
from emcm.kernel.clock import MILLISECOND
from emcm.links.line import Line, LinkError
from emcm.protocols.c1218.services import Identity, ResponseCode, describe_code

# Sends a request through the session, and returns its reply.
Exchange = Callable[[bytes], Awaitable[bytes]]

# A meter that has been silent for this long is taken to have no reply on its way.
QUIET_US = 300 * MILLISECOND
# With these the meter says that it is still in an earlier session, or asks to begin again.
OUT_OF_STEP = (ResponseCode.ISSS, ResponseCode.RNO)
# The meter asks to be asked again later.
BUSY = (ResponseCode.BSY, ResponseCode.DNR)


class MessageLink(Protocol):
    """Turns messages into bytes, and back, with no I/O. C12.18 has `Link`, and C12.22 `ApduLink`."""

    # The whole messages that have come. The session takes them out.
    messages: list[bytes]
    # How often a request, or a part of one, has been sent again.
    repeats: int

    @property
    def packet_size(self) -> int: ...

    @property
    def max_packets(self) -> int:
        """How many packets make a message. A link that does not split messages has one."""

    @property
    def capacity(self) -> int:
        """The size of the largest message."""

    def send(self, message: bytes, now_us: int) -> bytes:
        """Start sending a message, and return the bytes to write. Raises ValueError beyond `capacity`."""

    def receive(self, data: bytes, now_us: int) -> bytes:
        """Take bytes from the line, and return those to write. Whole messages are added to `messages`."""

    def accept(self, data: bytes, now_us: int) -> bytes:
        """Return the message if the bytes are plainly just one, for which the caller has to write an ACK.

        Otherwise it changes nothing and returns nothing, and the bytes are for `receive`.
        """

    def reset(self) -> None:
        """Return to the default sizes, with no message under way."""


class Channel(Protocol):
    """Carries messages over a line, from the time that it is opened until it is closed."""

    @property
    def link(self) -> MessageLink:
        """The half that does no I/O. It is the same object for as long as the channel lasts."""

    @property
    def has_session(self) -> bool:
        """Whether to log on and off. C12.22 can do without."""

    @property
    def idle_limit_us(self) -> int:
        """How long a silence makes the meter end the session."""

    def on_open(self, line: Line) -> None:
        """Take note of a line that has just been opened."""

    async def begin(self, line: Line, ask: Exchange) -> Identity | None:
        """Do all that comes before the logon, and return what the meter says of itself.

        Returns None if the meter is out of step, so that the session has to terminate and begin again.
        """

    async def await_reply(
        self, line: Line, request: bytes, previous_request: bytes, sent_us: int, patience_us: int
    ) -> None:
        """Finish an exchange that `link.send` began, so that the reply is in `link.messages`.

        The meter may take `patience_us` longer than usual. Raises LinkError, which quotes no bytes from the
        line if either request may hold a secret.
        """

    async def send_secret(
        self, line: Line, exchange: Exchange, secret: Secret, request: bytes
    ) -> bytes | None:
        """Exchange a request that holds a secret, and count each send of it with the `PasswordGuard`.

        Returns None if the meter gives no sign of having had it.
        """

    async def listen(self, line: Line, until_us: int) -> None:
        """Let time pass with no request under way, and settle the line."""

    async def end(self, line: Line) -> None:
        """Undo what `begin` agreed, as the meter has answered terminate."""

    async def interrupt(self, line: Line, exchange: Exchange, request: bytes) -> None:
        """Abandon any exchange that is under way, and get one last request across."""


def check_accepted(what: str, reply: bytes) -> bool:
    """Return True if a step of opening a session succeeded, and False if the meter is out of step.

    Raises LinkError for any other refusal.
    """
    code = reply[0]
    if not code:
        return True
    if code in OUT_OF_STEP:
        return False
    # A reply that starts with no known code is rubbish, and its bytes may show why.
    raw = f": {reply[:32].hex(' ')}" if code >= len(ResponseCode) else ""
    raise LinkError(f"the meter refused {what}: {describe_code(code)}{raw}")
