"""An emulated meter's C12.18 or C12.21 port: bytes and the time go in, and bytes come out.

`Port` joins a `Link` to the meter's services. It adds the two services that tune the link, negotiate and
timing setup. A new speed, new timers and the link's reset after terminate all wait until the reply has been
acknowledged, since that reply may have to be sent again in the old way.

The port returns to the base state when the link gives up, the client is silent for too long, or the meter
loses power.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

from emcm.meter.device import Meter
from emcm.meter.services import (
    ANY_STATE,
    IDENTIFIED,
    SERVICES,
    MeterServices,
    ServiceOptions,
    ServiceTable,
)
from emcm.protocols.c1218 import c1221, services
from emcm.protocols.c1218.link import Link
from emcm.protocols.c1218.packet import (
    ACK,
    DEFAULT_BAUD,
    DEFAULT_PACKET_SIZE,
    OVERHEAD,
    TIMINGS,
    LinkTiming,
    byte_time_us,
)
from emcm.protocols.c1218.services import REPLIES, MalformedError, ResponseCode

_SMALLEST_PACKET = 32


@dataclass(frozen=True, slots=True)
class PortOptions(ServiceOptions):
    """The options of the link, beside those of the services."""

    # The highest speed that a negotiation is granted.
    max_baud: int = max(services.BAUDS)
    # C12.21's address on a shared line. With 0, the meter answers to any.
    identity: int = 0


_DEFAULT_OPTIONS = PortOptions()


class Port(MeterServices):
    """A meter's services behind a link. Its owner calls `receive` with bytes, and `expire` at `deadline_us`.

    It inherits the services rather than holding them, which saves a call for each request.
    """

    __slots__ = ("_base_baud", "_link", "_max_baud", "_once_acknowledged", "_power_changes", "baud")

    def __init__(
        self,
        meter: Meter,
        protocol: str = "c1218",
        baud: int = DEFAULT_BAUD,
        options: PortOptions = _DEFAULT_OPTIONS,
    ) -> None:
        super().__init__(meter, protocol, options)
        self._services = _PORT_SERVICES[protocol]
        # The speed that its line should have at present.
        self.baud = self._base_baud = baud
        self._max_baud = options.max_baud
        self._link = Link(TIMINGS[protocol], byte_time_us(baud), options.identity)
        # The change to make when the last reply is acknowledged.
        self._once_acknowledged: Callable[[], None] | None = None
        # The meter's count as of when it was last seen to have power.
        self._power_changes = meter.power_changes if meter.powered else -1
        self._return_to_base()

    @property
    def deadline_us(self) -> int | None:
        """When to call `expire`, or None if no timer is running."""
        link = self._link
        if link_deadline_us := link.next_deadline_us():
            return link_deadline_us
        return link.progress_us + self._silence_us if self._silence_us else None

    def receive(self, data: bytes, now_us: int) -> bytes:
        """Take bytes from the line, answer the requests that they complete, and return the bytes to write."""
        if self._power_changes != self.meter.power_changes and not self._recover_from_power_cut():
            return b""
        link = self._link
        if self._once_acknowledged is None and (request := link.accept(data, now_us)):
            # The fast path: the rest of this method, for one short request with nothing amiss.
            self._silence_us = link.timing.traffic_us
            return ACK + link.send(self.answer(request, now_us), now_us)
        if self._once_acknowledged is not None and len(data) > 1 and data.startswith(ACK):
            # What the ACK brings into force holds for a packet that comes in the same read.
            out = self.receive(ACK, now_us) + link.receive(data[1:], now_us)
        else:
            out = link.receive(data, now_us)
        if link.gave_up:
            self._return_to_base()
        elif self._once_acknowledged is not None and not link.awaiting_ack:
            self._apply_change()
        while link.messages:
            if self._once_acknowledged is not None:
                # The client has moved on, which is as good as an ACK.
                self._apply_change()
            self._silence_us = link.timing.traffic_us
            out += link.send(self.answer(link.messages.pop(0), now_us), now_us)
        return out

    def expire(self, now_us: int) -> bytes:
        """Act on the timers that have run out, and return the bytes to write."""
        if self._power_changes != self.meter.power_changes and not self._recover_from_power_cut():
            return b""
        link = self._link
        out = link.expire(now_us)
        if link.gave_up or (link.deadline_us is None and now_us >= link.progress_us + self._silence_us):
            self._return_to_base()
        return out

    def _recover_from_power_cut(self) -> bool:
        """End the session, as even a power cut that is over does, and return whether the power is back."""
        self._return_to_base()
        if not self.meter.powered:
            return False
        self._power_changes = self.meter.power_changes
        return True

    def _apply_change(self) -> None:
        change = self._once_acknowledged
        self._once_acknowledged = None
        if change is not None:
            change()

    def _return_to_base(self) -> None:
        super()._return_to_base()
        link = self._link
        link.reset()
        link.timing = TIMINGS[self._protocol]
        self.capacity = DEFAULT_PACKET_SIZE - OVERHEAD
        if self.baud != self._base_baud:
            self._set_baud(self._base_baud)
        self._once_acknowledged = None

    def _set_baud(self, baud: int) -> None:
        self.baud = baud
        self._link.byte_us = byte_time_us(baud)

    def _set_timing(self, timing: LinkTiming) -> None:
        self._link.timing = timing
        self._silence_us = timing.traffic_us

    def _hang_up(self) -> None:
        self._return_to_base()
        self.disconnected = True

    def _negotiate(self, request: bytes, now_us: int) -> bytes:
        size, packets, baud_codes = services.parse_negotiation(request)
        if size < _SMALLEST_PACKET or not packets:
            return REPLIES[ResponseCode.ERR]
        link = self._link
        profile = self.meter.profile
        link.packet_size = min(size, profile.max_packet_size)
        link.max_packets = min(packets, profile.max_packets)
        self.capacity = (link.packet_size - OVERHEAD) * link.max_packets
        baud = self._choose_baud(baud_codes)
        if baud != self.baud:
            self._once_acknowledged = partial(self._set_baud, baud)
        return services.negotiate_reply(link.packet_size, link.max_packets, services.baud_code(baud))

    def _choose_baud(self, codes: bytes) -> int:
        """Return the first speed on offer that the port can do, or else its present one."""
        for code in codes:
            baud = services.baud_of(code)
            if baud is not None and (baud == self.baud or baud <= self._max_baud):
                return baud
        return self.baud

    def _set_up_timing(self, request: bytes, now_us: int) -> bytes:
        try:
            timing = c1221.parse_timing(request)
        except MalformedError:
            return REPLIES[ResponseCode.ERR]
        self._once_acknowledged = partial(self._set_timing, timing)
        return c1221.timing_reply(timing)

    def _terminate_link(self, request: bytes, now_us: int) -> bytes:
        # The link keeps its speed, its sizes and its last packet until this reply is acknowledged.
        is_disconnect = request[0] == services.DISCONNECT
        self._once_acknowledged = self._hang_up if is_disconnect else self._return_to_base
        return self._terminate(request, now_us)


_C1218_LINK: ServiceTable = {
    **{
        services.NEGOTIATE + baud_count: (IDENTIFIED, 4 + baud_count, Port._negotiate)
        for baud_count in range(services.MOST_BAUD_CODES + 1)
    },
    services.TERMINATE: (ANY_STATE, 1, Port._terminate_link),
}
_C1221_LINK: ServiceTable = {
    **_C1218_LINK,
    services.TIMING_SETUP: (IDENTIFIED, c1221.TIMING_SIZE, Port._set_up_timing),
    services.DISCONNECT: (ANY_STATE, 1, Port._terminate_link),
}
_PORT_SERVICES: dict[str, ServiceTable] = {
    "c1218": {**SERVICES["c1218"], **_C1218_LINK},
    "c1221": {**SERVICES["c1221"], **_C1221_LINK},
}
