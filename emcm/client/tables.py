"""Reading and writing tables of any size, over a session whose messages are small."""

from collections.abc import Awaitable, Callable
from functools import lru_cache, partial
from typing import TypeVar

from emcm.client.errors import MeterError, NotAllowedError, RefusedError, TooLargeError
from emcm.client.session import Session
from emcm.client.table_end import read_in_smaller_parts
from emcm.kernel.clock import SECOND
from emcm.links.line import LinkError
from emcm.protocols.c1218 import indexed, services
from emcm.protocols.c1218.secrecy import quote
from emcm.protocols.c1218.services import MAX_COUNT, MAX_OFFSET, ResponseCode
from emcm.protocols.c1219 import config as tables
from emcm.protocols.c1219.config import LayoutError, TableFormats
from emcm.protocols.c1219.ids import PENDING, table_name
from emcm.protocols.c1219.layouts import Layouts, parse_config
from emcm.protocols.c1219.pending import EVENT_SIZE

T = TypeVar("T")

# A procedure may hold up the reply to its write, or to the next read, this long.
SLOW_REPLY_US = 20 * SECOND
# The most bytes that a read takes. Without a limit, a meter that pads its replies would be read for ever.
DEFAULT_LIMIT = 1 << 20
# What is said of a table whose one reply has no room for more.
MAY_BE_CUT = "fills the meter's largest message, so it may be cut short"

# What a meter that has just restarted answers to a write.
_AFTER_A_RESTART = (ResponseCode.ISSS, ResponseCode.BSY, ResponseCode.DNR)

# What a meter may answer if a request or its reply does not fit one message.
_MAYBE_TOO_LARGE = (ResponseCode.ONP, ResponseCode.IAR, ResponseCode.RNO, ResponseCode.ERR)
# The tables that ST0 alone gives a size, and the least that each holds in any meter.
_LEAST_SIZES = {
    tables.GENERAL_CONFIG: 19,
    tables.MANUFACTURER_ID: 24,
    tables.STATUS: 4,
    tables.DEVICE_ID: 10,
    tables.TIME_IN_USE: 9,
    tables.CLOCK: 1,
}


