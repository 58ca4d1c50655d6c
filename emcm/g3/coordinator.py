"""The coordinator of a G3 network: it admits nodes, and polls them one by one, in cycles.

A poll opens a DLMS association, reads four objects and releases the association. The objects are the clock,
the new rows of the load profile, the neighbour table and the routing table. Any error or silence fails the
node for that cycle.
"""

import asyncio
from collections.abc import Callable, Sequence
from contextlib import suppress
from datetime import UTC
from typing import NamedTuple, TypeVar

from emcm.formats.values import format_duration
from emcm.g3 import names
from emcm.g3.registry import NodeRegistry
from emcm.g3.settings import PollingSettings
from emcm.g3.stored import CYCLES, CoordinatorState, RegisteredNode
from emcm.kernel.clock import SECOND, Clock
from emcm.kernel.log import Logger
from emcm.kernel.store import Journal
from emcm.protocols import ipv6
from emcm.protocols.dlms.association import RELEASE_URGENT
from emcm.protocols.dlms.client import (
    KEEP_WAITING,
    Conversation,
    DlmsClient,
    DlmsTimeoutError,
    PasswordRefusedError,
)
from emcm.protocols.dlms.data import Data, DataType, encode
from emcm.protocols.dlms.reader import DlmsError
from emcm.protocols.dlms.selection import CLOCK_TIME, by_range
from emcm.protocols.dlms.server import PUBLIC_CLIENT
from emcm.protocols.dlms.times import decode_time_us, encode_time
from emcm.protocols.dlms.wrapper import G3_PORT
from emcm.protocols.usi.adp import AdpStatus

T = TypeVar("T")

# A row of the load profile: the end of its period, its status, and the energies.
_ROW_TYPES = (
    DataType.OCTET_STRING,
    DataType.UNSIGNED,
    *(DataType.DOUBLE_LONG_UNSIGNED for _ in names.ENERGIES),
)
_GETS_IN_A_POLL = 4
_COORDINATOR_ADDRESS = 0

# Sends a packet to a short address. It returns how that went, and after how long that is known.
Send = Callable[[int, bytes], tuple[AdpStatus, int]]


class PolledInterval(NamedTuple):
    """One row of a node's load profile."""

    end_s: int
    status: int
    energies: Sequence[int]  # one for each of `names.ENERGIES`


class CoordinatorListeners(NamedTuple):
    """What a coordinator calls to hand over its results."""

    # Takes an endpoint's new intervals. What it writes to the journal commits together with the record that
    # they were read. If it returns False, the next poll reads them again.
    intervals: Callable[[Journal, int, Sequence[PolledInterval]], bool]
    cycle_ended: Callable[[], None]


