"""A shard's process: some access points with their endpoints and meters, and no controller."""

import asyncio
from collections.abc import Sequence
from functools import partial

from emcm import __version__
from emcm.controller import targets
from emcm.fleet.config import FleetConfig
from emcm.fleet.results import BusyStatus
from emcm.fleet.role import Role
from emcm.formats.values import quoted
from emcm.kernel.clock import monotonic_us
from emcm.kernel.errors import InputError
from emcm.kernel.log import Listener
from emcm.kernel.store import Store
from emcm.protocols.pb import backhaul_pb2 as pb
from emcm.protocols.usp.frames import OVERHEAD, is_fragment
from emcm.runtime.backhaul import handshake
from emcm.runtime.backhaul.batches import IncomingBatches, OutgoingBatches, decode_or_none
from emcm.runtime.backhaul.history import PeerHistory
from emcm.runtime.backhaul.node import HELLO_EVERY_S, SILENCE_US, BackhaulNode
from emcm.runtime.results import ProcessStatus


class ShardNode(BackhaulNode):
    """A fleet that has some of the access points. It sends their uplink frames to the controller."""

    _history: PeerHistory
    _outgoing: OutgoingBatches[pb.Up]

    def __init__(
        self, store: Store, config: FleetConfig, log_level: str, listener: Listener | None, role: Role
    ) -> None:
        super().__init__(store, config, log_level, listener, role)
        self._cells = {cell.index: cell for cell in self.radio.cells}
        self._incoming = IncomingBatches(pb.Down)
        self._tickets: set[int] = set()  # of the frames that wait to be transmitted
        self._controller_session = ""  # the session that frames are taken from
        self._checked_stamp = pb.Stamp()
        self._admitted = False
        self._problem = ""
        self._heard_us = 0
        self.radio.on_uplink = self._send_up
        for cell in self.radio.cells:
            cell.access_point.down.watchers.append(partial(self._note_transmitted, "aired_down"))
            cell.access_point.up.watchers.append(partial(self._note_transmitted, "aired_up"))

    def resolve(self, to: str) -> list[int]:
        """Return those of the targets that are in this shard. Raises InputError if none is."""
        mine = [address for address in targets.resolve(to, self.groups) if address in self.specs]
        if not mine:
            fix = "`fleetctl endpoint list` on the controller shows which shard has it"
            raise InputError(f"{self.role} has nothing of {quoted(to)}", fix)
        return mine

    def status(self) -> ProcessStatus:
        status = super().status()
        status["shard"] = f"{self.role.number}/{self.role.of}"
        status["controller"] = "connected" if self._admitted else "not connected"
        return status

    async def _boot(self) -> None:
        await self.radio.boot()
        # An older copy of the state may hold requests that have run, or were aborted. So the meters wait
        # until the controller, if it can be reached, has checked this state.
        self._hold_meters(True)

    def _hold_meters(self, held: bool) -> None:
        for endpoint in self.radio.endpoints.values():
            endpoint.meter_queue.hold(held)

    def _busy_status(self, address: int) -> BusyStatus:
        return {}

    def _why_not_joined(self) -> str:
        return "" if self._admitted else self._problem or "no controller answers"

    def _prepare(self) -> None:
        self._history = self._history_with("the controller")
        self._outgoing = OutgoingBatches(pb.Up, self.broker, self._history, lambda: f"{self._session}.up")

    async def _on_connect(self) -> None:
        await self._answer_pings()
        await self.broker.subscribe(f"{self._session}.down", self._on_traffic)
        await self.broker.subscribe(f"{self.ties['identity']}.hello", self._on_asked_for_hello)

    async def _on_asked_for_hello(self, _subject: str, _body: bytes) -> bytes:
        return self._hello().SerializeToString()

    async def _join(self) -> None:
        self._start_task(self._outgoing.keep_publishing())
        await self._greet(starting=True)
        self._hold_meters(False)
        self._start_task(self._keep_greeting())

    async def _keep_greeting(self) -> None:
        while True:
            await asyncio.sleep(HELLO_EVERY_S if self._admitted else HELLO_EVERY_S / 4)
            await self._greet(starting=False)
            if self._admitted and monotonic_us() - self._heard_us > SILENCE_US:
                self.log.warning("the controller has fallen silent")
                self._admitted = False

    async def _greet(self, *, starting: bool) -> None:
        """Say hello, and once more if the controller is new to this process."""
        welcome = await self._ask_controller(starting)
        if welcome is not None and not welcome.admitted and await self._accept_controller(welcome):
            welcome = await self._ask_controller(starting)
        if welcome is None or not welcome.admitted:
            return
        self._heard_us = monotonic_us()
        if not self._admitted:
            self.log.info("the controller is here")
            self._admitted = True
            self._problem = ""
            for endpoint in self.radio.endpoints.values():
                endpoint.station.hurry()

    async def _ask_controller(self, starting: bool) -> pb.Welcome | None:
        """Return the answer to a hello, if there is one. Raises `InputError` if this shard has to stop."""
        welcome = decode_or_none(
            pb.Welcome, await self.broker.request("hello", self._hello().SerializeToString())
        )
        if welcome is None or not (welcome.identity or welcome.refusal):
            return None
        if welcome.controller_is_behind and not starting:
            # The controller stops. This shard is sound, and may be in the middle of an attempt.
            self._note_problem(welcome.refusal)
            return None
        if welcome.refusal:
            raise InputError(f"the controller refuses {self.role}: {welcome.refusal}", welcome.fix)
        if not self._history.has_sent(welcome.heard):
            farewell = self._hello()
            farewell.is_behind = True
            await self.broker.request("hello", farewell.SerializeToString())
            raise InputError(*handshake.SHARD_IS_BEHIND)
        return welcome

    async def _accept_controller(self, welcome: pb.Welcome) -> bool:
        """Take frames from this controller from here on, unless the one before it is still running."""
        if self._controller_session not in ("", welcome.session):
            predecessor_runs = await self._is_running(self._controller_session)
            if predecessor_runs:
                self._note_problem("two controllers are running on copies of one state")
            if predecessor_runs or (predecessor_runs is None and self._admitted):
                return False
        # The controller sends nothing until a hello shows that this is on disk.
        await self._store_ties({"controller": self.ties.get("controller", welcome.identity)})
        self._controller_session = welcome.session
        self._checked_stamp = welcome.heard
        self._admitted = False
        return True

    def _note_problem(self, cause: str) -> None:
        if cause != self._problem:
            self.log.warning("a controller is ignored", cause=cause)
        self._problem = cause

    def _hello(self) -> pb.Hello:
        """Build the hello, which says who this shard is and what it knows of the controller."""
        return pb.Hello(
            protocol=handshake.PROTOCOL,
            version=__version__,
            fleet=self._fingerprint,
            shard=self.role.number,
            shards=self.role.of,
            identity=self.ties["identity"],
            controller=self.ties.get("controller"),
            session=self._session,
            oldest_ticket=min(self._tickets, default=0),
            powered=len(self.radio.endpoints),
            controller_session=self._controller_session,
            heard=self._history.heard,
            checked=self._checked_stamp,
        )

    async def _on_traffic(self, _subject: str, body: bytes) -> None:
        batch = self._incoming.add_part(body)
        if batch is not None and self._controller_session and batch.stamp.session == self._controller_session:
            self._history.record_received(batch.stamp)
            self.clock.call_later(0, self._process_batch, batch)

    def _process_batch(self, batch: pb.Down) -> None:
        """Give the frames of the controller's batch to their access points."""
        for sending in batch.sendings:
            on_transmitted = None
            if sending.ticket:
                self._tickets.add(sending.ticket)
                on_transmitted = partial(self._return_ticket, sending.ticket)
            radio = self._cells[sending.access_point].access_point
            radio.down.transmit(list(sending.addresses), list(sending.frames), on_transmitted)

    def _return_ticket(self, ticket: int) -> None:
        self._tickets.discard(ticket)
        self._next_batch().tickets.append(ticket)

    def _send_up(self, address: int, raw: bytes) -> None:
        batch = self._next_batch()
        batch.addresses.append(address)
        batch.frames.append(raw)

    def _note_transmitted(self, field: str, _addresses: Sequence[int], raw: bytes) -> None:
        """Add a fragment's header to that field of the next batch, for the controller to count."""
        if is_fragment(raw):
            getattr(self._next_batch(), field).append(raw[:OVERHEAD])

    def _next_batch(self) -> pb.Up:
        """Return the batch to add to. Until a controller has answered, what is added is lost."""
        return self._outgoing.next_batch() if self._controller_session else pb.Up()
