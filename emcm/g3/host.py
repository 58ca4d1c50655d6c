"""A meter's host processor: it starts its modem, joins a network, serves DLMS, and keeps the modem alive.

The host's one task initialises the modem, and then goes round: write the settings, join, set up the
addresses, and serve until the modem leaves the network. If the modem is silent or refuses at any point, the
host resets it and starts from the beginning.
"""

import asyncio
from collections.abc import Callable
from contextlib import suppress

from emcm.g3 import names
from emcm.g3.joining import MAX_JOIN_WAIT_S, Joiner, JoinState
from emcm.g3.meter import CosemMeter
from emcm.g3.modem_port import ModemError, ModemPort
from emcm.g3.settings import MAX_HOPS, ModemSettings
from emcm.kernel.chance import draw
from emcm.kernel.clock import SECOND, Clock
from emcm.kernel.log import Logger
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
# The PAN id in the first context, until a join gives the true one, and the second context's prefix.
_DEFAULT_PAN = 0x781D
_SECOND_CONTEXT = bytes.fromhex("112233445566")
# A context holds this many bytes of a link-local address: up to the end of the PAN id.
_CONTEXT_PREFIX_SIZE = 10
# The extended address is a locally administered EUI-64: these bytes, then the endpoint's id.
_ADDRESS_PREFIX = b"\x02\x00\x00\x00"
_WHILE_JOINED: tuple[type[adp.AdpMessage], ...] = (adp.DataIndication, adp.LeaveIndication, adp.LeaveConfirm)


