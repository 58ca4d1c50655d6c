"""The controller's process. Its access points are in shards, which come and go."""

import asyncio
from collections.abc import Sequence
from functools import partial
from itertools import count
from typing import Any

from emcm.fleet.backhaul import terms
from emcm.fleet.backhaul.batches import Incoming, Outgoing, parse
from emcm.fleet.backhaul.broker import Broker
from emcm.fleet.backhaul.node import HELLO_EVERY_S, SILENCE_US, Node
from emcm.fleet.layout import Layout
from emcm.fleet.role import Role, count_access_points
from emcm.kernel.chance import derive
from emcm.kernel.clock import monotonic_us, system_time_us
from emcm.kernel.errors import InputError
from emcm.kernel.log import Listener
from emcm.kernel.store import Store
from emcm.kernel.values import printable
from emcm.links.usp.air import Air, Aired
from emcm.protocols.pb import backhaul_pb2 as pb


class _Peer:
    """A shard, as the controller sees it.

    A transfer waits to hear that its frames have left the air. So every ticket has to be called in the
    end, even if the frames, the word or the shard were lost: USP then finds out what is missing.
    """

    def __init__(self, broker: Broker) -> None:
        self.session, self.present = "", False
        self.heard_us = self.powered = 0
        self.outgoing = Outgoing(pb.Down, broker, lambda: f"{self.session}.down")
        self.incoming = Incoming(pb.Up)
        self.tickets: dict[int, Aired] = {}
        self.settled = 0  # tickets below this had been sent by the hello before the latest

    def call_tickets(self, below: float) -> None:
        for ticket in [ticket for ticket in self.tickets if ticket < below]:
            self.tickets.pop(ticket)()


class Hub(Node):
    def __init__(
        self, store: Store, layout: Layout, log_level: str, listener: Listener | None, role: Role
    ) -> None:
        super().__init__(store, layout, log_level, listener, role)
        self.batches = layout.by_address()
        size, timing = layout.endpoints_per_access_point, layout.radio.timing(layout.transfer_timeout_us)
        self._airs = [
            Air(self.clock, partial(self._transmit, index), timing, derive(layout.seed, index, "down"))
            for index in range(count_access_points(layout))
        ]
        self._index_of = {address: place // size for place, address in enumerate(self.batches)}
        self._peers: dict[int, _Peer] = {}
        self._by_session: dict[str, _Peer] = {}
        self._shards = 0
        # From the time, so that word of an earlier run's ticket is never taken for one of these.
        self._tickets = count(system_time_us())
        self._alone = False
        self._refused = ""

    def shard_of(self, address: int) -> str:
        return f"{self._index_of[address] % self._shards + 1}/{self._shards}" if self._shards else "unknown"

    def describe(self, address: int, *, fully: bool = False) -> dict[str, Any]:
        seen = super().describe(address)
        del seen["state"]
        return seen | {"shard": self.shard_of(address)}

    def status(self) -> dict[str, Any]:
        present = {number: peer for number, peer in self._peers.items() if peer.present}
        return super().status() | {
            "powered": sum(peer.powered for peer in present.values()),
            "access_points": len(self._airs),
            "shards": self._shards,
            "shards_connected": len(present),
            "shards_missing": [number for number in range(1, self._shards + 1) if number not in present],
            **({"last_refusal": self._refused} if self._refused else {}),
        }

    def senders(self) -> dict[str, list[Air]]:
        return {"down": self._airs}

    async def _boot(self) -> None:
        await self.head_end.boot()

    def _air_to(self, address: int) -> Air | None:
        index = self._index_of.get(address)
        return None if index is None else self._airs[index]

    async def _on_connect(self) -> None:
        if not self._alone and await self.broker.request("hello", b"") is not None:
            fix = "stop it, or give this fleet its own --nats-subject"
            raise InputError(f"another controller is on {self.broker.settings.url}", fix)
        self._alone = True
        await self.broker.subscribe("*.up", self._on_traffic)
        await self.broker.subscribe("hello", self._on_hello)

    async def _join(self) -> None:
        self._shards = int(self.ties.get("shards", 0))
        self._start(self._watch_silence())

    async def _on_hello(self, _subject: str, body: bytes) -> bytes:
        hello, welcome = (
            parse(pb.Hello, body),
            pb.Welcome(identity=self.ties["identity"], session=self._session),
        )
        if hello is None or not hello.shard:
            return welcome.SerializeToString()
        if refusal := terms.refusal(hello, self._fingerprint, self.ties):
            self._refused = printable(f"shard {hello.shard}/{hello.shards}: {refusal[0]}")
            self.log.warning("a shard was refused", cause=self._refused)
            return pb.Welcome(refusal=refusal[0], fix=refusal[1]).SerializeToString()
        if hello.controller:
            await self._tie({"shards": str(hello.shards), f"shard {hello.shard}": hello.identity})
            self._admit(hello)
        return welcome.SerializeToString()

    def _admit(self, hello: pb.Hello) -> None:
        self._shards = hello.shards
        if (peer := self._peers.get(hello.shard)) is None:
            peer = self._peers[hello.shard] = _Peer(self.broker)
            self._start(peer.outgoing.pump())
        back = not peer.present or peer.session != hello.session
        self._by_session.pop(peer.session, None)
        self._by_session[hello.session] = peer
        peer.session, peer.present = hello.session, True
        peer.heard_us, peer.powered = monotonic_us(), hello.powered
        peer.call_tickets(float("inf") if back else min(peer.settled, hello.oldest_ticket or peer.settled))
        peer.settled = next(self._tickets)
        if back:
            self.log.info("a shard is here", shard=hello.shard)
            self._hurry(hello.shard)

    def _hurry(self, shard: int) -> None:
        for campaign in self.campaigns.known.values():
            for address in campaign.members:
                if address in self._index_of and self._index_of[address] % self._shards + 1 == shard:
                    self.controller.desk(address).station.hurry()

    async def _watch_silence(self) -> None:
        while True:
            await asyncio.sleep(HELLO_EVERY_S)
            for number, peer in self._peers.items():
                if peer.present and monotonic_us() - peer.heard_us > SILENCE_US:
                    self.log.warning("a shard has fallen silent", shard=number)
                    peer.present = False
                    peer.call_tickets(float("inf"))

    def _transmit(
        self, index: int, addresses: Sequence[int], frames: Sequence[bytes], aired: Aired | None
    ) -> None:
        peer = self._peers.get(index % self._shards + 1) if self._shards else None
        if peer is not None and peer.present:
            sending = peer.outgoing.batch().sendings.add(
                access_point=index, addresses=addresses, frames=frames
            )
            if aired is not None:
                sending.ticket = next(self._tickets)
                peer.tickets[sending.ticket] = aired
        elif aired is not None:
            aired()

    async def _on_traffic(self, subject: str, body: bytes) -> None:
        peer = self._by_session.get(subject.removesuffix(".up"))
        if peer is not None and (batch := peer.incoming.take(body)) is not None:
            peer.heard_us = monotonic_us()
            self.clock.call_later(0, self._take, peer, batch)

    def _take(self, peer: _Peer, batch: pb.Up) -> None:
        for head in batch.aired_down:
            self.head_end.count_downlink((), head)
        for head in batch.aired_up:
            self.head_end.count_uplink((), head)
        for ticket in batch.tickets:
            if (aired := peer.tickets.pop(ticket, None)) is not None:
                aired()
        for address, raw in zip(batch.addresses, batch.frames, strict=False):
            if address in self._index_of:
                self.head_end.receive(address, raw)
