"""Delivering an outbox's messages, each meter's in order, until the receiver has accepted them all.

The publisher works in rounds. A round starts at the oldest message, and then follows the new ones. A message
that is not accepted is held, and the round passes over the rest of its meter's. So whatever the receiver does
with one meter's message, the other meters get their turn. The round ends once it has reached the newest
message, and the held ones are due for another try.

One pause comes before that try, and after each sign that the receiver is down. It is as long as the trouble
has lasted, within limits. The receiver is another program, so this is wall time and not the fleet's.
"""

import asyncio
from collections.abc import Sequence
from contextlib import suppress

from emcm.kernel.log import Logger
from emcm.mdms.outbox import MdmsOutbox, QueuedMessage
from emcm.mdms.posting import DeliveryFailure, MessagePoster

_METERS_AT_ONCE = 8
_PAGE_SIZE = 512  # the messages that are read from the outbox at a time
_SHORTEST_PAUSE_S = 0.2
_LONGEST_PAUSE_S = 5.0


class OutboxPublisher:
    """Delivers one outbox."""

    def __init__(self, outbox: MdmsOutbox, poster: MessagePoster, log: Logger) -> None:
        self._outbox = outbox
        self._poster = poster
        self._log = log.bind(dialect=outbox.dialect)
        self._wall_clock = asyncio.get_running_loop().time
        # When the first failure came since a held message was last accepted, or since none was held.
        self._trouble_began_s: float | None = None
        # These two are of the current round.
        self._held_endpoints: set[int] = set()
        self._retry_at_s: float | None = None

    async def run(self) -> None:
        """Deliver messages until the task is cancelled."""
        while True:
            await self._run_round()
            await self._outbox.removals_committed()

    async def _run_round(self) -> None:
        """Deliver from the oldest message on, until it is time to try the held ones again."""
        last_number = 0
        self._held_endpoints.clear()
        self._retry_at_s = None
        while True:
            self._outbox.has_new_message.clear()
            page = await self._outbox.read_after(last_number, _PAGE_SIZE)
            await self._deliver_page(page)
            if page:
                last_number = page[-1].number
            if len(page) == _PAGE_SIZE:
                continue
            if self._retry_at_s is None:
                # Every message has been accepted.
                self._trouble_began_s = None
            elif self._wall_clock() >= self._retry_at_s:
                return
            with suppress(TimeoutError):
                async with asyncio.timeout_at(self._retry_at_s):
                    await self._outbox.has_new_message.wait()

    async def _deliver_page(self, page: Sequence[QueuedMessage]) -> None:
        """Deliver messages through a few senders, each taking all of one meter's and then another's."""
        by_meter: dict[int, list[QueuedMessage]] = {}
        for queued in page:
            by_meter.setdefault(queued.endpoint, []).append(queued)
        meters_left = iter(by_meter.values())

        async def sender() -> None:
            for of_meter in meters_left:
                for queued in of_meter:
                    has_to_wait = queued.endpoint in self._held_endpoints
                    if not has_to_wait and not self._outbox.was_dropped(queued.number):
                        await self._deliver(queued)

        await asyncio.gather(*(sender() for _ in range(_METERS_AT_ONCE)))

    async def _deliver(self, queued: QueuedMessage) -> None:
        """Post a message. Remove it if it is accepted, and hold it if not."""
        failure = await self._poster.post(queued)
        if failure is None:
            if self._outbox.hold_cause(queued.number) is not None:
                self._trouble_began_s = None
            self._outbox.remove(queued.number)
            return
        self._hold(queued, failure)
        pause_s = self._next_pause_s()
        if self._retry_at_s is None:
            self._retry_at_s = self._wall_clock() + pause_s
        if failure.receiver_is_down:
            await asyncio.sleep(pause_s)

    def _hold(self, queued: QueuedMessage, failure: DeliveryFailure) -> None:
        """Keep a message for the next round. Store and log the cause, unless it is the same as last time."""
        if failure.holds_up_meter:
            self._held_endpoints.add(queued.endpoint)
        if failure.cause == self._outbox.hold_cause(queued.number):
            return
        self._outbox.hold(queued.number, failure.cause)
        if failure.receiver_is_down:
            warning = "the receiver is down; messages wait in the outbox"
        else:
            warning = "a message was refused, and waits in the outbox"
        self._log.warning(warning, cause=failure.cause, endpoint=queued.endpoint, id=queued.message_id)

    def _next_pause_s(self) -> float:
        """Return how long to wait after a failure."""
        if self._trouble_began_s is None:
            self._trouble_began_s = self._wall_clock()
        trouble_s = self._wall_clock() - self._trouble_began_s
        return min(max(trouble_s, _SHORTEST_PAUSE_S), _LONGEST_PAUSE_S)
