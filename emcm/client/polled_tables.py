"""Table access for an endpoint, which makes the same few reads all day, and writes to a deadline."""

from collections.abc import Awaitable, Iterable
from functools import lru_cache
from itertools import takewhile
from typing import Any

from emcm.client.expected import ExpectedExchanges
from emcm.client.meter_config import MeterConfig, at_least, expected_reply
from emcm.client.session import Session
from emcm.client.tables import SLOW_REPLY_US, TableClient
from emcm.kernel.clock import SECOND
from emcm.links.line import Line, LinkError
from emcm.protocols.c1218 import services
from emcm.protocols.c1218.packet import PreparedMessage, byte_time_us
from emcm.protocols.c1219 import config as ids
from emcm.protocols.c1219.config import ByteOrder, TableFormats
from emcm.protocols.c1219.procedures import build_head

# How long before its deadline a write must have reached the meter, so that the meter has time to act.
MARGIN_US = SECOND
# Most meters grant packets that hold a reply of this size.
_LONGEST_SHORT_REPLY = 240
_READ_IDENTITY = services.read(ids.MANUFACTURER_ID)
_READ_RESULT = services.read(ids.PROCEDURE_RESPONSE)


class TooLateError(LinkError):
    """A write's deadline came too near. `begun` says whether any packet of it had been sent."""

    def __init__(self, *, begun: bool) -> None:
        super().__init__("its deadline passed" + (" before the meter confirmed it" if begun else ""))
        self.begun = begun


class _DeadlineLine:
    """Wraps a line, so that no packet goes out too late, not even as a repeat. Raises TooLateError."""

    def __init__(self, line: Line, deadline_us: int) -> None:
        self._line = line
        self._deadline_us = deadline_us
        self._begun = False

    def __getattr__(self, name: str) -> Any:
        return getattr(self._line, name)

    def write(self, data: bytes) -> None:
        line = self._line
        # A single byte is an acknowledgement, which asks for nothing.
        if len(data) > 1:
            if line.now_us + len(data) * byte_time_us(line.baud) + MARGIN_US > self._deadline_us:
                raise TooLateError(begun=self._begun)
            self._begun = True
        line.write(data)

    def ask(self, data: bytes) -> bytes:
        """Write, and leave the answer to be read. The wrapped line's own `ask` would miss the check."""
        self.write(data)
        return b""


class PolledTables(TableClient):
    """A `TableClient` with short cuts for routine reads. While `deadline_us` is set, it limits writes."""

    __slots__ = ("deadline_us",)

    def __init__(self, session: Session) -> None:
        super().__init__(session)
        self.deadline_us: int | None = None

    async def is_unchanged(self, meter: MeterConfig, identity: bytes) -> bool:
        """Read ST1 and the programming, and return whether they are still `identity` and that of `meter`.

        False may also mean that one plain read of each table is not enough to know.
        """
        session = self.session
        capacity = session.capacity
        reply = session.send(_READ_IDENTITY) or await session.await_reply()
        if reply != expected_reply(identity) or len(reply) >= capacity:
            return False
        short_checks = meter.derived(_short_checks)
        passed = len(session.send_expected(short_checks)) if short_checks.longest < capacity else 0
        for read_request, expected in meter.checks[passed:]:
            reply = session.send(read_request) or await session.await_reply()
            # A reply that fills a message may have been cut short.
            if reply != expected or len(expected) >= capacity:
                return False
        self._general = meter.programming[0]
        return True

    async def read_each(self, tables: tuple[int, ...], likely: tuple[bytes, ...] = ()) -> dict[int, bytes]:
        """Do `read_small` for each table.

        `likely` is what the tables probably hold. It makes the reads cheaper, and never changes their result.
        """
        session = self.session
        found: dict[int, bytes] = {}
        if likely and (expected := _expected_reads(tables, likely)).longest < session.capacity:
            passed = len(session.send_expected(expected))
            found = dict(zip(tables[:passed], likely, strict=False))
            tables = tables[passed:]
        for table in tables:
            found[table] = await self.read_small(table)
        return found

    async def read_small(self, table: int) -> bytes:
        """Read a small table whole. After a reply that is refused, full or malformed, `read` tries again."""
        session = self.session
        capacity = session.capacity
        reply = session.send(services.read(table)) or await session.await_reply()
        is_complete = not reply[0] and len(reply) < capacity
        data = _data_in(reply) if is_complete else None
        return await self.read(table) if data is None else data

    async def read_by_offset(self, table: int, offset: int, size: int) -> bytes:
        """Read just `size` bytes. Raises MeterError if the table has fewer."""
        session = self.session
        if size + services.READ_OVERHEAD <= session.capacity and 0 < size <= services.MAX_COUNT:
            reply = session.send(services.read_offset(table, offset, size)) or await session.await_reply()
            return at_least(table, self._data_of_reply(table, size, reply), size)
        return at_least(table, await self.read(table, offset, size), size)

    async def call_repeatable(self, procedure: int, order: ByteOrder) -> bool:
        """Run a procedure that has no parameters and is harmless to repeat, without first reading ST8.

        Return whether ST8 says at once that it was done. If not, the caller should call it in the usual way.
        """
        session = self.session
        sequence = session.line.now_us // SECOND % 251 + 1
        request, done = _call_without_parameters(procedure, sequence, order)
        self._begin_write(ids.PROCEDURE)
        reply = session.send(request) or await session.await_reply(SLOW_REPLY_US)
        if reply[0]:
            return False
        reply = session.send(_READ_RESULT) or await session.await_reply(SLOW_REPLY_US)
        if reply[0]:
            return False
        return (_data_in(reply) or b"").startswith(done)

    async def _send_write(self, request: bytes) -> int:
        """Send one write within the deadline, if any. One that is never begun does not count as sent."""
        session = self.session
        line = session.line
        writes_before = session.writes_sent
        if self.deadline_us is not None:
            session.line = _DeadlineLine(line, self.deadline_us)
        try:
            return await super()._send_write(request)
        except TooLateError as error:
            if not error.begun:
                session.writes_sent = writes_before
            raise
        finally:
            session.line = line


