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
_REQUESTS = frozenset((10, 11, 12, 14, 15, 16, 17, 18, 20, 21, 22, 23))
_LBP_SET = 60


class Modem:
    def __init__(self, line: PowerLine, station: MeshStation, dialect: Dialect) -> None:
        self._line, self.station, self._dialect = line, station, dialect
        self.write: Callable[[bytes], None] = lambda data: None
        self._joining: JoinAttempt | None = None
        # Counts the restarts, so that nothing from before one happens after it.
        self._life = 0
        station.receive = lambda packet, lqi: self._say(adp.DataIndication(lqi, packet))
        self.restart()

    def restart(self) -> None:
        """As after power-up, or a pulse on the reset pin."""
        self._forget()
        self._deframer = Deframer(self._dialect)
        self._initialised = self.is_dead = False

    def die(self) -> None:
        """It has hung, or lost its power. It answers and relays nothing until it is restarted."""
        self._forget()
        self.is_dead = True

    def kick(self) -> None:
        if self.station.short is not None:
            self._line.mesh.leave(self.station)
            self._say(adp.LeaveIndication())

    def receive(self, data: bytes) -> None:
        for protocol, payload in () if self.is_dead else self._deframer.feed(data):
            if protocol == ADP and payload:
                self._command(payload)

    def _forget(self) -> None:
        self._life += 1
        if self._joining is not None:
            self._joining.cancel()
        self._joining, self._scanning = None, False
        self._line.mesh.leave(self.station)
        self._attributes = Attributes(self._line, self.station, self._dialect)

    def _say(self, message: AdpMessage) -> None:
        self.write(adp.frame(message, self._dialect))

    def _later(self, delay_us: int, action: Callable[[], None]) -> None:
        life = self._life
        self._line.clock.call_later(delay_us, lambda: action() if life == self._life else None)

    def _command(self, payload: bytes) -> None:
        harmony = self._dialect == "harmony"
        command = payload[0] & (0x7F if harmony else 0x3F)
        if command not in _REQUESTS and not (harmony and command == _LBP_SET):
            if harmony:
                self._say(adp.SerialStatus(Serial.UNKNOWN_COMMAND, command))
            return
        try:
            request = adp.decode(payload, self._dialect)
        except UsiError:
            self._say(adp.SerialStatus(Serial.INVALID_PARAMETER, command))
            return
        if isinstance(request, adp.Initialize):
            self._say(adp.SerialStatus(self._initialise(request), command))
        elif self._initialised:
            self._request(request)
        elif harmony or not isinstance(request, adp.GetRequest | adp.SetRequest):
            self._say(adp.SerialStatus(Serial.NOT_ALLOWED, command))
        elif request.layer == "mac":
            is_set = isinstance(request, adp.SetRequest)
            self._say(adp.SerialStatus(Serial.INVALID_PARAMETER if is_set else Serial.NOT_ALLOWED, command))

    def _initialise(self, request: adp.Initialize) -> Serial:
        """The line has its coordinator, and no radio."""
        if request.band >= len(adp.BANDS) or request.is_coordinator:
            return Serial.INVALID_PARAMETER
        self._forget()
        self._initialised = True
        return Serial.OK

    def _request(self, request: AdpMessage) -> None:
        match request:
            case adp.GetRequest():
                self._say(self._attributes.get(request))
            case adp.SetRequest():
                self._say(self._attributes.set(request))
            case adp.DataRequest():
                status, delay_us = self._send(request.packet)
                self._later(delay_us, partial(self._say, adp.DataConfirm(status, request.handle)))
            case adp.DiscoveryRequest():
                self._scan(request.seconds * SECOND)
            case adp.JoinRequest():
                self._join(request)
            case adp.LeaveRequest() if self.station.short is None:
                self._say(adp.LeaveConfirm(AdpStatus.INVALID_REQUEST))
            case adp.LeaveRequest() | adp.ResetRequest():
                self._forget()
                confirm = adp.LeaveConfirm if isinstance(request, adp.LeaveRequest) else adp.ResetConfirm
                self._say(confirm(AdpStatus.OK))
            case adp.RouteDiscoveryRequest():
                self._line.mesh.discover(self.station)
                self._find(request.destination, request.max_hops, adp.RouteDiscoveryConfirm)
            case adp.PathDiscoveryRequest():
                self._find(request.destination, self.station.max_hops, adp.PathDiscoveryConfirm)

    def _send(self, packet: bytes) -> tuple[AdpStatus, int]:
        if self.station.short is None:
            return AdpStatus.INVALID_REQUEST, 0
        if not ipv6.is_packet(packet):
            return AdpStatus.BAD_IPV6_FRAME, 0
        short = int.from_bytes(packet[38:40])
        # What is not for a node of this network goes to the coordinator, as its router.
        on_link = packet[24:40] == ipv6.link_local(self._line.wiring.pan, short)
        return self._line.send(self.station, short if on_link else COORDINATOR, packet)

    def _scan(self, duration_us: int) -> None:
        if self._scanning or self._joining is not None:
            self._say(adp.DiscoveryConfirm(AdpStatus.BUSY))
            return
        self._scanning = True

        def ask() -> None:
            self._later(duration_us // 2, partial(report, self._line.scan(self.station)))

        def report(beacons: list[Beacon]) -> None:
            self._scanning = False
            for beacon in beacons:
                self._say(
                    adp.DiscoveryIndication(self._line.wiring.pan, beacon.lqi, beacon.agent, beacon.cost)
                )
            self._say(adp.DiscoveryConfirm(AdpStatus.OK if beacons else AdpStatus.NO_BEACON))

        # Beacons are sent after a pause, so that scans which start close together overlap.
        self._later(duration_us // 2, ask)

    def _join(self, request: adp.JoinRequest) -> None:
        if self.station.short is not None or self._joining is not None or self._scanning:
            self._say(adp.JoinConfirm(AdpStatus.INVALID_REQUEST, pib.NO_ADDRESS, request.pan))
            return

        def done(status: AdpStatus, short: int) -> None:
            self._joining, mesh = None, self._line.mesh
            if status == AdpStatus.OK:
                mesh.enter(self.station, short, mesh.members.get(request.agent))
            self._say(adp.JoinConfirm(status, short, request.pan))

        agent = request.agent if request.pan == self._line.wiring.pan else pib.NO_ADDRESS
        identity = self._attributes.value(pib.EXTENDED_ADDRESS), self._attributes.psk
        wait_us = int.from_bytes(self._attributes.value(pib.MAX_JOIN_WAIT)) * SECOND
        self._joining = JoinAttempt(self._line, self.station, agent, identity, wait_us, done)

    def _find(self, destination: int, max_hops: int, confirm: Callable[[int], AdpMessage]) -> None:
        if self.station.short is None:
            status, delay_us = AdpStatus.INVALID_REQUEST, 0
        elif (path := self._line.between(self.station, destination)) and len(path) - 1 <= max_hops:
            status, delay_us = AdpStatus.OK, (len(path) - 1) * _DISCOVERY_HOP_US
        else:
            status, delay_us = AdpStatus.ROUTE_ERROR, ROUTE_WAIT_US
        self._later(delay_us, partial(self._say, confirm(status)))
