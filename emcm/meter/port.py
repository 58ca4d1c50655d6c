"""The meter's side of a C12.18 or C12.21 conversation: bytes and the time go in, bytes come out."""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import lru_cache, partial
from hmac import compare_digest

from emcm.kernel.chance import derive
from emcm.kernel.clock import SECOND
from emcm.meter.device import Meter
from emcm.meter.session_state import SessionState
from emcm.meter.table_services import TABLE_SERVICES
from emcm.protocols.c1218 import c1221, services
from emcm.protocols.c1218.link import Link
from emcm.protocols.c1218.packet import ACK, DEFAULT_BAUD, OVERHEAD, TIMINGS, LinkTiming, byte_time_us
from emcm.protocols.c1218.services import OK, REPLIES, MalformedError, ResponseCode

BASE, IDENTIFIED, SESSION = 1, 2, 4

_SMALLEST_PACKET = 32


@dataclass(frozen=True, slots=True)
class PortOptions:
    # The highest speed that a negotiation is granted.
    max_baud: int = max(services.BAUDS)
    # Features of the reply to identify.
    device_class: bytes = b""
    device_identity: bytes = b""
    # The rest is C12.21's. With identity 0, the meter answers to any.
    identity: int = 0
    key: bytes | None = field(default=None, repr=False)
    key_id: int = 0


_PLAIN = PortOptions()
_NOBODY = SessionState()


class Port:
    __slots__ = (
        "_base_baud",
        "_link",
        "_once_acknowledged",
        "_options",
        "_power_changes",
        "_protocol",
        "_silence_us",
        "_ticket",
        "_visit",
        "baud",
        "disconnected",
        "meter",
        "state",
    )

    def __init__(
        self, meter: Meter, protocol: str = "c1218", baud: int = DEFAULT_BAUD, options: PortOptions = _PLAIN
    ) -> None:
        self.meter = meter
        # The speed that its line should have now.
        self.baud = self._base_baud = baud
        # Whether the last session ended by asking for the line to be dropped.
        self.disconnected = False
        self._protocol = protocol
        self._options = options
        self._link = Link(TIMINGS[protocol], byte_time_us(baud), options.identity)
        self._once_acknowledged: Callable[[], None] | None = None
        # As of when the meter was last seen to have power.
        self._power_changes = meter.power_changes if meter.powered else -1
        self._return_to_base()

    @property
    def deadline_us(self) -> int | None:
        """When to call `expire`."""
        link = self._link
        return link.next_deadline_us() or (link.progress_us + self._silence_us if self._silence_us else None)

    def receive(self, data: bytes, now_us: int) -> bytes:
        if self._power_changes != self.meter.power_changes and self._is_dead():
            return b""
        link = self._link
        if self._once_acknowledged is not None and len(data) > 1 and data.startswith(ACK):
            # What the ACK brings into force holds for a packet that comes in the same read.
            out = self.receive(ACK, now_us) + link.receive(data[1:], now_us)
        else:
            out = link.receive(data, now_us)
        if link.gave_up:
            self._return_to_base()
        elif self._once_acknowledged is not None and not link.awaiting_ack:
            self._apply()
        while link.messages:
            if self._once_acknowledged is not None:
                # The client has moved on, which is as good as an ACK.
                self._apply()
            self._silence_us = link.timing.traffic_us
            out += link.send(self.answer(link.messages.pop(0), now_us), now_us)
        return out

    def expire(self, now_us: int) -> bytes:
        link = self._link
        if self._power_changes != self.meter.power_changes and self._is_dead():
            return b""
        out = link.expire(now_us)
        if link.gave_up or (link.deadline_us is None and now_us >= link.progress_us + self._silence_us):
            self._return_to_base()
        return out

    def answer(self, request: bytes, now_us: int) -> bytes:
        """The reply to one PSEM request."""
        if not request:
            return REPLIES[ResponseCode.ERR]
        if access := TABLE_SERVICES.get(request[0]):
            if self.state != SESSION:
                return REPLIES[ResponseCode.ISSS]
            link = self._link
            try:
                capacity = (link.packet_size - OVERHEAD) * link.max_packets
                return access(self.meter, request, self._visit, capacity, now_us)
            except MalformedError:
                return REPLIES[ResponseCode.ERR]
        if (service := _SERVICES[self._protocol].get(request[0])) is None:
            return REPLIES[ResponseCode.SNS]
        states, size, serve = service
        if not self.state & states:
            return REPLIES[ResponseCode.ISSS]
        return serve(self, request, now_us) if len(request) == size else REPLIES[ResponseCode.ERR]

    def _is_dead(self) -> bool:
        """A power cut ends the session, even one that is over by now."""
        self._return_to_base()
        if self.meter.powered:
            self._power_changes = self.meter.power_changes
        return not self.meter.powered

    def _apply(self) -> None:
        change, self._once_acknowledged = self._once_acknowledged, None
        if change is not None:
            change()

    def _return_to_base(self) -> None:
        self._link.reset()
        self._link.timing = TIMINGS[self._protocol]
        if self.baud != self._base_baud:
            self._set_baud(self._base_baud)
        self.state = BASE
        self._once_acknowledged = None
        self._visit = _NOBODY
        self._silence_us = 0
        self._ticket = b""

    def _set_baud(self, baud: int) -> None:
        self.baud, self._link.byte_us = baud, byte_time_us(baud)

    def _set_timing(self, timing: LinkTiming) -> None:
        self._link.timing, self._silence_us = timing, timing.traffic_us

    def _hang_up(self) -> None:
        self._return_to_base()
        self.disconnected = True

    def _identify(self, request: bytes, now_us: int) -> bytes:
        options = self._options
        self.state, self.disconnected = IDENTIFIED, False
        if options.key is not None:
            self._ticket = derive(self.meter.serial, now_us, "ticket").to_bytes(c1221.KEY_SIZE)
        return _identify_reply(self._protocol, self._ticket, options.device_class, options.device_identity)

    def _negotiate(self, request: bytes, now_us: int) -> bytes:
        size, packets, codes = services.parse_negotiation(request)
        if size < _SMALLEST_PACKET or not packets:
            return REPLIES[ResponseCode.ERR]
        link, profile = self._link, self.meter.profile
        link.packet_size, link.max_packets = (
            min(size, profile.max_packet_size),
            min(packets, profile.max_packets),
        )
        baud = self._choose_baud(codes)
        if baud != self.baud:
            self._once_acknowledged = partial(self._set_baud, baud)
        return services.negotiate_reply(link.packet_size, link.max_packets, services.baud_code(baud))

    def _choose_baud(self, codes: bytes) -> int:
        """The first on offer that the port can do, or else no change."""
        for code in codes:
            baud = services.baud_of(code)
            if baud is not None and (baud == self.baud or baud <= self._options.max_baud):
                return baud
        return self.baud

    def _set_up_timing(self, request: bytes, now_us: int) -> bytes:
        try:
            timing = c1221.parse_timing(request)
        except MalformedError:
            return REPLIES[ResponseCode.ERR]
        self._once_acknowledged = partial(self._set_timing, timing)
        return c1221.timing_reply(timing)

    def _logon(self, request: bytes, now_us: int) -> bytes:
        self.state = SESSION
        level = (self.meter.level_for(None) or 0) if self._options.key is None else 0
        self._visit = SessionState(level, request[1] << 8 | request[2])
        return OK

    def _security(self, request: bytes, now_us: int) -> bytes:
        if self._options.key is not None and self.meter.password is None:
            # The key is this meter's only guard, so no password stands in for it.
            return REPLIES[ResponseCode.ERR]
        level = self.meter.level_for(request[1:])
        self._visit.level = level or 0
        return REPLIES[ResponseCode.ERR] if level is None else OK

    def _authenticate(self, request: bytes, now_us: int) -> bytes:
        key = self._options.key
        if key is None:
            return REPLIES[ResponseCode.SNS]
        if not compare_digest(request, c1221.authenticate(self._options.key_id, key, self._ticket)):
            self._visit.level = 0
            return REPLIES[ResponseCode.ERR]
        self._visit.level = self.meter.level_for(self.meter.password) or 0
        return c1221.authenticate_reply(key, request)

    def _wait(self, request: bytes, now_us: int) -> bytes:
        self._silence_us = request[1] * SECOND or self._silence_us
        return OK

    def _logoff(self, request: bytes, now_us: int) -> bytes:
        self.state, self._visit = IDENTIFIED, _NOBODY
        return OK

    def _terminate(self, request: bytes, now_us: int) -> bytes:
        # The link keeps its speed, its sizes and its last packet until this reply is acknowledged.
        self.state, self._visit = BASE, _NOBODY
        self._once_acknowledged = self._hang_up if request[0] == services.DISCONNECT else self._return_to_base
        return OK


