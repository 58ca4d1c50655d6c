"""The controller's process. Its access points are in shards, which come and go."""

import asyncio
import math
from collections.abc import Sequence
from functools import partial
from itertools import count

from emcm.fleet.config import FleetConfig
from emcm.fleet.results import EndpointDescription
from emcm.fleet.role import Role, count_access_points
from emcm.formats.values import printable
from emcm.kernel.clock import monotonic_us, system_time_us
from emcm.kernel.errors import InputError
from emcm.kernel.log import Listener
from emcm.kernel.store import Store
from emcm.links.usp.radio_port import Aired, RadioPort
from emcm.protocols.pb import backhaul_pb2 as pb
from emcm.runtime.backhaul import handshake
from emcm.runtime.backhaul.batches import IncomingBatches, OutgoingBatches, decode_or_none
from emcm.runtime.backhaul.broker import Broker
from emcm.runtime.backhaul.history import PeerHistory
from emcm.runtime.backhaul.node import HELLO_EVERY_S, SILENCE_US, BackhaulNode
from emcm.runtime.results import ProcessStatus


class _Shard:
    """A shard, as the controller sees it.

    A transfer waits to learn that its frames have been transmitted. So every ticket has to be completed in
    the end, even if the frames, the returned ticket or the shard were lost. USP then finds what is missing.
    """

    def __init__(self, broker: Broker, history: PeerHistory) -> None:
        self.history = history
        self.session = ""
        self.present = False
        self.heard_us = 0
        self.powered = 0
        self.outgoing = OutgoingBatches(pb.Down, broker, history, lambda: f"{self.session}.down")
        self.incoming = IncomingBatches(pb.Up)
        self.tickets: dict[int, Aired] = {}
        # Tickets below this were issued before the last hello. Any that the next one lacks is lost.
        self.lost_below = 0

    def complete_tickets(self, below: float) -> None:
        for ticket in [ticket for ticket in self.tickets if ticket < below]:
            self.tickets.pop(ticket)()


