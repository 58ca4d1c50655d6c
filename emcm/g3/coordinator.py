"""The coordinator: it admits nodes, and polls them one by one, in cycles."""

import asyncio
from collections.abc import Callable, Sequence
from contextlib import suppress
from datetime import UTC
from typing import NamedTuple, TypeVar

from structlog.typing import FilteringBoundLogger

from emcm.formats.values import format_duration
from emcm.g3 import names
from emcm.g3.registry import NodeRegistry
from emcm.g3.settings import PollingSettings
from emcm.g3.stored import CYCLES, RegisteredNode
from emcm.kernel.clock import SECOND, Clock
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

_ROW = (DataType.OCTET_STRING, DataType.UNSIGNED, *(DataType.DOUBLE_LONG_UNSIGNED for _ in names.ENERGIES))
_GETS_IN_A_POLL = 4

# Sends a packet to a short address. It returns how that went, and after how long that is known.
Send = Callable[[int, bytes], tuple[AdpStatus, int]]


class PolledInterval(NamedTuple):
    end_s: int
    status: int
    energies: Sequence[int]


class CoordinatorListeners(NamedTuple):
    # What it writes to the journal commits with the note that they were read. False has them read again.
    intervals: Callable[[Journal, int, Sequence[PolledInterval]], bool]
    cycle_ended: Callable[[], None]


