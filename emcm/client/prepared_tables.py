"""Table access for a program, which makes the same reads and writes on many meters.

A short read or write is encoded and framed once, as a `PreparedRead` or a `PreparedWrite`. Each meter is then
sent the very bytes that `TableClient` would send it, and anything but a plain `ok` is followed up by the
same code.
"""

from dataclasses import dataclass, field

from emcm.client.errors import RefusedError
from emcm.client.tables import LEAST_SIZES, TableClient
from emcm.protocols.c1218 import services
from emcm.protocols.c1218.packet import PreparedRequest
from emcm.protocols.c1218.services import MAX_COUNT, READ_OVERHEAD
from emcm.protocols.c1219 import config as ids

# The most bytes that a prepared read or write has. A longer one spends its time on the bytes themselves.
MOST_PREPARED = 256


@dataclass(frozen=True, slots=True)
class PreparedRead:
    """A read by offset, and the request for it."""

    table: int
    offset: int
    length: int
    request: bytes


@dataclass(frozen=True, slots=True)
class PreparedWrite:
    """A write, and the request for it. Its bytes may be secret."""

    table: int
    offset: int | None  # None: a full write
    data: bytes = field(repr=False)
    request: bytes = field(repr=False)


def prepare_read(table: int, offset: int | None, length: int) -> PreparedRead | None:
    """Prepare a read, unless it is long, open-ended, or may run past an end that only a layout shows."""
    if offset is None or not 0 < length <= MOST_PREPARED:
        return None
    if offset + length > LEAST_SIZES.get(table, MAX_COUNT) or table == ids.PROCEDURE_RESPONSE:
        return None
    return PreparedRead(table, offset, length, services.read_offset(table, offset, length))


def prepare_write(table: int, offset: int | None, data: bytes) -> PreparedWrite | None:
    """Prepare a write, unless it is long, or is to ST0, of which a `TableClient` keeps a copy."""
    if len(data) > MOST_PREPARED or table == ids.GENERAL_CONFIG:
        return None
    request = services.write(table, data) if offset is None else services.write_offset(table, offset, data)
    return PreparedWrite(table, offset, data, PreparedRequest(request))


class PreparedTables(TableClient):
    """A `TableClient` that also takes prepared reads and writes."""

    __slots__ = ()

    async def read_prepared(self, read: PreparedRead) -> bytes:
        """Do what `read` does for the same table, offset and length."""
        session = self.session
        if read.length + READ_OVERHEAD > session.capacity:
            return await self.read(read.table, read.offset, read.length)
        reply = session.send(read.request) or await session.await_reply()
        try:
            return self._data_of_reply(read.table, read.length, reply)
        except RefusedError as refusal:
            return await self._read_after_refusal(read.table, read.offset, read.length, refusal)

    async def write_prepared(self, write: PreparedWrite) -> None:
        """Do what `write` does for the same table, offset and data."""
        session = self.session
        request = write.request
        if len(request) > session.capacity or not session.settings.allow_writes:
            await self.write(write.table, write.offset, write.data)
            return
        session.writes_sent += 1
        repeats_before = session.link.repeats
        if not session.send(request) and (code := await self._await_write(repeats_before)):
            await self._write_after_refusal(write.table, write.offset, write.data, len(request), code)
