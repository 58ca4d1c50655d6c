"""The `Channel` of C12.18 and C12.21: acknowledged packets, of a negotiated size and speed."""

from contextlib import suppress
from dataclasses import replace
from functools import lru_cache

from emcm.client.channel import QUIET_US, Exchange, check_accepted
from emcm.client.diagnosis import diagnose, is_hopeless
from emcm.client.passwords import Secret
from emcm.client.settings import ClientSettings
from emcm.kernel.clock import MILLISECOND
from emcm.links.line import Line, LinkError
from emcm.protocols.c1218 import c1221, secrecy, services
from emcm.protocols.c1218.link import Link
from emcm.protocols.c1218.packet import MAX_PACKET_SIZE, TIMINGS, LinkTiming, PreparedMessage, byte_time_us
from emcm.protocols.c1218.services import Identity, ResponseCode

# What we ask for in a negotiation.
PACKET_SIZE = 1024
PACKETS = 32

# A grant of smaller packets than this is ignored.
_SMALLEST_PACKET = 24
# How long an interrupted session lets the meter finish a reply.
_LAST_REPLY_US = 1500 * MILLISECOND
_IDENTIFY = PreparedMessage(bytes((services.IDENTIFY,)))


class PacketChannel:
    """Drives a C12.18 `Link` over a line. `Channel` documents the methods."""

    __slots__ = ("_base_baud", "_settings", "link")

    has_session = True

    def __init__(self, settings: ClientSettings) -> None:
        self._settings = settings
        self.link = Link(TIMINGS[settings.protocol], 0, settings.identity)
        # The speed that the line was opened at, to which terminate returns it.
        self._base_baud = 0

    @property
    def idle_limit_us(self) -> int:
        return self.link.timing.traffic_us

    def on_open(self, line: Line) -> None:
        self._base_baud = line.baud
        self.link.byte_us = byte_time_us(self._base_baud)

    async def begin(self, line: Line, ask: Exchange) -> Identity | None:
        """Identify, set up C12.21's timers if the settings give any, and negotiate."""
        link = self.link
        settings = self._settings
        reply = await ask(_IDENTIFY)
        if link.echo and settings.echo is False:
            raise LinkError(f"{line.name} echoes what is sent", "turn echo on")
        if link.ack_missed:
            # That may have been a repeat of a reply to whoever had the line before, with ours behind it.
            await self.listen(line, line.now_us + QUIET_US)
            reply = next((message for message in reversed(link.messages) if message), reply)
        if not check_accepted("identify", reply):
            return None
        identity = services.parse_identify_reply(reply)
        if settings.timing is not None and not await self._set_up_timing(ask, settings.timing):
            return None
        if not await self._negotiate(line, ask):
            return None
        return identity

    async def await_reply(
        self, line: Line, request: bytes, previous_request: bytes, sent_us: int, patience_us: int
    ) -> None:
        link = self.link
        silence_limit_us = patience_us + link.timing.traffic_us
        while True:
            deadline_us = link.next_deadline_us() or link.progress_us + silence_limit_us
            data = await line.read(deadline_us)
            now_us = line.now_us
            out = link.receive(data, now_us)
            if not link.messages and now_us >= deadline_us:
                out += link.expire(now_us)
            if out:
                line.write(out)
            if link.messages:
                return
            overdue_us = now_us - max(link.progress_us, sent_us) - silence_limit_us
            if link.gave_up or is_hopeless(link, overdue_us):
                # Rubbish may be a garbled echo or reply, of this request or a late one of the last.
                may_quote = secrecy.is_plain(request) and secrecy.is_plain(previous_request)
                raise diagnose(link, line, may_quote)

    async def send_secret(
        self, line: Line, exchange: Exchange, secret: Secret, request: bytes
    ) -> bytes | None:
        link = self.link
        guard = self._settings.password_guard
        usual_timing = link.timing
        link.timing = _timing_for_secret(usual_timing, guard.sends_left(secret))
        try:
            return await exchange(request)
        except LinkError:
            if not link.gave_up:
                raise
        finally:
            guard.on_sent(secret, link.sends)
            link.timing = usual_timing
        # The link gave up sooner than usual, and a slow meter's verdict must not be missed.
        link.stop_sending()
        await self.listen(line, line.now_us + usual_timing.ack_us)
        return next(filter(None, link.messages), None)

    async def listen(self, line: Line, until_us: int) -> None:
        """Let time pass, and acknowledge a reply that comes again because our ACK was lost."""
        while line.now_us < until_us:
            data = await line.read(until_us)
            line.write(self.link.receive(data, line.now_us))
        line.write(self.link.expire(line.now_us))
        await line.settle()

    async def end(self, line: Line) -> None:
        self.link.reset()
        self.link.timing = TIMINGS[self._settings.protocol]
        if line.baud != self._base_baud:
            await self._set_baud(line, self._base_baud)

    async def interrupt(self, line: Line, exchange: Exchange, request: bytes) -> None:
        """First let the meter finish the reply that it may be sending, as it can't listen meanwhile."""
        link = self.link
        link.stop_sending()
        until_us = line.now_us + _LAST_REPLY_US
        while line.now_us < until_us and (data := await line.read(line.now_us + QUIET_US)):
            line.write(link.receive(data, line.now_us))
        link.ack_missed = False
        await exchange(request)
        if link.ack_missed:
            # That was a late reply to the request before, so the meter may not have heard this one.
            await exchange(request)

    async def _set_up_timing(self, ask: Exchange, timing: LinkTiming) -> bool:
        """Ask for other timers. Returns False if the meter asks to begin again. A refusal does no harm."""
        reply = await ask(c1221.timing_setup(timing))
        if reply[0] == ResponseCode.OK:
            with suppress(services.MalformedError):
                self.link.timing = c1221.parse_timing(reply)
        return reply[0] != ResponseCode.RNO

    async def _negotiate(self, line: Line, ask: Exchange) -> bool:
        """Ask for larger messages and the session's speed. Returns False if the meter asks to begin again.

        After any other refusal, or a reply that makes no sense, the defaults stay in force.
        """
        wanted_baud = self._settings.session_baud
        offered_codes, request = _negotiation(wanted_baud, self._base_baud)
        reply = await ask(request)
        if reply[0] != ResponseCode.OK:
            return reply[0] != ResponseCode.RNO
        with suppress(services.MalformedError):
            size, packets, granted_codes = services.parse_negotiation(reply)
            if _SMALLEST_PACKET <= size <= MAX_PACKET_SIZE and packets:
                self.link.packet_size = size
                self.link.max_packets = packets
            if wanted_baud in services.BAUDS and granted_codes[:1] == offered_codes[:1]:
                await self._set_baud(line, wanted_baud)
        return True

    async def _set_baud(self, line: Line, baud: int) -> None:
        if baud != line.baud:
            await line.set_baud(baud)
            self.link.byte_us = byte_time_us(baud)


@lru_cache(maxsize=16)
def _negotiation(wanted_baud: int | None, base_baud: int) -> tuple[bytes, bytes]:
    """Return the baud codes to offer, the preferred one first, and the request that offers them."""
    bauds = (base_baud,) if wanted_baud in (None, base_baud) else (wanted_baud, base_baud)
    offered = bytes(services.baud_code(baud) for baud in bauds if baud in services.BAUDS)
    return offered, PreparedMessage(services.negotiate(PACKET_SIZE, PACKETS, offered))


def _timing_for_secret(timing: LinkTiming, sends_left: int) -> LinkTiming:
    """Limit the link's repeats of a packet with a secret, as a meter may count each of them.

    One send is kept back for a new session, so that a line which drops just then does not use them all.
    """
    sends = max(1, sends_left - 1)
    # The link's limit for NAKs also bounds the sends of a packet for any reason.
    return replace(timing, sends_on_nak=min(timing.sends_on_nak, sends))
