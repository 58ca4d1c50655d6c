"""A virtual G3 modem: USI on one side, the power line on the other."""

from collections.abc import Callable
from functools import partial

from emcm.kernel.clock import MILLISECOND, SECOND
from emcm.media.plc.attributes import Attributes
from emcm.media.plc.joining import JoinAttempt
from emcm.media.plc.line import ROUTE_WAIT_US, Beacon, PowerLine
from emcm.media.plc.mesh import COORDINATOR, MeshStation
from emcm.protocols import ipv6
from emcm.protocols.usi import adp, pib
from emcm.protocols.usi.adp import AdpMessage, AdpStatus, Serial
from emcm.protocols.usi.framing import ADP, Deframer, Dialect, UsiError

_DISCOVERY_HOP_US = 200 * MILLISECOND
# The ids of the commands that a host may send. Only the Harmony dialect has `_LBP_SET`.
_REQUESTS = frozenset((10, 11, 12, 14, 15, 16, 17, 18, 20, 21, 22, 23))
_LBP_SET = 60
_IPV6_DESTINATION = slice(24, 40)


class Modem:
    """Answers a host's USI requests as a G3 modem would. `receive` takes the host's bytes, and `write` sends
    ours.
    """

    def __init__(self, line: PowerLine, station: MeshStation, dialect: Dialect) -> None:
        self._line = line
        self.station = station
        self._dialect = dialect
        self.write: Callable[[bytes], None] = lambda data: None
        self._joining: JoinAttempt | None = None
        # Counts the resets, so that nothing from before one happens after it.
        self._resets = 0
        station.receive = lambda packet, lqi: self._send_to_host(adp.DataIndication(lqi, packet))
        self.restart()

    def restart(self) -> None:
        """Start afresh, as after power-up or a pulse on the reset pin."""
        self._reset_state()
        self._deframer = Deframer(self._dialect)
        self._initialised = self.is_dead = False

    def die(self) -> None:
        """Hang, or lose power. The modem answers and relays nothing until it is restarted."""
        self._reset_state()
        self.is_dead = True

    def kick(self) -> None:
        """Leave the network because the coordinator says so, and tell the host."""
        if self.station.short_address is not None:
            self._line.mesh.leave(self.station)
            self._send_to_host(adp.LeaveIndication())

    def receive(self, data: bytes) -> None:
        if self.is_dead:
            return
        for protocol, payload in self._deframer.feed(data):
            if protocol == ADP and payload:
                self._on_command(payload)

    def _reset_state(self) -> None:
        self._resets += 1
        if self._joining is not None:
            self._joining.cancel()
        self._joining = None
        self._scanning = False
        self._line.mesh.leave(self.station)
        self._attributes = Attributes(self._line, self.station, self._dialect)

    def _send_to_host(self, message: AdpMessage) -> None:
        self.write(adp.frame(message, self._dialect))

    def _later(self, delay_us: int, action: Callable[[], None]) -> None:
        """Do something after a delay, unless the modem is reset before then."""
        resets = self._resets
        self._line.clock.call_later(delay_us, lambda: action() if resets == self._resets else None)

    def _on_command(self, payload: bytes) -> None:
        """Decode a command, and carry it out or refuse it as this dialect does."""
        harmony = self._dialect == "harmony"
        command = payload[0] & (0x7F if harmony else 0x3F)
        if command not in _REQUESTS and not (harmony and command == _LBP_SET):
            if harmony:
                self._send_to_host(adp.SerialStatus(Serial.UNKNOWN_COMMAND, command))
            return
        try:
            request = adp.decode(payload, self._dialect)
        except UsiError:
            self._send_to_host(adp.SerialStatus(Serial.INVALID_PARAMETER, command))
            return
        if isinstance(request, adp.Initialize):
            self._send_to_host(adp.SerialStatus(self._initialise(request), command))
        elif self._initialised:
            self._on_request(request)
        elif harmony or not isinstance(request, adp.GetRequest | adp.SetRequest):
            self._send_to_host(adp.SerialStatus(Serial.NOT_ALLOWED, command))
        elif request.layer == "mac":
            is_set = isinstance(request, adp.SetRequest)
            self._send_to_host(
                adp.SerialStatus(Serial.INVALID_PARAMETER if is_set else Serial.NOT_ALLOWED, command)
            )

    def _initialise(self, request: adp.Initialize) -> Serial:
        """Start the stack. Being a coordinator is refused, as the line has one, and so is the radio-only
        band.
        """
        if request.band >= len(adp.BANDS) or request.is_coordinator:
            return Serial.INVALID_PARAMETER
        self._reset_state()
        self._initialised = True
        return Serial.OK

    def _on_request(self, request: AdpMessage) -> None:
        """Carry out a request to a modem that is initialised."""
        match request:
            case adp.GetRequest():
                self._send_to_host(self._attributes.get(request))
            case adp.SetRequest():
                self._send_to_host(self._attributes.set(request))
            case adp.DataRequest():
                status, delay_us = self._send_packet(request.packet)
                self._later(delay_us, partial(self._send_to_host, adp.DataConfirm(status, request.handle)))
            case adp.DiscoveryRequest():
                self._scan(request.seconds * SECOND)
            case adp.JoinRequest():
                self._join(request)
            case adp.LeaveRequest() if self.station.short_address is None:
                self._send_to_host(adp.LeaveConfirm(AdpStatus.INVALID_REQUEST))
            case adp.LeaveRequest() | adp.ResetRequest():
                self._reset_state()
                confirm = adp.LeaveConfirm if isinstance(request, adp.LeaveRequest) else adp.ResetConfirm
                self._send_to_host(confirm(AdpStatus.OK))
            case adp.RouteDiscoveryRequest():
                self._line.mesh.discover(self.station)
                self._confirm_discovery(request.destination, request.max_hops, adp.RouteDiscoveryConfirm)
            case adp.PathDiscoveryRequest():
                self._confirm_discovery(request.destination, self.station.max_hops, adp.PathDiscoveryConfirm)

    def _send_packet(self, packet: bytes) -> tuple[AdpStatus, int]:
        if self.station.short_address is None:
            return AdpStatus.INVALID_REQUEST, 0
        if not ipv6.is_packet(packet):
            return AdpStatus.BAD_IPV6_FRAME, 0
        destination = packet[_IPV6_DESTINATION]
        short_address = int.from_bytes(destination[-2:])
        # What is not for a node of this network goes to the coordinator, as its router.
        on_link = destination == ipv6.link_local(self._line.line_settings.pan, short_address)
        return self._line.send(self.station, short_address if on_link else COORDINATOR, packet)

    def _scan(self, duration_us: int) -> None:
        """Ask for beacons, and report those heard when the time is up."""
        if self._scanning or self._joining is not None:
            self._send_to_host(adp.DiscoveryConfirm(AdpStatus.BUSY))
            return
        self._scanning = True

        def ask() -> None:
            self._later(duration_us // 2, partial(report, self._line.scan(self.station)))

        def report(beacons: list[Beacon]) -> None:
            self._scanning = False
            for beacon in beacons:
                self._send_to_host(
                    adp.DiscoveryIndication(
                        self._line.line_settings.pan, beacon.lqi, beacon.agent, beacon.cost
                    )
                )
            self._send_to_host(adp.DiscoveryConfirm(AdpStatus.OK if beacons else AdpStatus.NO_BEACON))

        # Beacons are sent after a pause, so that scans which start close together overlap.
        self._later(duration_us // 2, ask)

    def _join(self, request: adp.JoinRequest) -> None:
        """Begin a bootstrap through the neighbour that the host has chosen."""
        if self.station.short_address is not None or self._joining is not None or self._scanning:
            self._send_to_host(adp.JoinConfirm(AdpStatus.INVALID_REQUEST, pib.NO_ADDRESS, request.pan))
            return

        def done(status: AdpStatus, short_address: int) -> None:
            self._joining = None
            mesh = self._line.mesh
            if status == AdpStatus.OK:
                mesh.enter(self.station, short_address, mesh.members.get(request.agent))
            self._send_to_host(adp.JoinConfirm(status, short_address, request.pan))

        agent = request.agent if request.pan == self._line.line_settings.pan else pib.NO_ADDRESS
        identity = self._attributes.value(pib.EXTENDED_ADDRESS), self._attributes.psk
        wait_us = int.from_bytes(self._attributes.value(pib.MAX_JOIN_WAIT)) * SECOND
        self._joining = JoinAttempt(self._line, self.station, agent, identity, wait_us, done)

    def _confirm_discovery(
        self, destination: int, max_hops: int, confirm: Callable[[int], AdpMessage]
    ) -> None:
        if self.station.short_address is None:
            status = AdpStatus.INVALID_REQUEST
            delay_us = 0
        elif (path := self._line.between(self.station, destination)) and len(path) - 1 <= max_hops:
            status = AdpStatus.OK
            delay_us = (len(path) - 1) * _DISCOVERY_HOP_US
        else:
            status = AdpStatus.ROUTE_ERROR
            delay_us = ROUTE_WAIT_US
        self._later(delay_us, partial(self._send_to_host, confirm(status)))