class Host:
    """One boot of a meter's host, which runs from when it is made until the power goes.

    `write` sends bytes to the modem, and the modem's bytes must be given to `port.receive`. `reset_pin`
    resets the modem, and is None if only a message can. `key` seeds the host's random delays.
    """

    def __init__(
        self,
        clock: Clock,
        meter: CosemMeter,
        settings: ModemSettings,
        password: bytes | None,
        key: int,
        log: Logger,
        write: Callable[[bytes], None],
        reset_pin: Callable[[], None] | None = None,
    ) -> None:
        self._clock = clock
        self._meter = meter
        self._settings = settings
        self._log = log
        self._chance_key = key
        self._draws = 0
        self._data_handle = 0
        self._reset_pin = reset_pin
        self._extended_address = _ADDRESS_PREFIX + meter.metrology.serial.to_bytes(4)
        self._server = DlmsServer(meter, password)
        self.port = ModemPort(clock, settings, write)
        self._joiner = Joiner(clock, self.port, self._draw, self._enter)
        self.state = JoinState.INIT_DELAY
        self.modem_resets = 0
        self.task: asyncio.Task[None] = clock.spawn(self._supervise())

    @property
    def problem(self) -> str:
        """Why it has not joined, if it has tried."""
        return self._joiner.problem

    def go_on_battery(self) -> None:
        """Stop communicating, for good. When the mains return, a new host starts."""
        self._enter(JoinState.BATTERY)
        self.task.cancel()

    def _enter(self, state: JoinState) -> None:
        self.state = state
        self._log.debug("host", endpoint=self._meter.metrology.serial, state=state.value)

    def _draw(self) -> float:
        self._draws += 1
        return draw(self._chance_key, self._draws)

    async def _supervise(self) -> None:
        """Run the host, and reset the modem and start again whenever it fails."""
        while True:
            try:
                await self._run()
            except ModemError as error:
                self._log.info("modem_reset", endpoint=self._meter.metrology.serial, cause=str(error))
                self._joiner.problem = str(error)
            self.modem_resets += 1
            self._enter(JoinState.INIT_DELAY)
            if self._reset_pin is None:
                self.port.send(adp.ResetRequest())
            else:
                self._reset_pin()
            await self._joiner.pause(1)

    async def _run(self) -> None:
        """Initialise the modem, then join and serve, and join again after leaving. Only an error ends it."""
        self.port.clear()
        initialize = adp.Initialize(self._settings.band)
        command = adp.command_of(initialize)
        await self.port.ask(initialize, adp.SerialStatus, lambda answer: answer.command == command)
        while True:
            self._enter(JoinState.INIT_DELAY)
            await self._joiner.pause(0, 5)
            await self._write_settings()
            joined = await self._joiner.join()
            await self._configure_after_join(joined)
            await self._serve()
            self._log.info("left", endpoint=self._meter.metrology.serial)

    async def _write_settings(self) -> None:
        """Write the attributes that the modem needs before it can join."""
        self.port.clear()
        await self.port.set(pib.EXTENDED_ADDRESS, self._extended_address)
        await self.port.set(pib.CONTEXT_TABLE, _link_local_context(_DEFAULT_PAN))
        await self.port.set(pib.CONTEXT_TABLE, _context_entry(_SECOND_CONTEXT), index=1)
        await self.port.set(pib.ROUTE_LIFETIME, _ROUTE_LIFETIME_MINUTES.to_bytes(2))
        await self.port.set(pib.DEFAULT_ROUTE, b"\1")
        await self.port.set(pib.MAX_JOIN_WAIT, MAX_JOIN_WAIT_S.to_bytes(2))
        await self.port.set(pib.MAX_HOPS, MAX_HOPS.to_bytes())
        await self.port.set(pib.PSK[self._settings.dialect], self._settings.psk)

    async def _configure_after_join(self, joined: adp.JoinConfirm) -> None:
        """Give the modem the network's IPv6 prefixes, and have it find a route to the coordinator."""
        self._enter(JoinState.JOINED)
        self._meter.pan = joined.pan
        self._meter.short_address = joined.short_address
        self._log.info(
            "joined", endpoint=self._meter.metrology.serial, pan=joined.pan, short=joined.short_address
        )
        await self.port.set(pib.CONTEXT_TABLE, _link_local_context(joined.pan))
        coordinator = await self.port.get_number(pib.COORDINATOR_ADDRESS) & 0xFFFF
        self.port.send(adp.RouteDiscoveryRequest(coordinator, MAX_HOPS))
        # A failure does no harm, as the first packet that is sent looks for a route again.
        await self.port.next_message(adp.RouteDiscoveryConfirm, self._clock.now_us + _ROUTE_WAIT_US)
        await self.port.set(pib.PREFIX_TABLE, _prefix_entry(joined.pan))

    async def _serve(self) -> None:
        """Answer requests until the modem has left the network, and check its address now and then."""
        self._enter(JoinState.WATCHING)
        while True:
            watch_us = self._clock.now_us + self._settings.watch_us
            while message := await self.port.next_message(_WHILE_JOINED, watch_us):
                if not isinstance(message, adp.DataIndication):
                    return
                with suppress(ipv6.PacketError, DlmsError):
                    await self._answer(ipv6.parse_packet(message.packet))
            if await self.port.get_number(pib.SHORT_ADDRESS) != self._meter.short_address:
                raise ModemError("the modem has lost its address")

    async def _answer(self, datagram: ipv6.UdpDatagram) -> None:
        """Answer a datagram, if it is for the DLMS port at one of this meter's two addresses."""
        pan = self._meter.pan
        ours = ipv6.link_local(pan, self._meter.short_address), ipv6.unique_local(pan, self._extended_address)
        if datagram.destination not in ours or datagram.destination_port != G3_PORT:
            return
        await self._fetch_tables(datagram.payload[HEADER_SIZE:])
        answer = self._server.receive(datagram.payload, (datagram.source, datagram.source_port))
        if answer:
            self._data_handle = (self._data_handle + 1) % 256
            packet = ipv6.build_packet(datagram.reply(answer))
            self.port.send(adp.DataRequest(self._data_handle, discover_route=1, qos=0, packet=packet))

    async def _fetch_tables(self, apdu: bytes) -> None:
        """Copy to the meter whichever of the modem's tables a request is about to read.

        If an entry can't be decoded, both tables are unavailable for this request.
        """
        self._meter.unavailable = ()
        try:
            request = get.decode_request(apdu)
        except DlmsError:
            return
        wanted = request.attributes if isinstance(request, get.DlmsGetRequest) else ()
        try:
            if names.NEIGHBOURS in wanted:
                entries = await self._read_table(
                    pib.NEIGHBOUR_TABLE, pib.NEIGHBOUR_COUNT, pib.MOST_NEIGHBOURS
                )
                self._meter.neighbours = list(map(pib.Neighbour.unpack, entries))
            if names.ROUTES in wanted:
                entries = await self._read_table(pib.ROUTE_TABLE, pib.ROUTE_COUNT, pib.MOST_ROUTES)
                self._meter.routes = list(map(pib.Route.unpack, entries))
        except UsiError:
            self._meter.unavailable = names.NEIGHBOURS, names.ROUTES

    async def _read_table(self, table: pib.Attribute, counter: pib.Attribute, slots: int) -> list[bytes]:
        """Read the entries of one of the modem's tables, which may have gaps.

        The attribute `counter` says how many there are, which saves trying the slots after the last one.
        """
        count = await self.port.get_number(counter)
        entries: list[bytes] = []
        for index in range(slots):
            if len(entries) >= count:
                break
            if entry := await self.port.get(table, index):
                entries.append(entry)
        return entries


def _context_entry(prefix: bytes) -> bytes:
    """Encode an entry of the context table, which has the prefixes that IPv6 headers are compressed with."""
    lifetime = b"\x00\x02"
    flag = b"\x01"
    bit_count = 8 * len(prefix)
    return lifetime + flag + bytes([bit_count]) + prefix


def _link_local_context(pan: int) -> bytes:
    return _context_entry(ipv6.link_local(pan, 0)[:_CONTEXT_PREFIX_SIZE])


def _prefix_entry(pan: int) -> bytes:
    """Encode the entry of the prefix table for a PAN's unique local addresses."""
    bit_count = b"\x40"
    two_flags = b"\x01\x01"
    two_lifetimes = 2 * _PREFIX_LIFETIME_S.to_bytes(4)
    return bit_count + two_flags + two_lifetimes + ipv6.unique_local(pan, bytes(8))
