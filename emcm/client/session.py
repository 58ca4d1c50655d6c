"""One session with a meter, from opening the line to closing it.

`Session` deals in whole request and reply messages, and leaves it to a `Channel` to get them across. It logs
on, offers the key and the password, waits for a busy meter, begins again when the meter asks for that, and
sees to it that the meter is told of the end, however that comes. C12.22 without a session is the same, less
the logon and the logoff.
"""

import asyncio
from collections.abc import Awaitable, Callable
from contextlib import suppress
from hmac import compare_digest
from types import TracebackType
from typing import Self

from emcm.client.channel import BUSY, OUT_OF_STEP, QUIET_US, Channel, check_accepted
from emcm.client.errors import PasswordError
from emcm.client.exchanger import Exchanger
from emcm.client.packet_channel import PacketChannel
from emcm.client.passwords import Secret
from emcm.client.settings import ClientSettings
from emcm.kernel.clock import MILLISECOND, SECOND
from emcm.links.line import Line, LinkError
from emcm.protocols.c1218 import c1221, services
from emcm.protocols.c1218.packet import PreparedMessage
from emcm.protocols.c1218.services import ResponseCode, describe_code

# How long a busy meter is asked again.
BUSY_PATIENCE_US = 10 * SECOND
# The longest that ending a cancelled session takes.
CANCELLED_S = 4

_BUSY_PAUSE_US = 500 * MILLISECOND
_MOST_STARTS = 3
# A wait service asks for the length of a pause and a margin, which together have to fit in one byte.
_LONGEST_WAIT_S = 240
_WAIT_MARGIN_S = 15
_RETRIED = (*BUSY, ResponseCode.RNO)

_LOGOFF = PreparedMessage(bytes((services.LOGOFF,)))
_TERMINATE = PreparedMessage(bytes((services.TERMINATE,)))
_DISCONNECT = bytes((services.DISCONNECT,))


def channel_for(settings: ClientSettings) -> Channel:
    """Make the channel of the protocol that the settings name."""
    if settings.association is None:
        return PacketChannel(settings)
    from emcm.client.apdu_channel import ApduChannel

    return ApduChannel(settings)


