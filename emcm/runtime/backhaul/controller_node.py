"""The controller's process. Its access points are in shards, which come and go."""

import asyncio
from collections.abc import Sequence
from functools import partial
from itertools import count
from typing import Any

from emcm.fleet.config import FleetConfig
from emcm.fleet.role import Role, count_access_points
from emcm.formats.values import printable
from emcm.kernel.chance import derive
from emcm.kernel.clock import monotonic_us, system_time_us
from emcm.kernel.errors import InputError
from emcm.kernel.log import Listener
from emcm.kernel.store import Store
from emcm.links.usp.radio_port import Aired, RadioPort
from emcm.protocols.pb import backhaul_pb2 as pb
from emcm.runtime.backhaul import handshake
from emcm.runtime.backhaul.batches import IncomingBatches, OutgoingBatches, parse
from emcm.runtime.backhaul.broker import Broker
from emcm.runtime.backhaul.history import PeerHistory
from emcm.runtime.backhaul.node import HELLO_EVERY_S, SILENCE_US, BackhaulNode


class _Peer:
    """A shard, as the controller sees it.

    A transfer waits to hear that its frames have left the air. So every ticket has to be called in the
    end, even if the frames, the word or the shard were lost: USP then finds out what is missing.
    """

    def __init__(self, broker: Broker, history: PeerHistory) -> None:
        self.history = history
        self.session, self.present = "", False
        self.heard_us = self.powered = 0
        self.outgoing = OutgoingBatches(pb.Down, broker, history, lambda: f"{self.session}.down")
        self.incoming = IncomingBatches(pb.Up)
        self.tickets: dict[int, Aired] = {}
        self.settled = 0  # tickets below this had been sent by the hello before the latest

    def call_tickets(self, below: float) -> None:
        for ticket in [ticket for ticket in self.tickets if ticket < below]:
            self.tickets.pop(ticket)()