@lru_cache(maxsize=16)
def _identify_reply(protocol: str, ticket: bytes, device_class: bytes, identity: bytes) -> bytes:
    standard = services.STANDARDS[protocol]
    return services.identify_reply(services.Identity(standard, 1, 0, ticket, True, device_class, identity))


_Services = dict[int, tuple[int, int, Callable[[Port, bytes, int], bytes]]]
_ANY = BASE | IDENTIFIED | SESSION

# For each request code: the states that allow it, its size, and what serves it.
_C1218: _Services = {
    services.IDENTIFY: (BASE, 1, Port._identify),
    **{
        services.NEGOTIATE + n: (IDENTIFIED, 4 + n, Port._negotiate)
        for n in range(services.MOST_BAUD_CODES + 1)
    },
    services.LOGON: (IDENTIFIED, 3 + services.USER_SIZE, Port._logon),
    services.SECURITY: (SESSION, 1 + services.PASSWORD_SIZE, Port._security),
    services.WAIT: (IDENTIFIED | SESSION, 2, Port._wait),
    services.LOGOFF: (SESSION, 1, Port._logoff),
    services.TERMINATE: (_ANY, 1, Port._terminate),
}
_C1221: _Services = {
    services.TIMING_SETUP: (IDENTIFIED, c1221.TIMING_SIZE, Port._set_up_timing),
    services.AUTHENTICATE: (SESSION, c1221.AUTHENTICATE_SIZE, Port._authenticate),
    services.DISCONNECT: (_ANY, 1, Port._terminate),
}
_SERVICES = {"c1218": _C1218, "c1221": _C1218 | _C1221}