class Session(Exchanger):
    """A session with a meter, as an async context manager.

    It opens the line and logs on as it is entered, and always terminates and closes as it is left.
    """

    __slots__ = ("_new_channel", "identity")

    def __init__(
        self,
        line: Line,
        settings: ClientSettings,
        new_channel: Callable[[ClientSettings], Channel] = channel_for,
    ) -> None:
        super().__init__(line, settings, new_channel(settings))
        self.identity: services.Identity | None = None
        self._new_channel = new_channel

    async def __aenter__(self) -> Self:
        await self._open()
        try:
            await self._start()
        except BaseException as error:
            await self.__aexit__(type(error), error, None)
            raise
        return self

    async def __aexit__(
        self, kind: type[BaseException] | None, error: BaseException | None, traceback: TracebackType | None
    ) -> None:
        if not isinstance(error, Exception | None):
            await self._finish_interrupted(error)
            return
        is_line_broken = isinstance(error, LinkError) and not isinstance(error, PasswordError)
        try:
            await self._finish(broken=is_line_broken)
        except BaseException as interruption:
            await self._finish_interrupted(interruption)
            raise

    @property
    def granted(self) -> tuple[int, int]:
        """The size of packet that the meter granted, and how many make a message."""
        return self.link.packet_size, self.link.max_packets

    async def request(self, message: bytes, patience_us: int = 0, once: bool = False) -> bytes:
        """Send a request, and return its reply, which is never empty. Raises LinkError if none comes.

        The meter may take `patience_us` longer than usual. Unless `once`, a busy meter is asked again, and
        `rno` gets one new session.
        """
        return self.send(message) or await self.await_reply(patience_us, once)

    async def await_reply(self, patience_us: int = 0, once: bool = False) -> bytes:
        """Do the second half of `request`, after a `send` that has returned nothing."""
        reply = await self._await_first_reply(patience_us)
        if reply[0] in _RETRIED and not once:
            return await self._retry(self._last_request, reply, patience_us)
        return reply

    async def pause(self, duration_us: int) -> None:
        """Let time pass, however long, and keep the session alive with the wait service."""
        line = self.line
        channel = self._channel
        safe_silence_us = channel.idle_limit_us // 2
        until_us = line.now_us + duration_us
        while (left_us := until_us - line.now_us) > safe_silence_us:
            left_s = (left_us + SECOND - 1) // SECOND
            wait_s = min(left_s, _LONGEST_WAIT_S)
            reply = await self._exchange(services.wait(wait_s + _WAIT_MARGIN_S))
            # Even a refusal is traffic, so asking often keeps any meter's session alive.
            silence_us = wait_s * SECOND if reply[0] == ResponseCode.OK else safe_silence_us
            await channel.listen(line, min(until_us, line.now_us + silence_us))
        await channel.listen(line, until_us)

    async def close(self) -> None:
        """End the session before it is left. Any further request fails."""
        await self._finish(broken=False)

    async def reopen(self) -> None:
        """Begin a new session on the line, opened afresh, after this one has failed."""
        await self._finish(broken=True)
        self._channel = self._new_channel(self.settings)
        self.link = self._channel.link
        await self._open()
        await self._start()

    async def _open(self) -> None:
        self.settings.password_guard.check()
        await self.line.open()
        self._channel.on_open(self.line)

    async def _start(self) -> None:
        """Log on, and terminate and try again if the meter is out of step."""
        for _ in range(_MOST_STARTS):
            if await self._log_on():
                return
            self.settings.password_guard.check()
            await self._terminate()
        raise LinkError(f"the meter on {self.line.name} will not begin a session", "wait, and try again")

    async def _restart(self) -> None:
        await self._terminate()
        await self._start()

    async def _log_on(self) -> bool:
        """Try once to log on. Returns False if the meter is in an earlier session, or asks to begin again."""
        settings = self.settings
        identity = await self._channel.begin(self.line, self._ask)
        if identity is None:
            return False
        self.identity = identity
        self.capacity = self.link.capacity
        if self._channel.has_session:
            reply = await self._ask(services.logon(settings.user_id, settings.user))
            if not check_accepted("the logon", reply):
                return False
        if settings.key is not None and not await self._authenticate(settings.key, identity):
            return False
        if settings.password is None:
            return True
        return await self._offer_secret("password", services.security(settings.password)) is not None

    async def _authenticate(self, key: bytes, identity: services.Identity) -> bool:
        """Prove that we hold the key, and check that the meter does. Returns False to begin again."""
        if not identity.wants_des or len(identity.ticket) != c1221.KEY_SIZE:
            raise PasswordError("the meter does not offer authentication by DES", "leave the key out")
        request = c1221.authenticate(self.settings.key_id, key, identity.ticket)
        reply = await self._offer_secret("key", request)
        if reply is None:
            return False
        if not compare_digest(reply, c1221.authenticate_reply(key, request)):
            raise PasswordError("the meter did not prove that it holds the key", "check which device this is")
        return True

    async def _offer_secret(self, secret: Secret, request: bytes) -> bytes | None:
        """Send a password or a key, and again while the meter is busy, as often as the guard allows.

        Returns the reply that accepts it, or None if the session has to begin again.
        """
        guard = self.settings.password_guard
        reply = await self._channel.send_secret(self.line, self._exchange, secret, request)
        while reply is not None and reply[0] in BUSY:
            guard.check()
            await self.pause(BUSY_PATIENCE_US // 2)
            reply = await self._channel.send_secret(self.line, self._exchange, secret, request)
        if reply is None or reply[0] in OUT_OF_STEP:
            return None
        if reply[0] != ResponseCode.OK:
            detail = "its padding" if secret == "password" else "its id"
            refusal = PasswordError(
                f"the meter refused the {secret}: {describe_code(reply[0])}",
                f"check it and {detail} before trying again, as meters lock out",
            )
            guard.on_refused(refusal)
            raise refusal
        guard.on_accepted(secret)
        return reply

    async def _terminate(self) -> None:
        await self.request(_TERMINATE, once=True)
        await self._channel.end(self.line)

    async def _finish(self, *, broken: bool) -> None:
        """Log off, terminate and close. The work is over, so nothing that goes wrong here is a failure."""
        if not broken and self._channel.has_session:
            try:
                await self.request(_LOGOFF, once=True)
                if not (self.settings.disconnect and await self._disconnect()):
                    await self._terminate()
            except LinkError:
                broken = True
        if broken:
            await self._terminate_once()
        await self.line.close()

    async def _disconnect(self) -> bool:
        """Ask the meter to drop the line, and return whether it agrees."""
        reply = await self._exchange(_DISCONNECT)
        return reply[0] == ResponseCode.OK

    async def _terminate_once(self) -> None:
        """Send terminate and listen briefly. Waiting out every timer would triple a dead meter's time."""
        line = self.line
        self.link.reset()
        with suppress(LinkError):
            line.write(self.link.send(_TERMINATE, line.now_us))
            await self._channel.listen(line, line.now_us + QUIET_US)

    async def _finish_interrupted(self, interruption: BaseException | None) -> None:
        """End the session in the middle of an exchange, within a few seconds at most."""
        is_closed = False
        try:
            if self.settings.terminate_when_cancelled and isinstance(interruption, asyncio.CancelledError):
                with suppress(LinkError, TimeoutError):
                    async with asyncio.timeout(CANCELLED_S):
                        await self._channel.interrupt(self.line, self._exchange, _TERMINATE)
                        await self.line.close()
                        is_closed = True
        finally:
            if not is_closed:
                self.line.abandon(self.link.send(_TERMINATE, self.line.now_us))

    def _exchange(self, message: bytes, patience_us: int = 0) -> Awaitable[bytes]:
        """Send a request, and return its first reply, whatever that is."""
        return self.request(message, patience_us, once=True)

    async def _ask(self, message: bytes) -> bytes:
        """Send a request that opens the session: again while the meter is busy, but not after `rno`."""
        reply = self.send(message) or await self.await_reply(once=True)
        if reply[0] in BUSY:
            return await self._repeat_while_busy(message, reply, 0)
        return reply

    async def _retry(self, message: bytes, reply: bytes, patience_us: int) -> bytes:
        """Follow up a reply of `bsy`, `dnr` or `rno`, and return the last reply.

        After `rno` the request goes once more, in a new session, if it still fits. If `rno` stays the
        answer, the session is begun again, so that the caller has one that works.
        """
        reply = await self._repeat_while_busy(message, reply, patience_us)
        if reply[0] != ResponseCode.RNO:
            return reply
        await self._restart()
        if len(message) <= self.capacity:
            reply = await self._exchange(message, patience_us)
            reply = await self._repeat_while_busy(message, reply, patience_us)
        if reply[0] == ResponseCode.RNO:
            await self._restart()
        return reply

    async def _repeat_while_busy(self, message: bytes, reply: bytes, patience_us: int) -> bytes:
        line = self.line
        until_us = line.now_us + BUSY_PATIENCE_US
        while reply[0] in BUSY and line.now_us < until_us:
            await self._channel.listen(line, line.now_us + _BUSY_PAUSE_US)
            reply = await self._exchange(message, patience_us)
        return reply
