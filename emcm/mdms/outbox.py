"""The outbox: messages for the MDMS, which wait on disk until it has accepted them.

A message leaves in two ways only: the receiver accepts it, or the operator drops it. One that was posted and
not accepted is *held*. The cause is stored beside it, so that `fleetctl mdms outbox` can show it.
"""

import asyncio
import re
import zlib
from hashlib import blake2b
from typing import NamedTuple, TypedDict
from uuid import UUID

from emcm.kernel.clock import system_time_us
from emcm.kernel.notation import format_endpoint, format_time
from emcm.kernel.store import Journal, Store
from emcm.mdms.stored import HOLDS, OUTBOX

# The dialects, as they are stored.
CIM = "cim"
MULTISPEAK = "multispeak"
DIALECTS = (CIM, MULTISPEAK)

# CIM's header has the id as an element, and MultiSpeak's as an attribute.
_MESSAGE_ID = re.compile(rb'MessageID(?:>|=")([0-9a-f-]{36})')


class OutgoingMessage(NamedTuple):
    """A message to put in an outbox."""

    action: str  # for the SOAPAction header
    envelope: bytes


class QueuedJson(TypedDict):
    """What `fleetctl mdms outbox` says of any single message."""

    id: str
    endpoint: str
    message: str
    queued: str


class QueuedMessage(NamedTuple):
    """A message that is in an outbox. Its fields are the columns of `OUTBOX`."""

    dialect: str
    number: int  # its place in the queue
    endpoint: int
    queued_us: int
    action: str
    compressed: bytes

    @property
    def envelope(self) -> bytes:
        return zlib.decompress(self.compressed)

    @property
    def name(self) -> str:
        """The name of the element in its body, like CreatedMeterReadings."""
        return self.action.rpartition("/")[2]

    @property
    def message_id(self) -> str:
        found = _MESSAGE_ID.search(self.envelope)
        assert found is not None
        return found[1].decode()

    def to_json(self) -> QueuedJson:
        return QueuedJson(
            id=self.message_id,
            endpoint=format_endpoint(self.endpoint),
            message=self.name,
            queued=format_time(self.queued_us),
        )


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
        self.has_new_message = asyncio.Event()  # set when one commits; whoever waits for it clears it
        self._store = store
        self._journal = Journal(store)
        self._last_number = 0
        self._hold_causes: dict[int, str] = {}  # by the number of each held message
        # The publisher may have read these before they were dropped.
        self._dropped_numbers: set[int] = set()

    async def restore(self) -> None:
        """Go on numbering after the messages that an earlier run left, and take up its holds."""
        rows = await self._store.read("SELECT max(number) FROM mdms_outbox WHERE dialect = ?", self.dialect)
        self._last_number = rows[0][0] or 0
        holds = await self._store.read("SELECT number, cause FROM mdms_holds WHERE dialect = ?", self.dialect)
        self._hold_causes = dict(holds)

    def put(self, journal: Journal, endpoint: int, message: OutgoingMessage) -> None:
        """Queue a message. It commits with whatever else `journal` holds, and is not sent before that."""
        self._last_number += 1
        compressed = zlib.compress(message.envelope, 3)
        now_us = self._store.clock.now_us
        journal.put(OUTBOX, (self.dialect, self._last_number, endpoint, now_us, message.action, compressed))
        journal.then(self.has_new_message.set)

    async def read_after(self, number: int, limit: int) -> list[QueuedMessage]:
        """Return the next messages after the one with that number, oldest first."""
        sql = f"{OUTBOX.select} WHERE dialect = ? AND number > ? ORDER BY number LIMIT ?"
        return [QueuedMessage(*row) for row in await self._store.read(sql, self.dialect, number, limit)]

    def hold(self, number: int, cause: str) -> None:
        """Store why the receiver has not accepted a message."""
        if not self.was_dropped(number):
            self._hold_causes[number] = cause
            self._journal.put(HOLDS, (self.dialect, number, cause))

    def hold_cause(self, number: int) -> str | None:
        """Return why a message is held, or None if it is not."""
        return self._hold_causes.get(number)

    def remove(self, number: int) -> None:
        """Take out a message, and the cause of its hold."""
        self._journal.delete(OUTBOX, (self.dialect, number))
        if self._hold_causes.pop(number, None) is not None:
            self._journal.delete(HOLDS, (self.dialect, number))

    def drop(self, number: int) -> None:
        """Take out a message that the receiver has not accepted."""
        self._dropped_numbers.add(number)
        self.remove(number)

    def was_dropped(self, number: int) -> bool:
        return number in self._dropped_numbers

    async def removals_committed(self) -> None:
        """Wait until `read_after` gives none of the messages that were removed."""
        await self._journal.committed()


class HeldJson(QueuedJson):
    cause: str  # of the latest failure to deliver it


class OutboxJson(TypedDict):
    """What waits in one dialect's outbox, as `fleetctl mdms outbox` shows it."""

    dialect: str
    messages: int
    meters: int
    oldest: str  # when the oldest message was queued
    held: list[HeldJson]  # the oldest first


async def waiting(store: Store) -> list[OutboxJson]:
    """Describe each outbox that has any messages."""
    rows = await store.read(
        "SELECT dialect, count(*), count(DISTINCT endpoint), min(queued_us) FROM mdms_outbox GROUP BY 1"
    )
    return [
        OutboxJson(
            dialect=dialect,
            messages=count,
            meters=meters,
            oldest=format_time(oldest_us),
            held=await _held_messages(store, dialect),
        )
        for dialect, count, meters, oldest_us in rows
    ]


async def count_messages(store: Store, dialect: str) -> int:
    [(count,)] = await store.read("SELECT count(*) FROM mdms_outbox WHERE dialect = ?", dialect)
    return int(count)


async def _held_messages(store: Store, dialect: str) -> list[HeldJson]:
    rows = await store.read(
        "SELECT cause, dialect, number, endpoint, queued_us, action, envelope"
        " FROM mdms_holds JOIN mdms_outbox USING (dialect, number) WHERE dialect = ? ORDER BY number",
        dialect,
    )
    return [{**QueuedMessage(*message).to_json(), "cause": cause} for cause, *message in rows]
