"""The meter's side of a C12.18 conversation: bytes and the time go in, bytes come out."""

from collections.abc import Callable

from emcm.kernel.clock import SECOND
from emcm.meter.device import Meter
from emcm.meter.table_services import TABLE_SERVICES
from emcm.protocols.c1218 import services
from emcm.protocols.c1218.link import Link
from emcm.protocols.c1218.packet import DEFAULT_BAUD, TIMINGS, byte_time_us
from emcm.protocols.c1218.services import OK, REPLIES, Code, MalformedError

BASE, IDENTIFIED, SESSION = 1, 2, 4

_SMALLEST_PACKET = 32
_MOST_BAUD_CODES = 11


class Port:
    __slots__ = ("_baud", "_ending", "_level", "_link", "_protocol", "_silence_us", "meter", "state")

    def __init__(self, meter: Meter, protocol: str = "c1218", baud: int = DEFAULT_BAUD) -> None:
        self.meter = meter
        self._protocol = protocol
        self._baud = baud
        self._link = Link(TIMINGS[protocol], byte_time_us(baud))
        self._return_to_base()

    @property
    def deadline_us(self) -> int | None:
        """When to call `expire`."""
        link = self._link
        return link.deadline_us or (link.progress_us + self._silence_us if self._silence_us else None)

    def receive(self, data: bytes, now_us: int) -> bytes:
        link = self._link
        out = link.receive(data, now_us)
        if link.gave_up or (self._ending and not link.awaiting_ack):
            self._return_to_base()
        while link.messages:
            self._silence_us = link.timing.traffic_us
            out += link.send(self.answer(link.messages.pop(0), now_us), now_us)
        return out

    def expire(self, now_us: int) -> bytes:
        link = self._link
        out = link.expire(now_us)
        if link.gave_up or (link.deadline_us is None and now_us >= link.progress_us + self._silence_us):
            self._return_to_base()
        return out

    def answer(self, request: bytes, now_us: int) -> bytes:
        """The reply to one PSEM request."""
        if not request:
            return REPLIES[Code.ERR]
        if access := TABLE_SERVICES.get(request[0]):
            if self.state != SESSION:
                return REPLIES[Code.ISSS]
            try:
                return access(self.meter, request, self._level, self._link.capacity, now_us)
            except MalformedError:
                return REPLIES[Code.ERR]
        if request[0] not in _SERVICES:
            return REPLIES[Code.SNS]
        states, size, serve = _SERVICES[request[0]]
        if not self.state & states:
            return REPLIES[Code.ISSS]
        return serve(self, request, now_us) if len(request) == size else REPLIES[Code.ERR]

    def _return_to_base(self) -> None:
        self._link.reset()
        self.state = BASE
        self._ending = False
        self._level = 0
        self._silence_us = 0

    def _identify(self, request: bytes, now_us: int) -> bytes:
        self.state = IDENTIFIED
        return services.identify_reply(services.Identity(2 if self._protocol == "c1221" else 0, 1, 0))

    def _negotiate(self, request: bytes, now_us: int) -> bytes:
        size, packets, _ = services.parse_negotiation(request)
        if size < _SMALLEST_PACKET or not packets:
            return REPLIES[Code.ERR]
        link, profile = self._link, self.meter.profile
        link.packet_size, link.max_packets = (
            min(size, profile.max_packet_size),
            min(packets, profile.max_packets),
        )
        return services.negotiate_reply(link.packet_size, link.max_packets, services.baud_code(self._baud))

    def _logon(self, request: bytes, now_us: int) -> bytes:
        self.state, self._level = SESSION, self.meter.level_for(None) or 0
        return OK

    def _security(self, request: bytes, now_us: int) -> bytes:
        level = self.meter.level_for(request[1:])
        self._level = level or 0
        return REPLIES[Code.ERR] if level is None else OK

    def _wait(self, request: bytes, now_us: int) -> bytes:
        self._silence_us = request[1] * SECOND or self._silence_us
        return OK

    def _logoff(self, request: bytes, now_us: int) -> bytes:
        self.state, self._level = IDENTIFIED, 0
        return OK

    def _terminate(self, request: bytes, now_us: int) -> bytes:
        # The link keeps its sizes and its last packet until this reply is acknowledged.
        self.state, self._level, self._ending = BASE, 0, True
        return OK


# For each request code: the states that allow it, its size, and what serves it.
_SERVICES: dict[int, tuple[int, int, Callable[[Port, bytes, int], bytes]]] = {
    services.IDENTIFY: (BASE, 1, Port._identify),
    **{services.NEGOTIATE + n: (IDENTIFIED, 4 + n, Port._negotiate) for n in range(_MOST_BAUD_CODES + 1)},
    services.LOGON: (IDENTIFIED, 3 + services.USER_SIZE, Port._logon),
    services.SECURITY: (SESSION, 1 + services.PASSWORD_SIZE, Port._security),
    services.WAIT: (IDENTIFIED | SESSION, 2, Port._wait),
    services.LOGOFF: (SESSION, 1, Port._logoff),
    services.TERMINATE: (BASE | IDENTIFIED | SESSION, 1, Port._terminate),
}
