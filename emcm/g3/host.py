"""A meter's host processor: it brings its modem up, joins, serves DLMS, and keeps the modem alive."""

import asyncio
from collections.abc import Callable
from contextlib import suppress

from structlog.typing import FilteringBoundLogger

from emcm.g3 import names
from emcm.g3.joining import MAX_JOIN_WAIT_S, Joiner, JoinState
from emcm.g3.meter import CosemMeter
from emcm.g3.modem_port import ModemError, ModemPort
from emcm.g3.settings import MAX_HOPS, ModemSettings
from emcm.kernel.chance import draw
from emcm.kernel.clock import SECOND, Clock
from emcm.protocols import ipv6
from emcm.protocols.dlms import get
from emcm.protocols.dlms.reader import DlmsError
from emcm.protocols.dlms.server import DlmsServer
from emcm.protocols.dlms.wrapper import G3_PORT, HEADER_SIZE
from emcm.protocols.usi import adp, pib
from emcm.protocols.usi.framing import UsiError

_ROUTE_LIFETIME_MINUTES = 180
_ROUTE_WAIT_US = 30 * SECOND
_PREFIX_LIFETIME_S = 0x20C000
# A locally administered EUI-64, which the endpoint's id ends.
_ADDRESS_PREFIX = b"\x02\x00\x00\x00"
_WHILE_JOINED: tuple[type[adp.AdpMessage], ...] = (adp.DataIndication, adp.LeaveIndication, adp.LeaveConfirm)