class Coordinator:
    """It lasts until it is halted. The next one starts from what this one committed."""

    def __init__(
        self,
        clock: Clock,
        journal: Journal,
        pan: int,
        polling: PollingSettings,
        stored: tuple[Sequence[RegisteredNode], int, int],
        send: Send,
        listeners: CoordinatorListeners,
        log: FilteringBoundLogger,
    ) -> None:
        self._clock, self._journal, self._pan, self._polling = clock, journal, pan, polling
        self._send, self._listeners, self._log = send, listeners, log
        nodes, self.cycles, self.cycles_us = stored
        self.registry = NodeRegistry(clock, journal, polling.psk, nodes)
        self._awaited: tuple[bytes, asyncio.Future[bytes | None]] | None = None
        self._no_answer = f"no answer in {format_duration(polling.silence_us)}"
        # The endpoints that have refused the password. They are left alone until the next boot.
        self.refused: set[int] = set()
        self.task = clock.spawn(self._run())

    def halt(self) -> None:
        self._journal.abandon()
        self.task.cancel()

    def receive(self, packet: bytes) -> None:
        with suppress(ipv6.PacketError):
            datagram = ipv6.parse_packet(packet)
            if self._awaited and (datagram.source, datagram.destination_port) == (self._awaited[0], G3_PORT):
                self._clock.wake(self._awaited[1], datagram.payload)

    async def _run(self) -> None:
        await self._await_idle()
        while True:
            began_us, nodes = self._clock.now_us, self.registry.nodes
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

    async def _await_idle(self) -> None:
        """Until there are nodes, and none has joined for a while."""
        while True:
            left_us = self.registry.last_join_us + self._polling.idle_wait_us - self._clock.now_us
            if left_us <= 0 and self.registry.nodes:
                return
            await self._clock.sleep(left_us if left_us > 0 else max(self._polling.idle_wait_us, SECOND))

    async def _poll(self, node: RegisteredNode) -> None:
        began_us, password = self._clock.now_us, self._polling.password
        address = self._polling.client if password else PUBLIC_CLIENT
        client = DlmsClient(address, password, over_udp=True, requests_before=node.polls * _GETS_IN_A_POLL)
        try:
            await self._talk(node, client.associate())
            times_us = await self._read_objects(node, client)
            await self._talk(node, client.release(RELEASE_URGENT))
        except DlmsError as error:
            node.last_error = str(error)
            if isinstance(error, PasswordRefusedError):
                self.refused.add(node.endpoint)
                node.last_error += "; it is not polled again until the coordinator restarts"
            if client.may_be_associated:
                # The answer is not waited for, as the node may be silent.
                self._transmit(node.short, next(client.release(RELEASE_URGENT)))
            self._log.info("poll_failed", endpoint=node.endpoint, cause=node.last_error)
        else:
            node.successes += 1
            node.total_us += self._clock.now_us - began_us
            node.polled_us, node.last_error = began_us, ""
            node.object_us = {name: node.object_us.get(name, 0) + took for name, took in times_us.items()}
            self._log.info("polled", endpoint=node.endpoint, ms=(self._clock.now_us - began_us) // 1000)
        node.polls += 1
        node.note("polled", self._clock.now_us, node.last_error)
        self.registry.save(node)

    async def _read_objects(self, node: RegisteredNode, client: DlmsClient) -> dict[str, int]:
        """Returns the time that each took."""
        now_s = self._clock.now_us // SECOND
        ends_s = node.last_row_s + 1 if node.last_row_s else max(now_s - self._polling.history_s, 0), now_s
        unread = by_range(*(encode_time(end_s * SECOND, UTC) for end_s in ends_s))
        times_us = {}
        for name, attribute in (
            ("clock", CLOCK_TIME),
            ("load_profile", names.LOAD_PROFILE._replace(selection=unread)),
            ("neighbours", names.NEIGHBOURS),
            ("routes", names.ROUTES),
        ):
            began_us = self._clock.now_us
            value = await self._talk(node, client.read(attribute))
            times_us[name] = self._clock.now_us - began_us
            node.note(name, encode(value))
            if attribute.selection is not None:
                self._take_rows(node, value)
        return times_us

    def _take_rows(self, node: RegisteredNode, buffer: Data) -> None:
        rows = [row.fields(*_ROW) for row in buffer.expect(DataType.ARRAY)]
        intervals = [PolledInterval(decode_time_us(row[0], UTC) // SECOND, row[1], row[2:]) for row in rows]
        now_s = self._clock.now_us // SECOND
        new = [interval for interval in intervals if node.last_row_s < interval.end_s <= now_s]
        if new and self._listeners.intervals(self._journal, node.endpoint, new):
            node.last_row_s = max(interval.end_s for interval in new)
            self.registry.save(node)

    async def _talk(self, node: RegisteredNode, talk: Conversation[T]) -> T:
        """Take a conversation to its end. Messages that it skips don't lengthen the wait for an answer."""
        deadline_us, problem = 0, ""
        try:
            request = next(talk)
            while True:
                if request != KEEP_WAITING:
                    wait_us, problem = self._transmit(node.short, request)
                    deadline_us = self._clock.now_us + wait_us
                message = await self._next_message(node.short, deadline_us)
                request = talk.throw(DlmsTimeoutError(problem)) if message is None else talk.send(message)
        except StopIteration as stop:
            result: T = stop.value
            return result

    def _transmit(self, short: int, request: bytes) -> tuple[int, str]:
        """Send a request. Returns how long to wait for its answer, and what is wrong if none comes."""
        ours, theirs = ipv6.link_local(self._pan, 0), ipv6.link_local(self._pan, short)
        packet = ipv6.build_packet(ipv6.UdpDatagram(ours, theirs, G3_PORT, G3_PORT, request))
        status, known_us = self._send(short, packet)
        if status == AdpStatus.OK:
            return self._polling.silence_us, self._no_answer
        return known_us, "no route" if status == AdpStatus.ROUTE_ERROR else "the first hop failed"

    async def _next_message(self, short: int, deadline_us: int) -> bytes | None:
        arrival: asyncio.Future[bytes | None] = asyncio.get_running_loop().create_future()
        self._awaited = ipv6.link_local(self._pan, short), arrival
        timer = self._clock.call_at(deadline_us, self._clock.wake, arrival)
        try:
            return await arrival
        finally:
            self._clock.cancel(timer)
