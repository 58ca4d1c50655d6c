"""The outbox: messages for the MDMS, which wait on disk until it has accepted them."""

import zlib
from collections.abc import Callable
from hashlib import blake2b
from typing import NamedTuple, TypedDict
from uuid import UUID

from emcm.kernel.clock import system_time_us
from emcm.kernel.notation import format_time
from emcm.kernel.store import Journal, Store
from emcm.mdms.stored import OUTBOX

# The dialects, as they are stored.
CIM = "cim"
MULTISPEAK = "multispeak"


class OutgoingMessage(NamedTuple):
    """A message to put in an outbox."""

    action: str  # for the SOAPAction header
    envelope: bytes


class QueuedMessage(NamedTuple):
    """A message that is in an outbox."""

    number: int  # its place in the queue
    endpoint: int
    action: str
    compressed: bytes

    @property
    def envelope(self) -> bytes:
        return zlib.decompress(self.compressed)


class MessageIds:
    """Makes the UUIDs by which a receiver knows a repeated message.

    They depend on the wall clock too. If two runs of one fleet file had the same ids, a receiver would drop
    the second run's messages.
    """

    def __init__(self, seed: int) -> None:
        self._run = f"{seed} {system_time_us()}"
        self._count = 0

    def take(self) -> str:
        self._count += 1
        digest = blake2b(f"{self._run} {self._count}".encode(), digest_size=16).digest()
        return str(UUID(bytes=digest, version=4))


class MdmsOutbox:
    """One dialect's queue. A message is stored whole, so a repeat has the same bytes and the same id."""

    def __init__(self, store: Store, dialect: str) -> None:
        self.dialect = dialect
        self.on_queued: Callable[[], None] = lambda: None
        self._store = store
        self._journal = Journal(store)
        self._last_number = 0

    async def restore(self) -> None:
        """Go on numbering after the messages that an earlier run left."""
        rows = await self._store.read("SELECT max(number) FROM mdms_outbox WHERE dialect = ?", self.dialect)
        self._last_number = rows[0][0] or 0

    def put(self, journal: Journal, endpoint: int, message: OutgoingMessage) -> None:
        """Queue a message. It commits with whatever else `journal` holds, and is not sent before that."""
        self._last_number += 1
        compressed = zlib.compress(message.envelope, 3)
        now_us = self._store.clock.now_us
        journal.put(OUTBOX, (self.dialect, self._last_number, endpoint, now_us, message.action, compressed))
        journal.then(self.on_queued)

    async def read_after(self, number: int, limit: int) -> list[QueuedMessage]:
        """Return the next messages after the one with that number, oldest first."""
        rows = await self._store.read(
            "SELECT number, endpoint, action, envelope FROM mdms_outbox"
            " WHERE dialect = ? AND number > ? ORDER BY number LIMIT ?",
            self.dialect,
            number,
            limit,
        )
        return [QueuedMessage(*row) for row in rows]

    def remove(self, number: int) -> None:
        self._journal.delete(OUTBOX, (self.dialect, number))

    async def removals_committed(self) -> None:
        """Wait until `read_after` gives none of the messages that were removed."""
        await self._journal.committed()


class OutboxJson(TypedDict):
    """What waits in one dialect's outbox, as `fleetctl mdms outbox` shows it."""

    dialect: str
    messages: int
    meters: int
    oldest: str  # when the oldest message was queued


async def waiting(store: Store) -> list[OutboxJson]:
    """Count the messages in each outbox that has any."""
    rows = await store.read(
        "SELECT dialect, count(*), count(DISTINCT endpoint), min(queued_us) FROM mdms_outbox GROUP BY 1"
    )
    return [
        OutboxJson(dialect=dialect, messages=count, meters=meters, oldest=format_time(oldest_us))
        for dialect, count, meters, oldest_us in rows
    ]