class Host:
    """It lasts from power-up to power-down. `reset_pin` is None if only a message can reset the modem."""

    def __init__(
        self,
        clock: Clock,
        meter: CosemMeter,
        settings: ModemSettings,
        password: bytes | None,
        key: int,
        log: FilteringBoundLogger,
        write: Callable[[bytes], None],
        reset_pin: Callable[[], None] | None = None,
    ) -> None:
        self._clock, self._meter, self._settings, self._log = clock, meter, settings, log
        self._key, self._draws, self._handle, self._reset_pin = key, 0, 0, reset_pin
        self._extended_address = _ADDRESS_PREFIX + meter.supply.serial.to_bytes(4)
        self._server = DlmsServer(meter, password)
        self.port = ModemPort(clock, settings, write)
        self._joiner = Joiner(clock, self.port, self._draw, self._enter)
        self.state, self.modem_resets = JoinState.INIT_DELAY, 0
        self.task: asyncio.Task[None] = clock.spawn(self._supervise())

    @property
    def problem(self) -> str:
        """Why it has not joined, if it has tried."""
        return self._joiner.problem

    def go_on_battery(self) -> None:
        """It communicates no more. When the mains return, a new host starts."""
        self._enter(JoinState.BATTERY)
        self.task.cancel()

    def _enter(self, state: JoinState) -> None:
        self.state = state
        self._log.debug("host", endpoint=self._meter.supply.serial, state=state.value)

    def _draw(self) -> float:
        self._draws += 1
        return draw(self._key, self._draws)

    async def _supervise(self) -> None:
        while True:
            try:
                await self._run()
            except ModemError as error:
                self._log.info("modem_reset", endpoint=self._meter.supply.serial, cause=str(error))
                self._joiner.problem = str(error)
            self.modem_resets += 1
            self._enter(JoinState.INIT_DELAY)
            if self._reset_pin is None:
                self.port.send(adp.ResetRequest())
            else:
                self._reset_pin()
            await self._joiner.pause(1)

    async def _run(self) -> None:
        self.port.clear()
        initialize = adp.Initialize(self._settings.band)
        await self.port.ask(initialize, adp.SerialStatus, lambda s: s.command == adp.command_of(initialize))
        while True:
            self._enter(JoinState.INIT_DELAY)
            await self._joiner.pause(0, 5)
            await self._write_settings()
            await self._settle_in(await self._joiner.join())
            await self._serve()
            self._log.info("left", endpoint=self._meter.supply.serial)

    async def _write_settings(self) -> None:
        self.port.clear()
        await self.port.set(pib.EXTENDED_ADDRESS, self._extended_address)
        await self.port.set(pib.CONTEXT_TABLE, _context(ipv6.link_local(0x781D, 0)[:10]))
        await self.port.set(pib.CONTEXT_TABLE, _context(bytes.fromhex("112233445566")), 1)
        await self.port.set(pib.ROUTE_LIFETIME, _ROUTE_LIFETIME_MINUTES.to_bytes(2))
        await self.port.set(pib.DEFAULT_ROUTE, b"\1")
        await self.port.set(pib.MAX_JOIN_WAIT, MAX_JOIN_WAIT_S.to_bytes(2))
        await self.port.set(pib.MAX_HOPS, MAX_HOPS.to_bytes())
        await self.port.set(pib.PSK[self._settings.dialect], self._settings.psk)

    async def _settle_in(self, joined: adp.JoinConfirm) -> None:
        self._enter(JoinState.JOINED)
        self._meter.pan, self._meter.short = joined.pan, joined.short
        self._log.info("joined", endpoint=self._meter.supply.serial, pan=joined.pan, short=joined.short)
        await self.port.set(pib.CONTEXT_TABLE, _context(ipv6.link_local(joined.pan, 0)[:10]))
        coordinator = await self.port.number(pib.COORDINATOR_ADDRESS) & 0xFFFF
        self.port.send(adp.RouteDiscoveryRequest(coordinator, MAX_HOPS))
        # If this fails, the first packet looks again.
        await self.port.next(adp.RouteDiscoveryConfirm, self._clock.now_us + _ROUTE_WAIT_US)
        prefix = ipv6.unique_local(joined.pan, bytes(8))
        await self.port.set(pib.PREFIX_TABLE, bytes([64, 1, 1]) + 2 * _PREFIX_LIFETIME_S.to_bytes(4) + prefix)

    async def _serve(self) -> None:
        """Returns once the modem has left the network."""
        self._enter(JoinState.WATCHING)
        while True:
            watch_us = self._clock.now_us + self._settings.watch_us
            while message := await self.port.next(_WHILE_JOINED, watch_us):
                if not isinstance(message, adp.DataIndication):
                    return
                with suppress(ipv6.PacketError, DlmsError):
                    await self._answer(ipv6.parse_packet(message.packet))
            if await self.port.number(pib.SHORT_ADDRESS) != self._meter.short:
                raise ModemError("the modem has lost its address")

    async def _answer(self, datagram: ipv6.UdpDatagram) -> None:
        pan = self._meter.pan
        ours = ipv6.link_local(pan, self._meter.short), ipv6.unique_local(pan, self._extended_address)
        if datagram.destination not in ours or datagram.destination_port != G3_PORT:
            return
        await self._fetch_tables(datagram.payload[HEADER_SIZE:])
        if answer := self._server.receive(datagram.payload, (datagram.source, datagram.source_port)):
            self._handle = (self._handle + 1) % 256
            self.port.send(adp.DataRequest(self._handle, 1, 0, ipv6.build_packet(datagram.reply(answer))))

    async def _fetch_tables(self, apdu: bytes) -> None:
        """Ask the modem for the tables that a request is about."""
        self._meter.unavailable = ()
        try:
            request = get.decode_request(apdu)
        except DlmsError:
            return
        wanted = request.attributes if isinstance(request, get.GetRequest) else ()
        try:
            if names.NEIGHBOURS in wanted:
                entries = await self._table(pib.NEIGHBOUR_TABLE, pib.NEIGHBOUR_COUNT, pib.MOST_NEIGHBOURS)
                self._meter.neighbours = list(map(pib.Neighbour.unpack, entries))
            if names.ROUTES in wanted:
                entries = await self._table(pib.ROUTE_TABLE, pib.ROUTE_COUNT, pib.MOST_ROUTES)
                self._meter.routes = list(map(pib.Route.unpack, entries))
        except UsiError:
            self._meter.unavailable = names.NEIGHBOURS, names.ROUTES

    async def _table(self, table: pib.Attribute, counter: pib.Attribute, slots: int) -> list[bytes]:
        """A table may have gaps. Its count saves trying the slots after the last entry."""
        count, entries = await self.port.number(counter), list[bytes]()
        for index in range(slots):
            if len(entries) >= count:
                break
            if entry := await self.port.entry(table, index):
                entries.append(entry)
        return entries


def _context(prefix: bytes) -> bytes:
    """A lifetime, a flag, the count of bits, and the prefix."""
    return b"\x00\x02\x01" + bytes([8 * len(prefix)]) + prefix