class Coordinator:
    """One boot of the coordinator, which polls from when it is made until it is halted.

    The next one starts from what this one committed, which it is given as `stored`.
    """

    def __init__(
        self,
        clock: Clock,
        journal: Journal,
        pan: int,
        polling: PollingSettings,
        stored: CoordinatorState,
        send: Send,
        listeners: CoordinatorListeners,
        log: Logger,
    ) -> None:
        self._clock = clock
        self._journal = journal
        self._pan = pan
        self._polling = polling
        self._send = send
        self._listeners = listeners
        self._log = log
        nodes, self.cycles, self.cycles_us = stored
        self.registry = NodeRegistry(clock, journal, polling.psk, nodes)
        # The IPv6 address of the node that is being polled, and the future that takes its next message.
        self._awaited: tuple[bytes, asyncio.Future[bytes | None]] | None = None
        self._no_answer = f"no answer in {format_duration(polling.silence_us)}"
        # The endpoints that have refused the password. They are left alone until the next boot.
        self.refused: set[int] = set()
        self.task = clock.spawn(self._run())

    def halt(self) -> None:
        """Stop dead, and lose what is not committed."""
        self._journal.abandon()
        self.task.cancel()

    def receive(self, packet: bytes) -> None:
        """Take an IPv6 packet from the line. Only DLMS from the node that is being polled is kept."""
        with suppress(ipv6.PacketError):
            datagram = ipv6.parse_packet(packet)
            if self._awaited is None:
                return
            node_address, arrival = self._awaited
            if datagram.source == node_address and datagram.destination_port == G3_PORT:
                self._clock.wake(arrival, datagram.payload)

    async def _run(self) -> None:
        """Wait for the network to form, and then poll every node in cycle after cycle."""
        await self._wait_until_joins_end()
        while True:
            began_us = self._clock.now_us
            nodes = self.registry.nodes
            # Those that join meanwhile are polled at the end of this cycle.
            polled = 0
            while waiting := list(nodes.values())[polled:]:
                for node in waiting:
                    if node.endpoint not in self.refused:
                        await self._poll(node)
                polled += len(waiting)
            self.cycles += 1
            self.cycles_us += self._clock.now_us - began_us
            self._journal.put(CYCLES, (0, self.cycles, self.cycles_us))
            self._listeners.cycle_ended()
            await self._clock.sleep(self._polling.cycle_gap_us)

    async def _wait_until_joins_end(self) -> None:
        """Wait until there are nodes, and none has joined for `idle_wait_us`."""
        while True:
            left_us = self.registry.last_join_us + self._polling.idle_wait_us - self._clock.now_us
            if left_us <= 0 and self.registry.nodes:
                return
            await self._clock.sleep(left_us if left_us > 0 else max(self._polling.idle_wait_us, SECOND))

    async def _poll(self, node: RegisteredNode) -> None:
        """Poll one node, and save how it went."""
        began_us = self._clock.now_us
        password = self._polling.password
        address = self._polling.client if password else PUBLIC_CLIENT
        client = DlmsClient(address, password, over_udp=True, requests_before=node.polls * _GETS_IN_A_POLL)
        try:
            await self._converse(node, client.associate())
            times_us = await self._read_objects(node, client)
            await self._converse(node, client.release(RELEASE_URGENT))
        except DlmsError as error:
            node.last_error = str(error)
            if isinstance(error, PasswordRefusedError):
                self.refused.add(node.endpoint)
                node.last_error += "; it is not polled again until the coordinator restarts"
            if client.may_be_associated:
                # The answer is not waited for, as the node may be silent.
                self._transmit(node.short_address, next(client.release(RELEASE_URGENT)))
            self._log.info("poll_failed", endpoint=node.endpoint, cause=node.last_error)
        else:
            node.successes += 1
            node.total_us += self._clock.now_us - began_us
            node.polled_us = began_us
            node.last_error = ""
            node.object_us = {
                name: node.object_us.get(name, 0) + took_us for name, took_us in times_us.items()
            }
            self._log.info("polled", endpoint=node.endpoint, ms=(self._clock.now_us - began_us) // 1000)
        node.polls += 1
        node.add_to_digest("polled", self._clock.now_us, node.last_error)
        self.registry.save(node)

    async def _read_objects(self, node: RegisteredNode, client: DlmsClient) -> dict[str, int]:
        """Read the four objects of a poll, and return how long each took."""
        now_s = self._clock.now_us // SECOND
        since_s = node.last_row_s + 1 if node.last_row_s else max(now_s - self._polling.history_s, 0)
        unread = by_range(encode_time(since_s * SECOND, UTC), encode_time(now_s * SECOND, UTC))
        times_us = {}
        for name, attribute in (
            ("clock", CLOCK_TIME),
            ("load_profile", names.LOAD_PROFILE._replace(selection=unread)),
            ("neighbours", names.NEIGHBOURS),
            ("routes", names.ROUTES),
        ):
            began_us = self._clock.now_us
            value = await self._converse(node, client.read(attribute))
            times_us[name] = self._clock.now_us - began_us
            node.add_to_digest(name, encode(value))
            if name == "load_profile":
                self._deliver_new_rows(node, value)
        return times_us

    def _deliver_new_rows(self, node: RegisteredNode, buffer: Data) -> None:
        """Hand the listener the rows that it has not had, but for any that end in the future."""
        rows = [row.fields(*_ROW_TYPES) for row in buffer.expect(DataType.ARRAY)]
        intervals = [PolledInterval(decode_time_us(row[0], UTC) // SECOND, row[1], row[2:]) for row in rows]
        now_s = self._clock.now_us // SECOND
        new = [interval for interval in intervals if node.last_row_s < interval.end_s <= now_s]
        if new and self._listeners.intervals(self._journal, node.endpoint, new):
            node.last_row_s = max(interval.end_s for interval in new)
            self.registry.save(node)

    async def _converse(self, node: RegisteredNode, conversation: Conversation[T]) -> T:
        """Drive one of the DLMS client's conversations with a node, and return its result.

        Messages that the conversation skips don't lengthen the wait for an answer.
        """
        deadline_us = 0
        problem = ""
        try:
            request = next(conversation)
            while True:
                if request != KEEP_WAITING:
                    wait_us, problem = self._transmit(node.short_address, request)
                    deadline_us = self._clock.now_us + wait_us
                message = await self._next_message(node.short_address, deadline_us)
                if message is None:
                    request = conversation.throw(DlmsTimeoutError(problem))
                else:
                    request = conversation.send(message)
        except StopIteration as stop:
            result: T = stop.value
            return result

    def _transmit(self, short_address: int, request: bytes) -> tuple[int, str]:
        """Send a request. Returns how long to wait for its answer, and what is wrong if none comes."""
        ours = ipv6.link_local(self._pan, _COORDINATOR_ADDRESS)
        theirs = ipv6.link_local(self._pan, short_address)
        packet = ipv6.build_packet(ipv6.UdpDatagram(ours, theirs, G3_PORT, G3_PORT, request))
        status, known_us = self._send(short_address, packet)
        if status == AdpStatus.OK:
            return self._polling.silence_us, self._no_answer
        problem = "no route" if status == AdpStatus.ROUTE_ERROR else "the first hop failed"
        return known_us, problem

    async def _next_message(self, short_address: int, deadline_us: int) -> bytes | None:
        """Wait for the next message from a node. Returns None if the deadline comes first."""
        arrival: asyncio.Future[bytes | None] = asyncio.get_running_loop().create_future()
        self._awaited = ipv6.link_local(self._pan, short_address), arrival
        timer = self._clock.call_at(deadline_us, self._clock.wake, arrival)
        try:
            return await arrival
        finally:
            self._clock.cancel(timer)
