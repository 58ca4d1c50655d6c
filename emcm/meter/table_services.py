"""How an emulated meter answers reads and writes: whole, by offset and by index.

Each service checks the session's rights against the table's guard, and returns the whole reply.
"""

from collections.abc import Callable

from emcm.meter.device import Meter
from emcm.meter.memory import SCHEDULED_ACTIONS
from emcm.meter.procedures import run_procedure
from emcm.meter.session_state import SessionState
from emcm.protocols.c1218 import indexed, services
from emcm.protocols.c1218.services import MAX_COUNT, OK, READ_OVERHEAD, REPLIES, ResponseCode
from emcm.protocols.c1219 import config as ids
from emcm.protocols.c1219.config import LayoutError
from emcm.protocols.c1219.elements import ElementSelection, select
from emcm.protocols.c1219.ids import PENDING
from emcm.protocols.c1219.pending import EVENT_SIZE


def _read_whole(meter: Meter, request: bytes, session: SessionState, capacity: int, now_us: int) -> bytes:
    """Answer a full read: in line if the table is still as the profile has it, and else by `_read`."""
    prebuilt = meter.plain_tables.prebuilt_replies.get(request)
    if prebuilt is not None and session.level:
        table, reply = prebuilt
        changed = meter.changed
        if table not in changed and SCHEDULED_ACTIONS not in changed and len(reply) <= capacity:
            return reply
    return _read(meter, request, session, capacity, now_us)


def _read_by_offset(meter: Meter, request: bytes, session: SessionState, capacity: int, now_us: int) -> bytes:
    """Answer a read by offset: in line if a plain table has all the bytes, and else by `_read`."""
    table, offset, count = services.parse_read_offset(request)
    if (
        table in meter.plain_tables.readable
        and session.level
        and SCHEDULED_ACTIONS not in meter.changed
        and 0 < count <= capacity - READ_OVERHEAD
    ):
        content = meter.changed.get(table) or meter.profile.tables[table]
        data = content[offset : offset + count]
        if len(data) == count:
            return services.read_reply(data)
    return _read(meter, request, session, capacity, now_us)


def _read(meter: Meter, request: bytes, session: SessionState, capacity: int, now_us: int) -> bytes:
    """Answer any full read, or read by offset.

    One whose reply would not fit gets `onp`, unless it is a full read and the profile cuts those short.
    """
    table, offset, count = services.parse_read(request)
    if offset is not None and not meter.profile.config.access & ids.BY_OFFSET:
        return REPLIES[ResponseCode.SNS]
    guard = meter.profile.guards.get(table & ~PENDING)
    if (guard or not session.level) and (refusal := session.refusal(guard, writing=False)):
        return REPLIES[refusal]
    room = MAX_COUNT if capacity > MAX_COUNT + READ_OVERHEAD else capacity - READ_OVERHEAD
    # One byte more than fits shows that it won't, and spares working out the rest.
    wanted = count if 0 < count <= room else room + 1
    data = _fetch(meter, session, table, offset or 0, wanted, now_us)
    if data is None:
        return REPLIES[ResponseCode.IAR]
    if len(data) <= room:
        return services.read_reply(data)
    may_cut = offset is None and meter.profile.cuts_full_reads
    return services.read_reply(data[:room]) if may_cut else REPLIES[ResponseCode.ONP]


def _read_default(meter: Meter, request: bytes, session: SessionState, capacity: int, now_us: int) -> bytes:
    if len(request) != 1:
        return REPLIES[ResponseCode.ERR]
    if (table := meter.profile.default_table) is None:
        return REPLIES[ResponseCode.IAR]
    return _read(meter, services.read(table), session, capacity, now_us)


def _write_by_offset(
    meter: Meter, request: bytes, session: SessionState, capacity: int, now_us: int
) -> bytes:
    """Answer a write by offset: in line if it lies within a plain table, and else by `_write`."""
    table, offset, data = services.parse_write_offset(request)
    if table in meter.plain_tables.writable and session.level and SCHEDULED_ACTIONS not in meter.changed:
        old = meter.changed.get(table) or meter.profile.tables[table]
        end = offset + len(data)
        if end <= len(old):
            meter.keep(table, old[:offset] + data + old[end:])
            return OK
    return _write(meter, request, session, capacity, now_us)


