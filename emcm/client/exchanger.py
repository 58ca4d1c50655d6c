"""The part of a session that sends one request and gets its first reply, whatever that says.

An in-memory line answers at once, so sending is a plain call, which often has the reply already. Only if it
has not is anything awaited. `Session` adds the logon, the retries and the logoff.
"""

from emcm.client.channel import Channel
from emcm.client.expected import BegunExchange, ExpectedExchanges, exchange_while_expected
from emcm.client.settings import ClientSettings
from emcm.links.line import Line, LinkError
from emcm.protocols.c1218 import services
from emcm.protocols.c1218.link import Link
from emcm.protocols.c1218.packet import ACK

_IDENTIFY = bytes((services.IDENTIFY,))


class Exchanger:
    """Exchanges messages with a meter, through a channel on an open line."""

    __slots__ = (
        "_begun",
        "_channel",
        "_last_request",
        "_previous_request",
        "_sent_us",
        "capacity",
        "line",
        "link",
        "settings",
        "writes_sent",
    )

    def __init__(self, line: Line, settings: ClientSettings, channel: Channel) -> None:
        self.line = line
        self.settings = settings
        # Writes that went on the line and were not refused. Each may have changed the meter.
        self.writes_sent = 0
        self._channel = channel
        self.link = channel.link
        # The size of the largest message. Most requests look at it, so it is copied from the link: at each
        # logon, and after a refusal, with which a C12.22 meter may name a smaller one.
        self.capacity = self.link.capacity
        # The latest request and when it was sent, and the one before it.
        self._last_request = _IDENTIFY
        self._sent_us = 0
        self._previous_request = _IDENTIFY
        # The exchange that `send_expected` has left for the next `send`.
        self._begun: BegunExchange | None = None

    def send(self, message: bytes) -> bytes:
        """Send a request, and return its reply if that is short, is there at once, and says `ok`.

        Otherwise nothing is returned, and `Session.await_reply` has to follow. `Session.request` does both.
        A caller that makes many requests saves a coroutine for each by calling the two itself.
        """
        line = self.line
        link = self.link
        if link.messages:
            link.messages.clear()
        self._previous_request = self._last_request
        self._last_request = message
        if self._begun is not None:
            return self._take_over(self._begun, message)
        sent_us = self._sent_us = line.now_us
        try:
            out = link.send(message, sent_us)
        except ValueError:
            cause = f"the meter granted messages of {link.capacity} bytes, and a request has {len(message)}"
            raise LinkError(cause) from None
        data = line.ask(out)
        if not data:
            return b""
        reply = link.accept(data, line.now_us)
        if not reply:
            line.write(link.receive(data, line.now_us))
            return b""
        line.write(ACK)
        if reply[0]:
            link.messages.append(reply)
            return b""
        return reply

    def send_expected(self, expected: ExpectedExchanges) -> list[bytes]:
        """Make a run of exchanges while each gets its expected reply at once, and return those replies.

        If there are fewer replies than requests, the next request may have crossed the line too. So the
        caller has to make that one in the usual way before it does anything else. It is not sent twice.
        """
        link = self.link
        if (
            not self.line.answers_at_once
            or not isinstance(link, Link)
            or not link.is_steady(expected.longest)
        ):
            return []
        if expected.writes_before[-1] and not self.settings.allow_writes:
            return []
        replies, self._begun = exchange_while_expected(link, self.line, expected)
        if replies:
            self._last_request = expected.requests[len(replies) - 1]
            self.writes_sent += expected.writes_before[len(replies)]
        return replies

    def _take_over(self, begun: BegunExchange, message: bytes) -> bytes:
        """Do `send` for the request that `send_expected` has put on the line, but has not finished."""
        assert message == begun.request, "the request that was begun has to come next"
        self._begun = None
        self._sent_us = begun.sent_us
        self.link.send(message, begun.sent_us)
        if begun.answer:
            self.line.write(self.link.receive(begun.answer, self.line.now_us))
        return b""

    async def _await_first_reply(self, patience_us: int) -> bytes:
        """Return the reply to a `send` that has returned nothing. Raises LinkError if none comes."""
        link = self.link
        if not link.messages:
            await self._channel.await_reply(
                self.line, self._last_request, self._previous_request, self._sent_us, patience_us
            )
        if not (reply := link.messages.pop()):
            raise LinkError("the meter sent an empty reply")
        if reply[0]:
            self.capacity = link.capacity
        return reply