class TableClient:
    """Reads and writes one meter's tables as bytes, in as many messages as that takes."""

    __slots__ = ("_general", "session")

    def __init__(self, session: Session) -> None:
        self.session = session
        self._general = b""

    async def general(self) -> bytes:
        """Return the bytes of ST0, which is read when it is first needed, and again after a write to it."""
        if not self._general:
            self._general = await self._read_whole(tables.GENERAL_CONFIG, 0, DEFAULT_LIMIT, may_continue=True)
        return self._general

    async def config(self) -> TableFormats:
        """Return what ST0 says. Raises MeterError if it can't be decoded."""
        try:
            return parse_config(self._general or await self.general())
        except LayoutError as error:
            raise MeterError(error.cause, error.fix) from None

    async def read(
        self, table: int, offset: int | None = None, length: int = 0, limit: int = DEFAULT_LIMIT
    ) -> bytes:
        """Read up to `length` bytes, or to the table's end if that is 0. With no `offset` it is a full read.

        A full read that the meter cuts short, or refuses as too large, goes on by offset. Raises
        RefusedError, and TooLargeError if there are more than `limit` bytes.
        """
        if offset is None:
            data = await self._read_whole(table, length, limit, may_continue=True)
        elif length <= limit and is_one_plain_read(table, offset, length, self._read_room()):
            # A quicker copy of `_read_from`.
            try:
                return await self._read_once(table, offset, length)
            except RefusedError as refusal:
                read = partial(self._read_once, table)
                return await read_in_smaller_parts(read, offset, length, refusal, continuing=False)
        else:
            data = await self._read_from(table, offset, min(length, limit + 1), limit)
        return _within_limit(table, data, limit)

    def read_for_user(
        self, table: int, offset: int | None = None, length: int = 0, limit: int = DEFAULT_LIMIT
    ) -> Awaitable[bytes]:
        """Make a read that a user has asked for. It is `read`, unless the settings take full reads as is."""
        if self.is_taken_as_is(offset):
            return self._read_as_is(table, length, limit)
        return self.read(table, offset, length, limit)

    def is_taken_as_is(self, offset: int | None) -> bool:
        """Return whether `read_for_user` takes whatever one reply holds, for a read at `offset`."""
        return offset is None and not self.session.settings.continue_full_reads

    def fills_message(self, data: bytes) -> bool:
        """Return whether the bytes of one reply fill it, so that the meter may have cut them short."""
        return len(data) >= self._read_room()

    async def write(self, table: int, offset: int | None, data: bytes) -> None:
        """Write `data` at `offset`, or with none as a full write. What fits no message goes in parts.

        Raises RefusedError, and NotAllowedError if the settings allow no writes.
        """
        session = self.session
        self._begin_write(table)
        overhead = services.WRITE_OVERHEAD if offset is None else services.WRITE_OFFSET_OVERHEAD
        size = len(data) + overhead
        if size > session.capacity or size > MAX_COUNT:
            await self._write_in_parts(table, offset or 0, data)
            return
        request = (
            services.write(table, data) if offset is None else services.write_offset(table, offset, data)
        )
        code = await self._send_write(request)
        if code and code in _MAYBE_TOO_LARGE and len(request) > session.capacity:
            # The meter has asked to negotiate again, or named its limit, and its messages are now smaller.
            await self._write_in_parts(table, offset or 0, data)
        elif code:
            raise RefusedError(f"a write of {table_name(table)}", code)

    async def read_default(self) -> bytes:
        """Read whichever table the meter has as its default. Raises MeterError if it may not be whole."""
        reply = await self.session.request(bytes((indexed.READ_DEFAULT,)))
        data = _parse_reply("the default read", None, reply, services.table_data)
        if self.fills_message(data):
            raise MeterError(f"the default table {MAY_BE_CUT}", "read the table by its name")
        return data

    async def read_index(self, table: int, index: indexed.Index, count: int = 0) -> tuple[int, bytes]:
        """Read up to `count` elements, or with 0 all, and return the meter's count of them and their bytes.

        They must fit one message.
        """
        reply = await self.session.request(indexed.read(table, index, count))
        return _parse_reply(f"a read of {table_name(table)} by index", table, reply, indexed.parse_read_reply)

    async def write_index(self, table: int, index: indexed.Index, count: int, data: bytes) -> None:
        """Write `count` elements by index. They must fit one message."""
        self._begin_write(table)
        request = indexed.write(table, index, count, data)
        if len(request) > self.session.capacity:
            raise MeterError(
                f"{len(data):,} bytes do not fit the meter's largest message", "write fewer elements"
            )
        if code := await self._send_write(request):
            raise RefusedError(f"a write of {table_name(table)} by index", code)

    async def write_pending(self, table: int, event: bytes, offset: int | None, data: bytes) -> None:
        """Write to the copy of a table that takes its place at `event`, from `pending.build_event`."""
        room = min(self.session.capacity, MAX_COUNT) - services.WRITE_OFFSET_OVERHEAD - EVENT_SIZE
        if len(data) <= room:
            await self.write(table | PENDING, offset, event + data)
            return
        # The last part goes first, so that a write which overruns the table leaves nothing pending.
        for start in reversed(range(0, len(data), room)):
            await self.write(table | PENDING, (offset or 0) + start, event + data[start : start + room])

    async def read_pending(self, table: int) -> tuple[bytes, bytes]:
        """Read a table's pending copy. Return the event that it waits for, and the table as it will be."""
        event = data = b""

        async def read(offset: int, count: int) -> bytes:
            # Each reply starts with the event, which the count includes and the offset does not.
            nonlocal event
            part = await self._read_once(table | PENDING, offset, count + EVENT_SIZE if count else 0)
            if len(part) < EVENT_SIZE:
                raise MeterError(f"{table_name(table | PENDING)} lacks its event: {quote(table, part)}")
            event = part[:EVENT_SIZE]
            return part[EVENT_SIZE:]

        while len(data) <= DEFAULT_LIMIT:
            room = self._read_room() - EVENT_SIZE
            try:
                part = await read(len(data), room)
            except RefusedError as refusal:
                part = await read_in_smaller_parts(read, len(data), room, refusal, continuing=bool(data))
            data += part
            if len(part) < room:
                return event, data
        raise TooLargeError(f"{table_name(table)} gives more than the limit of {DEFAULT_LIMIT:,} bytes")

    def _begin_write(self, table: int) -> None:
        """Check that writes are allowed, and drop our copy of ST0 if that is the table."""
        if not self.session.settings.allow_writes:
            raise NotAllowedError("writes to this meter are not allowed", "allow them, if you mean to")
        if table == tables.GENERAL_CONFIG:
            self._general = b""

    async def _send_write(self, request: bytes) -> int:
        """Send one write, and return the meter's code. It counts as sent unless the meter refuses it."""
        session = self.session
        session.writes_sent += 1
        repeats_before = session.link.repeats
        reply = session.send(request) or await session.await_reply(SLOW_REPLY_US)
        code = reply[0]
        if code and code < len(ResponseCode):
            # A meter that restarts on a write, before its ACK, takes the link's repeat for a new request.
            may_have_restarted = code in _AFTER_A_RESTART and session.link.repeats > repeats_before
            if not may_have_restarted:
                session.writes_sent -= 1
        return code

    async def _write_in_parts(self, table: int, offset: int, data: bytes) -> None:
        """Write by offset, in several messages. A procedure or a pending write can't be split."""
        if table & PENDING:
            raise MeterError(
                f"{len(data):,} bytes of {table_name(table)} do not fit the meter's largest message"
            )
        if table == tables.PROCEDURE:
            raise MeterError(f"a procedure of {len(data)} bytes does not fit the meter's largest message")
        if offset + len(data) - 1 > MAX_OFFSET:
            raise MeterError(f"a write of {len(data):,} bytes at offset {offset:,} is beyond any table's end")
        room = min(self.session.capacity, MAX_COUNT) - services.WRITE_OFFSET_OVERHEAD
        starts = list(range(0, len(data), room))
        if not await self._has_byte(table, offset + len(data) - 1):
            # The meter will refuse the part that overruns, and should do so before any other is written.
            starts.insert(0, starts.pop())
        for start in starts:
            await self.write(table, offset + start, data[start : start + room])

    async def _has_byte(self, table: int, offset: int) -> bool:
        """Read the byte at `offset`. Return False only if the meter says that the table ends before it."""
        try:
            return bool(await self._read_once(table, offset, 1))
        except RefusedError as refusal:
            return refusal.code not in (ResponseCode.IAR, ResponseCode.ONP)

    async def _read_as_is(self, table: int, length: int, limit: int) -> bytes:
        return _within_limit(table, await self._read_whole(table, length, limit, may_continue=False), limit)

    async def _read_whole(self, table: int, length: int, limit: int, may_continue: bool) -> bytes:
        """Make a full read. With `may_continue`, go on by offset if the table may not fit one message."""
        wanted = min(length, limit + 1)
        try:
            data = await self._read_once(table, None, 0)
        except RefusedError as refusal:
            if not may_continue or refusal.code not in _MAYBE_TOO_LARGE:
                raise
            try:
                return await self._read_from(table, 0, wanted, limit)
            except RefusedError:
                raise refusal from None
        if may_continue and len(data) >= self._read_room() and not 0 < wanted <= len(data):
            data = await self._read_from(table, 0, wanted, limit, data)
        return data[:length] if length else data

    async def _read_from(self, table: int, offset: int, length: int, limit: int, data: bytes = b"") -> bytes:
        """Add to `data`, which was read from `offset`, until there are `length` bytes or no more."""
        wanted = length or limit + 1
        while len(data) < wanted and offset + len(data) <= MAX_OFFSET:
            at = offset + len(data)
            count = min(wanted - len(data), self._read_room())
            try:
                part = await self._read_once(table, at, count)
            except RefusedError as refusal:
                read = partial(self._read_once, table)
                part = await read_in_smaller_parts(read, at, count, refusal, continuing=bool(data))
            data += part
            if len(part) < count:
                break
            # Some meters pad a read for as far as it goes, so only the layout can tell where it ends.
            size = await self._known_size(table, offset, data) if table in _LEAST_SIZES else None
            if size is not None and offset + len(data) >= size:
                return data[: max(0, size - offset)]
        return data

    async def _known_size(self, table: int, offset: int, data: bytes) -> int | None:
        """Return the size of a table in `_LEAST_SIZES`. None if it is unknown, or not needed yet."""
        try:
            if table == tables.GENERAL_CONFIG and offset == 0:
                return _layout_size(table, data)
            if offset + len(data) <= _LEAST_SIZES[table]:
                return None
            return _layout_size(table, await self.general())
        except (MeterError, LayoutError):
            return None

    async def _read_once(self, table: int, offset: int | None, count: int) -> bytes:
        """Read in one exchange: a full read if `offset` is None, else `count` bytes, or with 0 the rest."""
        request = services.read(table) if offset is None else services.read_offset(table, offset, count)
        patience_us = SLOW_REPLY_US if table == tables.PROCEDURE_RESPONSE else 0
        reply = self.session.send(request) or await self.session.await_reply(patience_us)
        return self._data_of_reply(table, count, reply)

    def _data_of_reply(self, table: int, count: int, reply: bytes) -> bytes:
        """Return the bytes in the reply to a read of `count`. Raises RefusedError, or LinkError."""
        if reply[0]:
            raise RefusedError(f"a read of {table_name(table)}", reply[0])
        try:
            data = services.table_data(reply)
            if len(data) > count > 0:
                raise services.MalformedError(f"it has more than the {count} bytes asked for")
        except services.MalformedError as error:
            raise _malformed(f"a read of {table_name(table)}", table, error, reply) from None
        return data

    def _read_room(self) -> int:
        """Return the most bytes of a table that one reply can hold."""
        return min(self.session.capacity - services.READ_OVERHEAD, MAX_COUNT)


def is_one_plain_read(table: int, offset: int, length: int, room: int) -> bool:
    """Return whether one reply with `room` for bytes will do for a read, and no layout can cut it short."""
    return 0 < length <= room and offset + length <= _LEAST_SIZES.get(table, MAX_COUNT)


@lru_cache(maxsize=256)
def _layout_size(table: int, general: bytes) -> int:
    return Layouts({tables.GENERAL_CONFIG: general}).shape(table).size


def _within_limit(table: int, data: bytes, limit: int) -> bytes:
    if len(data) > limit:
        raise TooLargeError(f"{table_name(table)} gives more than the limit of {limit:,} bytes")
    return data


def _parse_reply(what: str, table: int | None, reply: bytes, parse: Callable[[bytes], T]) -> T:
    if reply[0]:
        raise RefusedError(what, reply[0])
    try:
        return parse(reply)
    except services.MalformedError as error:
        raise _malformed(what, table, error, reply) from None


def _malformed(what: str, table: int | None, error: services.MalformedError, reply: bytes) -> LinkError:
    return LinkError(f"the reply to {what} is malformed, as {error}: {quote(table, reply)}")