def _write(meter: Meter, request: bytes, session: SessionState, capacity: int, now_us: int) -> bytes:
    """Answer any full write, or write by offset."""
    table, offset, data = services.parse_write(request)
    if offset is not None and not meter.profile.config.access & ids.BY_OFFSET:
        return REPLIES[ResponseCode.SNS]
    if refusal := session.refusal(meter.profile.guards.get(table & ~PENDING), writing=True):
        return REPLIES[refusal]
    if table == ids.PROCEDURE:
        if offset:
            return REPLIES[ResponseCode.ONP]
        return REPLIES[run_procedure(meter, data, session, now_us)]
    if table & PENDING:
        event = data[:EVENT_SIZE]
        return REPLIES[meter.write_pending(table & ~PENDING, offset or 0, event, data[EVENT_SIZE:], now_us)]
    return REPLIES[meter.write(table, offset or 0, data, now_us, session.user_id)]


def _access_by_index(
    meter: Meter, request: bytes, session: SessionState, capacity: int, now_us: int
) -> bytes:
    """Answer a read or a write by index. A write has to give exactly the elements that it selects."""
    table, index, count, data = indexed.parse_request(request)
    writing = request[0] in indexed.WRITES
    if not meter.profile.config.access & ids.BY_INDEX:
        return REPLIES[ResponseCode.SNS]
    if refusal := session.refusal(meter.profile.guards.get(table), writing=writing):
        return REPLIES[refusal]
    if (selection := _select_elements(meter, table, index, count, now_us)) is None:
        return REPLIES[ResponseCode.IAR]
    size = selection.end - selection.start
    if writing and (table not in meter.profile.writable or table == ids.PROCEDURE):
        return REPLIES[ResponseCode.IAR]
    if writing and (count, len(data)) != (selection.elements, size):
        return REPLIES[ResponseCode.ONP]
    if size + READ_OVERHEAD > capacity or selection.elements > MAX_COUNT:
        return REPLIES[ResponseCode.ONP]
    old = _fetch(meter, session, table, selection.start, size, now_us)
    if old is None or len(old) < size:
        return REPLIES[ResponseCode.IAR]
    if writing:
        return REPLIES[
            meter.write(table, selection.start, selection.merge(old, data), now_us, session.user_id)
        ]
    return indexed.read_reply(selection.elements, old)


def _select_elements(
    meter: Meter, table: int, index: indexed.Index, count: int, now_us: int
) -> ElementSelection | None:
    """Find the elements that an index names. A table with no layout has none, and nor has a pending copy."""
    meter.run_due_actions(now_us)
    if table & PENDING:
        return None
    try:
        return select(meter.setup.layouts.shape(table, meter.stored(table)), index, count)
    except LayoutError:
        return None


def _fetch(
    meter: Meter, session: SessionState, table: int, offset: int, count: int, now_us: int
) -> bytes | None:
    """Return a table's bytes as this session sees them, or None if there is no such table or offset."""
    if table & PENDING:
        pending = meter.read_pending(table & ~PENDING, now_us)
        if pending is None:
            return None
        event, copy = pending
        # The count includes the event, and the offset does not.
        return (event + copy[offset:])[:count] if offset <= len(copy) else None
    if session.snapshots and (frozen := session.snapshots.get(table)) is not None:
        return frozen[offset : offset + count] if offset <= len(frozen) else None
    return meter.read(table, now_us, offset, count)


# By request code. The numbers that each is given are the size of the largest reply, and the time.
TABLE_SERVICES: dict[int, Callable[[Meter, bytes, SessionState, int, int], bytes]] = {
    services.READ: _read_whole,
    services.READ_OFFSET: _read_by_offset,
    indexed.READ_DEFAULT: _read_default,
    services.WRITE: _write,
    services.WRITE_OFFSET: _write_by_offset,
    **dict.fromkeys((*indexed.READS, *indexed.WRITES), _access_by_index),
}