class ControllerNode(BackhaulNode):
    """A fleet that has the controller and no ANSI endpoints. It sends their frames to the shards."""

    def __init__(
        self, store: Store, config: FleetConfig, log_level: str, listener: Listener | None, role: Role
    ) -> None:
        super().__init__(store, config, log_level, listener, role)
        self.specs = config.by_address()
        size = config.endpoints_per_access_point
        self._ports = [
            config.downlink_port(self.clock, partial(self._transmit, index), index)
            for index in range(count_access_points(config))
        ]
        self._access_point_of = {address: place // size for place, address in enumerate(self.specs)}
        self._peers: dict[int, _Shard] = {}
        self._by_session: dict[str, _Shard] = {}
        self._shard_count = 0
        # They count up from the time, so that an earlier run's ticket is never taken for one of these.
        self._tickets = count(system_time_us())
        self._last_refusal = ""

    def describe(self, address: int, *, fully: bool = False) -> EndpointDescription:
        """Describe an endpoint, with its shard in place of its state, which only that shard knows."""
        description = super().describe(address)
        del description["state"]
        if self._shard_count:
            number = self._shard_number(self._access_point_of[address])
            description["shard"] = f"{number}/{self._shard_count}"
        else:
            description["shard"] = "unknown"
        return description

    def status(self) -> ProcessStatus:
        present = [peer for peer in self._peers.values() if peer.present]
        status = super().status()
        status["powered"] = sum(peer.powered for peer in present)
        status["access_points"] = len(self._ports)
        status["shards"] = self._shard_count
        status["shards_connected"] = len(present)
        status["shards_missing"] = self._missing_shards()
        if self._last_refusal:
            status["last_refusal"] = self._last_refusal
        return status

    def senders(self) -> dict[str, list[RadioPort]]:
        return {"down": self._ports}

    async def _boot(self) -> None:
        await self.controller_host.boot()

    def _downlink_to(self, address: int) -> RadioPort | None:
        index = self._access_point_of.get(address)
        return None if index is None else self._ports[index]

    def _why_not_joined(self) -> str:
        missing = [f"{number}/{self._shard_count}" for number in self._missing_shards()]
        if self._shard_count and not missing:
            return ""
        cause = f"no word from shard {', '.join(missing)}" if missing else "no shard has joined yet"
        return f"{cause} (last refused: {self._last_refusal})" if self._last_refusal else cause

    def _shard_number(self, access_point: int) -> int:
        """Return the shard that has an access point. The number of shards has to be known."""
        return access_point % self._shard_count + 1

    def _missing_shards(self) -> list[int]:
        present = {number for number, peer in self._peers.items() if peer.present}
        return [number for number in range(1, self._shard_count + 1) if number not in present]

    def _peer(self, shard: int) -> _Shard:
        if shard not in self._peers:
            self._peers[shard] = _Shard(self.broker, self._history_with(f"shard {shard}"))
            self._start_task(self._peers[shard].outgoing.keep_publishing())
        return self._peers[shard]

    def _prepare(self) -> None:
        self._shard_count = int(self.ties.get("shards", 0))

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
        known = [number for number in range(1, self._shard_count + 1) if f"shard {number}" in self.ties]
        asked = [self.broker.request(f"{self.ties[f'shard {number}']}.hello", b"") for number in known]
        for number, answer in zip(known, await asyncio.gather(*asked), strict=True):
            hello = decode_or_none(pb.Hello, answer)
            if hello is not None and not self._peer(number).history.has_sent(hello.heard):
                raise handshake.controller_is_behind(hello)

    async def _join(self) -> None:
        self._start_task(self._watch_silence())

    async def _on_hello(self, _subject: str, body: bytes) -> bytes:
        hello = decode_or_none(pb.Hello, body)
        # Another controller that looks for a rival sends an empty hello, and any answer will do for it.
        if hello is None or not 1 <= hello.shard <= hello.shards:
            return pb.Welcome(identity=self.ties["identity"], session=self._session).SerializeToString()
        return (await self._welcome(hello)).SerializeToString()

    async def _welcome(self, hello: pb.Hello) -> pb.Welcome:
        """Answer a shard, and admit it once each end has checked its own history against the other's."""
        if refusal := handshake.find_refusal(hello, self._fingerprint, self.ties):
            return self._refuse(hello, *refusal)
        peer = self._peer(hello.shard)
        if not peer.history.has_sent(hello.heard):
            error = handshake.controller_is_behind(hello)
            self._start_task(_stop_with(error))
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
                await self._store_ties({"shards": str(hello.shards), f"shard {hello.shard}": hello.identity})
                # A batch from the last process may have arrived since this one checked its history.
                admitted = hello.checked == peer.history.heard
        if admitted:
            self._admit(peer, hello)
        return pb.Welcome(
            identity=self.ties["identity"], session=self._session, heard=peer.history.heard, admitted=admitted
        )

    def _refuse(self, hello: pb.Hello, cause: str, fix: str) -> pb.Welcome:
        self._last_refusal = printable(f"shard {hello.shard}/{hello.shards}: {cause}")
        self.log.warning("a shard was refused", cause=self._last_refusal)
        return pb.Welcome(refusal=cause, fix=fix)

    def _admit(self, peer: _Shard, hello: pb.Hello) -> None:
        """Let frames pass to the shard, and complete the tickets that it will never return."""
        self._shard_count = hello.shards
        has_returned = not peer.present or peer.session != hello.session
        self._by_session.pop(peer.session, None)
        self._by_session[hello.session] = peer
        peer.session = hello.session
        peer.present = True
        peer.heard_us = monotonic_us()
        peer.powered = hello.powered
        if has_returned:
            peer.complete_tickets(math.inf)
        else:
            peer.complete_tickets(min(peer.lost_below, hello.oldest_ticket or peer.lost_below))
        peer.lost_below = next(self._tickets)
        if has_returned:
            self.log.info("a shard is here", shard=hello.shard)
            self._retry_transfers_now(hello.shard)

    def _retry_transfers_now(self, shard: int) -> None:
        """Cut short the back-off of the campaigns' transfers to a shard that has come back."""
        for campaign in self.campaigns.known.values():
            for address in campaign.members:
                access_point = self._access_point_of.get(address)
                if access_point is not None and self._shard_number(access_point) == shard:
                    self.controller.delivery_to(address).station.hurry()

    async def _watch_silence(self) -> None:
        """Mark each shard as absent once it has been silent for too long."""
        while True:
            await asyncio.sleep(HELLO_EVERY_S)
            for number, peer in self._peers.items():
                if peer.present and monotonic_us() - peer.heard_us > SILENCE_US:
                    self.log.warning("a shard has fallen silent", shard=number)
                    peer.present = False
                    peer.complete_tickets(math.inf)

    def _transmit(
        self, index: int, addresses: Sequence[int], frames: Sequence[bytes], on_transmitted: Aired | None
    ) -> None:
        """Send frames to the shard that has access point `index`. If that shard is absent, they are lost."""
        peer = self._peers.get(self._shard_number(index)) if self._shard_count else None
        if peer is not None and peer.present:
            sending = peer.outgoing.next_batch().sendings.add(
                access_point=index, addresses=addresses, frames=frames
            )
            if on_transmitted is not None:
                sending.ticket = next(self._tickets)
                peer.tickets[sending.ticket] = on_transmitted
        elif on_transmitted is not None:
            on_transmitted()

    async def _on_traffic(self, subject: str, body: bytes) -> None:
        peer = self._by_session.get(subject.removesuffix(".up"))
        if peer is None:
            return
        batch = peer.incoming.add_part(body)
        if batch is not None:
            peer.heard_us = monotonic_us()
            peer.history.record_received(batch.stamp)
            self.clock.call_later(0, self._process_batch, peer, batch)

    def _process_batch(self, peer: _Shard, batch: pb.Up) -> None:
        """Act on a shard's batch: count its fragments, complete its tickets, and deliver its frames."""
        for head in batch.aired_down:
            self.controller_host.count_downlink((), head)
        for head in batch.aired_up:
            self.controller_host.count_uplink((), head)
        for ticket in batch.tickets:
            on_transmitted = peer.tickets.pop(ticket, None)
            if on_transmitted is not None:
                on_transmitted()
        for address, raw in zip(batch.addresses, batch.frames, strict=False):
            if address in self._access_point_of:
                self.controller_host.receive(address, raw)


async def _stop_with(error: InputError) -> None:
    """Stop the fleet by failing as one of its tasks. The broker's client would swallow the error."""
    raise error
