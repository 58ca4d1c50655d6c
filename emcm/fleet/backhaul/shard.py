"""A shard's process: some access points with their endpoints and meters, and no controller."""

import asyncio
from collections.abc import Sequence
from functools import partial
from typing import Any

from emcm import __version__
from emcm.fleet import targets
from emcm.fleet.backhaul import terms
from emcm.fleet.backhaul.batches import Incoming, Outgoing, parse
from emcm.fleet.backhaul.node import HELLO_EVERY_S, SILENCE_US, Node
from emcm.fleet.layout import Layout
from emcm.fleet.role import Role
from emcm.kernel.clock import monotonic_us
from emcm.kernel.errors import InputError
from emcm.kernel.log import Listener
from emcm.kernel.store import Store
from emcm.kernel.values import quoted
from emcm.protocols.pb import backhaul_pb2 as pb
from emcm.protocols.usp.frames import OVERHEAD, is_fragment


class Shard(Node):
    def __init__(
        self, store: Store, layout: Layout, log_level: str, listener: Listener | None, role: Role
    ) -> None:
        super().__init__(store, layout, log_level, listener, role)
        self._cells = {cell.index: cell for cell in self.field.cells}
        self._incoming = Incoming(pb.Down)
        self._outgoing: Outgoing[pb.Up] | None = None
        self._tickets: set[int] = set()
        self._controller = ""  # its session, while it answers
        self._heard_us = 0
        for cell in self.field.cells:
            cell.radio.down.watchers.append(partial(self._note_aired, "aired_down"))
            cell.radio.up.watchers.append(partial(self._note_aired, "aired_up"))

    def resolve(self, to: str) -> list[int]:
        mine = [address for address in targets.resolve(to, self.groups) if address in self.batches]
        if not mine:
            fix = "`fleetctl endpoint list` on the controller shows which shard has it"
            raise InputError(f"{self.role} has nothing of {quoted(to)}", fix)
        return mine

    def status(self) -> dict[str, Any]:
        controller = "connected" if self._controller else "not connected"
        return super().status() | {"shard": f"{self.role.number}/{self.role.of}", "controller": controller}

    async def _boot(self) -> None:
        await self.field.boot(self._send_up)

    def _business(self, address: int) -> dict[str, Any]:
        return {}

    async def _on_connect(self) -> None:
        await self.broker.subscribe(f"{self._session}.down", self._on_traffic)

    async def _join(self) -> None:
        self._outgoing = Outgoing(pb.Up, self.broker, lambda: f"{self._session}.up")
        self._start(self._outgoing.pump())
        await self._greet()
        self._start(self._keep_greeting())

    async def _keep_greeting(self) -> None:
        while True:
            await asyncio.sleep(HELLO_EVERY_S if self._controller else HELLO_EVERY_S / 4)
            await self._greet()

    async def _greet(self) -> None:
        welcome = parse(pb.Welcome, await self.broker.request("hello", self._hello().SerializeToString()))
        if welcome is not None and welcome.refusal:
            raise InputError(f"the controller refuses {self.role}: {welcome.refusal}", welcome.fix)
        if welcome is None or not welcome.identity:
            if self._controller and monotonic_us() - self._heard_us > SILENCE_US:
                self.log.warning("the controller has fallen silent")
                self._controller = ""
        elif "controller" not in self.ties:
            # The controller sends nothing until a hello shows that this is on disk.
            await self._tie({"controller": welcome.identity})
            await self._greet()
        else:
            self._heard_us = monotonic_us()
            if welcome.session != self._controller:
                self.log.info("the controller is here")
                self._controller = welcome.session
                for endpoint in self.field.endpoints.values():
                    endpoint.station.hurry()

    def _hello(self) -> pb.Hello:
        return pb.Hello(
            protocol=terms.PROTOCOL,
            version=__version__,
            fleet=self._fingerprint,
            shard=self.role.number,
            shards=self.role.of,
            identity=self.ties["identity"],
            controller=self.ties.get("controller"),
            session=self._session,
            oldest_ticket=min(self._tickets, default=0),
            powered=len(self.field.endpoints),
        )

    async def _on_traffic(self, _subject: str, body: bytes) -> None:
        if (batch := self._incoming.take(body)) is not None:
            self.clock.call_later(0, self._take, batch)

    def _take(self, batch: pb.Down) -> None:
        for sending in batch.sendings:
            if sending.ticket:
                self._tickets.add(sending.ticket)
            aired = partial(self._return_ticket, sending.ticket) if sending.ticket else None
            radio = self._cells[sending.access_point].radio
            radio.down.transmit(list(sending.addresses), list(sending.frames), aired)

    def _return_ticket(self, ticket: int) -> None:
        self._tickets.discard(ticket)
        self._batch().tickets.append(ticket)

    def _send_up(self, address: int, raw: bytes) -> None:
        batch = self._batch()
        batch.addresses.append(address)
        batch.frames.append(raw)

    def _note_aired(self, field: str, _addresses: Sequence[int], raw: bytes) -> None:
        if is_fragment(raw):
            getattr(self._batch(), field).append(raw[:OVERHEAD])

    def _batch(self) -> pb.Up:
        """Before the first try to connect, what is added here is lost."""
        return pb.Up() if self._outgoing is None else self._outgoing.batch()
