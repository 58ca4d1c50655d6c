"""Messages that wait on disk until their receiver takes them."""

import zlib
from collections.abc import Callable
from hashlib import blake2b
from typing import Any, NamedTuple
from uuid import UUID

from emcm.kernel.clock import system_time_us
from emcm.kernel.notation import format_time
from emcm.kernel.store import Journal, Store
from emcm.mdms import soap
from emcm.mdms.stored import OUTBOX

CIM, MULTISPEAK = "cim", "multispeak"


class OutgoingMessage(NamedTuple):
    action: str
    message: soap.SoapMessage


class QueuedMessage(NamedTuple):
    number: int
    endpoint: int
    action: str
    packed: bytes

    @property
    def envelope(self) -> bytes:
        return zlib.decompress(self.packed)


class MessageIds:
    """Two runs of one fleet file get different ids, or a receiver would drop the second's messages."""

    def __init__(self, seed: int) -> None:
        self._run, self._count = f"{seed} {system_time_us()}", 0

    def take(self) -> str:
        self._count += 1
        digest = blake2b(f"{self._run} {self._count}".encode(), digest_size=16).digest()
        return str(UUID(bytes=digest, version=4))


class MdmsOutbox:
    """One dialect's. A message is stored whole, so a repeat has the same bytes and the same id."""

    def __init__(self, store: Store, dialect: str) -> None:
        self._store, self._journal, self.dialect = store, Journal(store), dialect
        self._number = 0
        self.on_queued: Callable[[], None] = lambda: None

    async def restore(self) -> None:
        rows = await self._store.read("SELECT max(number) FROM mdms_outbox WHERE dialect = ?", self.dialect)
        self._number = rows[0][0] or 0

    def put(self, journal: Journal, endpoint: int, letter: OutgoingMessage) -> None:
        """It commits with whatever else `journal` holds, and is not sent before that."""
        self._number += 1
        packed = zlib.compress(soap.wrap(letter.message), 3)
        now_us = self._store.clock.now_us
        journal.put(OUTBOX, (self.dialect, self._number, endpoint, now_us, letter.action, packed))
        journal.then(self.on_queued)

    async def after(self, number: int, most: int) -> list[QueuedMessage]:
        rows = await self._store.read(
            "SELECT number, endpoint, action, envelope FROM mdms_outbox"
            " WHERE dialect = ? AND number > ? ORDER BY number LIMIT ?",
            *(self.dialect, number, most),
        )
        return [QueuedMessage(*row) for row in rows]

    def remove(self, number: int) -> None:
        self._journal.delete(OUTBOX, (self.dialect, number))

    async def settled(self) -> None:
        """Once this returns, `after` gives nothing that was removed."""
        await self._journal.committed()


async def waiting(store: Store) -> list[dict[str, Any]]:
    rows = await store.read(
        "SELECT dialect, count(*), count(DISTINCT endpoint), min(queued_us) FROM mdms_outbox GROUP BY 1"
    )
    return [
        {"dialect": dialect, "messages": count, "meters": meters, "oldest": format_time(oldest_us)}
        for dialect, count, meters, oldest_us in rows
    ]