class TableParts:
    """Reads parts of one table: each by its offset, if the meter allows that.

    Any other meter has to send the whole table, which can take half a minute. That is done only once, so
    make a new object to see what has changed since.
    """

    __slots__ = ("_has_offsets", "_table", "_tables", "_whole")

    def __init__(self, tables: PolledTables, config: TableFormats, table: int) -> None:
        self._tables = tables
        self._table = table
        self._has_offsets = bool(config.access & ids.BY_OFFSET)
        self._whole: bytes | None = None

    def read(self, offset: int, size: int) -> Awaitable[bytes]:
        """Return `size` bytes. Raises MeterError if the table has fewer."""
        if self._has_offsets:
            return self._tables.read_by_offset(self._table, offset, size)
        return self._cut_from_whole(offset, size)

    async def _cut_from_whole(self, offset: int, size: int) -> bytes:
        if self._whole is None:
            self._whole = await self._tables.read(self._table)
        return at_least(self._table, self._whole[offset : offset + size], size)


@lru_cache(maxsize=256)
def _call_without_parameters(procedure: int, sequence: int, order: ByteOrder) -> tuple[bytes, bytes]:
    """Return the request that calls a procedure, and what ST8 begins with once it is done."""
    head = build_head(procedure, sequence, order)
    # ST8 repeats the head, and then has the result, which is 0 for done.
    return PreparedMessage(services.write(ids.PROCEDURE, head)), head + b"\0"


def _short_checks(meter: MeterConfig) -> ExpectedExchanges:
    """Return the first of a configuration's `checks`, up to one whose reply is long."""
    return _short_run(meter.checks)


@lru_cache(maxsize=256)
def _expected_reads(tables: tuple[int, ...], contents: tuple[bytes, ...]) -> ExpectedExchanges:
    """Return the full reads of tables with these contents, up to one whose reply is long."""
    return _short_run(zip(map(services.read, tables), map(expected_reply, contents), strict=False))


def _short_run(exchanges: Iterable[tuple[bytes, bytes]]) -> ExpectedExchanges:
    return ExpectedExchanges(takewhile(lambda each: 0 < len(each[1]) <= _LONGEST_SHORT_REPLY, exchanges))


@lru_cache(maxsize=256)
def _data_in(reply: bytes) -> bytes | None:
    """Return the table's bytes in the reply to a read, or None if it is malformed."""
    try:
        return services.table_data(reply)
    except services.MalformedError:
        return None
