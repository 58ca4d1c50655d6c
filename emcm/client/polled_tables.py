"""Tables as an endpoint uses them all day: the same few reads, and writes that have a deadline."""

from collections.abc import Sequence
from functools import lru_cache
from typing import Any

from emcm.client.meter_config import MeterConfig, at_least
from emcm.client.session import Session
from emcm.client.tables import SLOW_REPLY_US, TableClient
from emcm.kernel.clock import SECOND
from emcm.links.line import Line, LinkError
from emcm.protocols.c1218 import services
from emcm.protocols.c1218.packet import byte_time_us
from emcm.protocols.c1219 import config as ids
from emcm.protocols.c1219.config import ByteOrder, TableFormats
from emcm.protocols.c1219.procedures import HEAD_SIZE, build_head

# For the meter to act in.
MARGIN_US = SECOND


class TooLateError(LinkError):
    def __init__(self, *, begun: bool) -> None:
        super().__init__("its deadline passed" + (" before the meter confirmed it" if begun else ""))
        self.begun = begun


class _Cutoff:
    """A line on which no packet goes out late, not even as a repeat."""

    def __init__(self, line: Line, deadline_us: int) -> None:
        self._line, self._deadline_us = line, deadline_us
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
        self.write(data)
        return b""


class PolledTables(TableClient):
    __slots__ = ("deadline_us",)

    def __init__(self, session: Session) -> None:
        super().__init__(session)
        self.deadline_us: int | None = None

    async def is_unchanged(self, survey: MeterConfig) -> bool:
        """Read the meter's programming. False may also mean that it takes more than plain reads to tell."""
        request, capacity = self.session.request, self.session.capacity
        for asking, expected in survey.checks:
            if await request(asking) != expected or len(expected) >= capacity:
                return False
        self._general = survey.programming[0]
        return True

    async def read_each(self, tables: Sequence[int]) -> dict[int, bytes]:
        """Small tables, whole."""
        request, capacity, found = self.session.request, self.session.capacity, {}
        for table in tables:
            reply = await request(services.read(table))
            data = None if reply[0] or len(reply) >= capacity else _checked(reply)
            found[table] = await self.read(table) if data is None else data
        return found

    async def read_part(self, config: TableFormats, table: int, offset: int, size: int) -> bytes:
        if not config.access & ids.BY_OFFSET:
            return at_least(table, (await self.read(table))[offset : offset + size], size)
        if size + services.READ_OVERHEAD <= self.session.capacity and 0 < size <= services.MAX_COUNT:
            return at_least(table, await self._read_once(table, offset, size), size)
        return at_least(table, await self.read(table, offset, size), size)

    async def snap(self, procedure: int, order: ByteOrder) -> bool:
        """Run a procedure that does no harm twice, without first reading ST8. False if in doubt."""
        head = build_head(procedure, self.session.line.now_us // SECOND % 251 + 1, order)
        self._begin_write(ids.PROCEDURE)
        if (await self.session.request(services.write(ids.PROCEDURE, head), SLOW_REPLY_US))[0]:
            return False
        reply = await self.session.request(services.read(ids.PROCEDURE_RESPONSE), SLOW_REPLY_US)
        return not reply[0] and (_checked(reply) or b"")[: HEAD_SIZE + 1] == head + b"\0"

    async def _send_write(self, request: bytes) -> int:
        session, line = self.session, self.session.line
        writes_before = session.writes_sent
        if self.deadline_us is not None:
            session.line = _Cutoff(line, self.deadline_us)
        try:
            return await super()._send_write(request)
        except TooLateError as error:
            if not error.begun:
                session.writes_sent = writes_before
            raise
        finally:
            session.line = line


@lru_cache(maxsize=256)
def _checked(reply: bytes) -> bytes | None:
    try:
        return services.table_data(reply)
    except services.MalformedError:
        return None