class ControllerNode(BackhaulNode):
    def __init__(
        self, store: Store, layout: FleetConfig, log_level: str, listener: Listener | None, role: Role
    ) -> None:
        super().__init__(store, layout, log_level, listener, role)
        self.specs = layout.by_address()
        size, timing = layout.endpoints_per_access_point, layout.radio.timing(layout.transfer_timeout_us)
        self._airs = [
            RadioPort(self.clock, partial(self._transmit, index), timing, derive(layout.seed, index, "down"))
            for index in range(count_access_points(layout))
        ]
        self._index_of = {address: place // size for place, address in enumerate(self.specs)}
        self._peers: dict[int, _Peer] = {}
        self._by_session: dict[str, _Peer] = {}
        self._shards = 0
        # From the time, so that word of an earlier run's ticket is never taken for one of these.
        self._tickets = count(system_time_us())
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
            "shards_missing": self._missing_shards(),
            **({"last_refusal": self._refused} if self._refused else {}),
        }

    def senders(self) -> dict[str, list[RadioPort]]:
        return {"down": self._airs}

    async def _boot(self) -> None:
        await self.controller_host.boot()

    def _air_to(self, address: int) -> RadioPort | None:
        index = self._index_of.get(address)
        return None if index is None else self._airs[index]

    def _why_not_joined(self) -> str:
        missing = [f"{number}/{self._shards}" for number in self._missing_shards()]
        if self._shards and not missing:
            return ""
        cause = f"no word from shard {', '.join(missing)}" if missing else "no shard has joined yet"
        return f"{cause} (last refused: {self._refused})" if self._refused else cause

    def _missing_shards(self) -> list[int]:
        present = {number for number, peer in self._peers.items() if peer.present}
        return [number for number in range(1, self._shards + 1) if number not in present]

    def _peer(self, shard: int) -> _Peer:
        if shard not in self._peers:
            self._peers[shard] = _Peer(self.broker, self._history_with(f"shard {shard}"))
            self._start(self._peers[shard].outgoing.pump())
        return self._peers[shard]

    def _prepare(self) -> None:
        self._shards = int(self.ties.get("shards", 0))

    async def _on_connect(self) -> None:
        if await self.broker.probe("hello"):
            fix = "stop it, or give this fleet its own --nats-subject"
            raise InputError(f"another controller is on {self.broker.settings.url}", fix)
        await self._check_history_with_running_shards()
        await self._answer_pings()
        await self.broker.subscribe("*.up", self._on_traffic)
        await self.broker.subscribe("hello", self._on_hello)

    async def _check_history_with_running_shards(self) -> None:
        """Raise `InputError` if this state is an older copy, before it can take a command."""
        known = [number for number in range(1, self._shards + 1) if f"shard {number}" in self.ties]
        asked = [self.broker.request(f"{self.ties[f'shard {number}']}.hello", b"") for number in known]
        for number, answer in zip(known, await asyncio.gather(*asked), strict=True):
            hello = parse(pb.Hello, answer)
            if hello is not None and not self._peer(number).history.has_sent(hello.heard):
                raise handshake.controller_is_behind(hello)

    async def _join(self) -> None:
        self._start(self._watch_silence())

    async def _on_hello(self, _subject: str, body: bytes) -> bytes:
        hello = parse(pb.Hello, body)
        if hello is None or not 1 <= hello.shard <= hello.shards:
            return pb.Welcome(identity=self.ties["identity"], session=self._session).SerializeToString()
        return (await self._welcome(hello)).SerializeToString()

    async def _welcome(self, hello: pb.Hello) -> pb.Welcome:
        """Answer a shard, and admit it once each end has checked its own history against the other's."""
        if refusal := handshake.refusal(hello, self._fingerprint, self.ties):
            return self._refuse(hello, *refusal)
        peer = self._peer(hello.shard)
        if not peer.history.has_sent(hello.heard):
            error = handshake.controller_is_behind(hello)
            self._start(_stop_with(error))
            return pb.Welcome(refusal=error.cause, fix=error.fix, controller_is_behind=True)
        admitted = hello.controller_session == self._session
        if hello.session != peer.session:
            # A new process takes the place of the last one only once that has gone.
            predecessor_runs = await self._is_running(peer.session) if peer.session else False
            if predecessor_runs:
                return self._refuse(hello, *handshake.SHARD_IS_RUNNING)
            if predecessor_runs is None and peer.present:
                admitted = False
            if admitted:
                await self._tie({"shards": str(hello.shards), f"shard {hello.shard}": hello.identity})
                # A batch from the last process may have arrived since this one checked its history.
                admitted = hello.checked == peer.history.heard
        if admitted:
            self._admit(peer, hello)
        return pb.Welcome(
            identity=self.ties["identity"], session=self._session, heard=peer.history.heard, admitted=admitted
        )

    def _refuse(self, hello: pb.Hello, cause: str, fix: str) -> pb.Welcome:
        self._refused = printable(f"shard {hello.shard}/{hello.shards}: {cause}")
        self.log.warning("a shard was refused", cause=self._refused)
        return pb.Welcome(refusal=cause, fix=fix)

    def _admit(self, peer: _Peer, hello: pb.Hello) -> None:
        self._shards = hello.shards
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
                    self.controller.delivery_to(address).station.hurry()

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
            peer.history.note_heard(batch.stamp)
            self.clock.call_later(0, self._take, peer, batch)

    def _take(self, peer: _Peer, batch: pb.Up) -> None:
        for head in batch.aired_down:
            self.controller_host.count_downlink((), head)
        for head in batch.aired_up:
            self.controller_host.count_uplink((), head)
        for ticket in batch.tickets:
            if (aired := peer.tickets.pop(ticket, None)) is not None:
                aired()
        for address, raw in zip(batch.addresses, batch.frames, strict=False):
            if address in self._index_of:
                self.controller_host.receive(address, raw)


async def _stop_with(error: InputError) -> None:
    """A task that fails stops the fleet, whereas the broker's client would swallow the error."""
    raise error
