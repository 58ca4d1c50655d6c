"""One C12.18 or C12.21 session, from identify to terminate."""

import asyncio
from collections.abc import Awaitable
from contextlib import suppress
from dataclasses import replace
from functools import lru_cache
from hmac import compare_digest
from types import TracebackType
from typing import Self

from emcm.client.diagnosis import diagnose, is_hopeless
from emcm.client.errors import PasswordError
from emcm.client.passwords import Secret
from emcm.client.settings import ClientSettings
from emcm.kernel.clock import MILLISECOND, SECOND
from emcm.links.line import Line, LinkError
from emcm.protocols.c1218 import c1221, secrecy, services
from emcm.protocols.c1218.link import Link
from emcm.protocols.c1218.packet import MAX_PACKET_SIZE, OVERHEAD, TIMINGS, LinkTiming, byte_time_us
from emcm.protocols.c1218.services import ResponseCode, describe_code

PACKET_SIZE = 1024
PACKETS = 32
BUSY_PATIENCE_US = 10 * SECOND
# The longest that ending a cancelled session takes.
CANCELLED_S = 4

_BUSY_PAUSE_US = 500 * MILLISECOND
_QUIET_US = 300 * MILLISECOND
_STARTS = 3
# How long a cancelled session lets the meter finish a reply.
_LAST_REPLY_US = 1500 * MILLISECOND
_LONGEST_WAIT_S = 240
_WAIT_MARGIN_S = 15
_SMALLEST_PACKET = 24
_BUSY = (ResponseCode.BSY, ResponseCode.DNR)
_AGAIN = (*_BUSY, ResponseCode.RNO)
_OUT_OF_STEP = (ResponseCode.ISSS, ResponseCode.RNO)

_IDENTIFY, _LOGOFF, _TERMINATE, _DISCONNECT = (
    bytes((s,)) for s in (services.IDENTIFY, services.LOGOFF, services.TERMINATE, services.DISCONNECT)
)


@lru_cache(maxsize=16)
def _negotiation(wanted: int | None, baud: int) -> tuple[bytes, bytes]:
    """The baud codes to offer, and the request."""
    bauds = (baud,) if wanted in (None, baud) else (wanted, baud)
    offered = bytes(services.baud_code(each) for each in bauds if each in services.BAUDS)
    return offered, services.negotiate(PACKET_SIZE, PACKETS, offered)


def _timing_for_secret(timing: LinkTiming, sends_left: int) -> LinkTiming:
    """Limit the link's repeats of a packet with a secret, as a meter may count each of them.

    One send is kept back for a new session, so that a line which drops just then does not use them all.
    """
    sends = max(1, sends_left - 1)
    # The link's limit for NAKs also bounds the sends of a packet for any reason.
    return replace(timing, sends_on_nak=min(timing.sends_on_nak, sends))


class Session:
    """Opens the line and logs on as it is entered. Always terminates and closes as it is left."""

    __slots__ = ("_base_baud", "_last_request", "_link", "identity", "line", "settings", "writes_sent")

    def __init__(self, line: Line, settings: ClientSettings) -> None:
        self.line = line
        self.settings = settings
        self.identity: services.Identity | None = None
        # Writes that went on the line and were not refused. Each may have changed the meter.
        self.writes_sent = 0
        self._link = Link(TIMINGS[settings.protocol], 0, settings.identity)
        self._base_baud = 0
        self._last_request = _IDENTIFY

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
        try:
            await self._finish(broken=isinstance(error, LinkError) and not isinstance(error, PasswordError))
        except BaseException as interruption:
            await self._finish_interrupted(interruption)
            raise

    @property
    def capacity(self) -> int:
        """The size of the largest message."""
        return (self._link.packet_size - OVERHEAD) * self._link.max_packets

    @property
    def repeats(self) -> int:
        """How many packets the link has sent again. The meter may have had each of them twice."""
        return self._link.repeats

    async def request(self, message: bytes, patience_us: int = 0, once: bool = False) -> bytes:
        """The reply. Unless `once`, a busy meter is asked again, and `rno` gets one new session."""
        line, link = self.line, self._link
        messages = link.messages
        if messages:
            messages.clear()
        earlier, self._last_request = self._last_request, message
        began_us = line.now_us
        try:
            packet = link.send(message, began_us)
        except ValueError:
            cause = f"the meter granted messages of {link.capacity} bytes, and a request has {len(message)}"
            raise LinkError(cause) from None
        if data := line.ask(packet):
            line.write(link.receive(data, line.now_us))
        if not messages:
            await self._await_reply(began_us, patience_us, earlier)
        if not (reply := messages.pop()):
            raise LinkError("the meter sent an empty reply")
        if reply[0] and reply[0] in _AGAIN and not once:
            return await self._insist(message, reply, patience_us)
        return reply

    async def _await_reply(self, began_us: int, patience_us: int, earlier: bytes) -> None:
        line, link = self.line, self._link
        quiet_us = patience_us + link.timing.traffic_us
        while True:
            deadline_us = link.next_deadline_us() or link.progress_us + quiet_us
            data = await line.read(deadline_us)
            now_us = line.now_us
            out = link.receive(data, now_us)
            if not link.messages and now_us >= deadline_us:
                out += link.expire(now_us)
            if out:
                line.write(out)
            if link.messages:
                return
            if link.gave_up or is_hopeless(link, now_us - max(link.progress_us, began_us) - quiet_us):
                # Rubbish may be a garbled echo or reply, of this request or a late one of the last.
                raise diagnose(link, line, secrecy.is_plain(self._last_request) and secrecy.is_plain(earlier))

    async def pause(self, duration_us: int) -> None:
        """Let time pass, however long, with the session alive."""
        line, safe_us = self.line, self._link.timing.traffic_us // 2
        until_us = line.now_us + duration_us
        while (left_us := until_us - line.now_us) > safe_us:
            seconds = min(-(-left_us // SECOND), _LONGEST_WAIT_S)
            reply = await self._exchange(services.wait(seconds + _WAIT_MARGIN_S))
            # Even a refusal is traffic, so asking often keeps any meter's attention.
            await self._listen(min(until_us, line.now_us + (seconds * SECOND if reply[0] == 0 else safe_us)))
        await self._listen(until_us)

    async def _open(self) -> None:
        self.settings.password_guard.check()
        await self.line.open()
        self._base_baud = self.line.baud
        self._link.byte_us = byte_time_us(self._base_baud)

    async def _start(self) -> None:
        for _ in range(_STARTS):
            if await self._log_on():
                return
            self.settings.password_guard.check()
            await self._terminate()
        raise LinkError(f"the meter on {self.line.name} will not begin a session", "wait, and try again")

    async def close(self) -> None:
        """End the session before it is left. Any further request fails."""
        await self._finish(broken=False)

    async def reopen(self) -> None:
        """Begin a new session on the line, opened afresh, after this one has failed."""
        await self._finish(broken=True)
        self._link = Link(TIMINGS[self.settings.protocol], 0, self.settings.identity)
        await self._open()
        await self._start()

    async def _restart(self) -> None:
        await self._terminate()
        await self._start()

    async def _log_on(self) -> bool:
        """False if the meter is still in an earlier session, or asks to begin again."""
        settings = self.settings
        reply = await self._identify()
        if not self._accepted("identify", reply):
            return False
        self.identity = services.parse_identify_reply(reply)
        if settings.timing is not None and not await self._set_up_timing(settings.timing):
            return False
        if not await self._negotiate():
            return False
        if not self._accepted("the logon", await self._ask(services.logon(settings.user_id, settings.user))):
            return False
        if settings.key is not None and not await self._authenticate(settings.key, self.identity):
            return False
        if settings.password is None:
            return True
        return await self._offer_secret("password", services.security(settings.password)) is not None

    async def _authenticate(self, key: bytes, identity: services.Identity) -> bool:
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
        reply = await self._send_secret(secret, request)
        while reply is not None and reply[0] in _BUSY:
            guard.check()
            await self.pause(BUSY_PATIENCE_US // 2)
            reply = await self._send_secret(secret, request)
        if reply is None or reply[0] in _OUT_OF_STEP:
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

    async def _send_secret(self, secret: Secret, request: bytes) -> bytes | None:
        """Send one request, and count each packet of it. Returns None if the meter acknowledges none."""
        guard, link = self.settings.password_guard, self._link
        usual_timing = link.timing
        link.timing = _timing_for_secret(usual_timing, guard.sends_left(secret))
        try:
            return await self._exchange(request)
        except LinkError:
            if not link.gave_up:
                raise
        finally:
            guard.on_sent(secret, link.sends)
            link.timing = usual_timing
        # The link gave up sooner than usual, and a slow meter's verdict must not be missed.
        link.stop_sending()
        await self._listen(self.line.now_us + usual_timing.ack_us)
        return next(filter(None, link.messages), None)

    async def _identify(self) -> bytes:
        reply = await self._ask(_IDENTIFY)
        if self._link.echo and self.settings.echo is False:
            raise LinkError(f"{self.line.name} echoes what is sent", "turn echo on")
        if self._link.ack_missed:
            # That may have been a repeat of a reply to whoever had the line before, with ours behind it.
            await self._listen(self.line.now_us + _QUIET_US)
            reply = next((message for message in reversed(self._link.messages) if message), reply)
        return reply

    async def _set_up_timing(self, timing: LinkTiming) -> bool:
        reply = await self._ask(c1221.timing_setup(timing))
        if reply[0] == ResponseCode.OK:
            with suppress(services.MalformedError):
                self._link.timing = c1221.parse_timing(reply)
        return reply[0] != ResponseCode.RNO

    async def _negotiate(self) -> bool:
        wanted = self.settings.session_baud
        offered, request = _negotiation(wanted, self._base_baud)
        reply = await self._ask(request)
        if reply[0] != ResponseCode.OK:
            return reply[0] != ResponseCode.RNO
        with suppress(services.MalformedError):
            size, packets, granted = services.parse_negotiation(reply)
            if _SMALLEST_PACKET <= size <= MAX_PACKET_SIZE and packets:
                self._link.packet_size, self._link.max_packets = size, packets
            if wanted in services.BAUDS and granted[:1] == offered[:1]:
                await self._set_baud(wanted)
        return True

    async def _set_baud(self, baud: int) -> None:
        if baud != self.line.baud:
            await self.line.set_baud(baud)
            self._link.byte_us = byte_time_us(baud)

    def _accepted(self, what: str, reply: bytes) -> bool:
        if reply[0] and reply[0] not in _OUT_OF_STEP:
            # One that is no refusal at all is rubbish.
            raw = f": {reply[:32].hex(' ')}" if reply[0] >= len(ResponseCode) else ""
            raise LinkError(f"the meter refused {what}: {describe_code(reply[0])}{raw}")
        return not reply[0]

    async def _terminate(self) -> None:
        await self._exchange(_TERMINATE)
        self._link.reset()
        self._link.timing = TIMINGS[self.settings.protocol]
        await self._set_baud(self._base_baud)

    async def _finish(self, *, broken: bool) -> None:
        """The work is over, so nothing that goes wrong from here is a failure."""
        if not broken:
            try:
                await self._exchange(_LOGOFF)
                if not self.settings.disconnect or (await self._exchange(_DISCONNECT))[0] != ResponseCode.OK:
                    await self._terminate()
            except LinkError:
                broken = True
        if broken:
            # Waiting out every timer again would triple the time that a dead meter takes.
            self._link.reset()
            with suppress(LinkError):
                self.line.write(self._link.send(_TERMINATE, self.line.now_us))
                await self._listen(self.line.now_us + _QUIET_US)
        await self.line.close()

    async def _finish_interrupted(self, interruption: BaseException | None) -> None:
        """End the session in the middle of an exchange, within a few seconds at most."""
        is_closed = False
        try:
            if self.settings.terminate_when_cancelled and isinstance(interruption, asyncio.CancelledError):
                with suppress(LinkError, TimeoutError):
                    async with asyncio.timeout(CANCELLED_S):
                        await self._terminate_when_quiet()
                        await self.line.close()
                        is_closed = True
        finally:
            if not is_closed:
                self.line.abandon(self._link.send(_TERMINATE, 0))

    async def _terminate_when_quiet(self) -> None:
        """Let the meter finish the reply that it may be sending, as it can't listen meanwhile."""
        line, link = self.line, self._link
        link.stop_sending()
        until_us = line.now_us + _LAST_REPLY_US
        while line.now_us < until_us and (data := await line.read(line.now_us + _QUIET_US)):
            line.write(link.receive(data, line.now_us))
        link.ack_missed = False
        await self._exchange(_TERMINATE)
        if link.ack_missed:
            # That was a late reply to the request before, so the meter may not have heard this one.
            await self._exchange(_TERMINATE)

    async def _ask(self, message: bytes) -> bytes:
        reply = await self._exchange(message)
        return await self._outlast_busy(message, reply, 0) if reply[0] in _BUSY else reply

    async def _insist(self, message: bytes, reply: bytes, patience_us: int) -> bytes:
        reply = await self._outlast_busy(message, reply, patience_us)
        if reply[0] == ResponseCode.RNO:
            await self._restart()
            if len(message) <= self.capacity:
                reply = await self._outlast_busy(
                    message, await self._exchange(message, patience_us), patience_us
                )
            if reply[0] == ResponseCode.RNO:
                await self._restart()
        return reply

    async def _outlast_busy(self, message: bytes, reply: bytes, patience_us: int) -> bytes:
        until_us = self.line.now_us + BUSY_PATIENCE_US
        while reply[0] in _BUSY and self.line.now_us < until_us:
            await self._listen(self.line.now_us + _BUSY_PAUSE_US)
            reply = await self._exchange(message, patience_us)
        return reply

    def _exchange(self, message: bytes, patience_us: int = 0) -> Awaitable[bytes]:
        return self.request(message, patience_us, once=True)

    async def _listen(self, until_us: int) -> None:
        """Let time pass, and acknowledge a reply that comes again because our ACK was lost."""
        line = self.line
        while line.now_us < until_us:
            line.write(self._link.receive(await line.read(until_us), line.now_us))
        line.write(self._link.expire(line.now_us))
        await line.settle()
