"""How an emulated meter answers reads and writes."""

from collections.abc import Callable
from functools import lru_cache

from emcm.meter.device import WORKED_OUT, Meter
from emcm.meter.memory import AGENDA
from emcm.meter.procedures import run_procedure
from emcm.meter.session_state import SessionState
from emcm.models.profile import Profile
from emcm.protocols.c1218 import indexed, services
from emcm.protocols.c1218.services import MAX_COUNT, READ_OVERHEAD, REPLIES, ResponseCode
from emcm.protocols.c1219 import config as ids
from emcm.protocols.c1219.config import LayoutError
from emcm.protocols.c1219.elements import ElementSelection, select
from emcm.protocols.c1219.ids import PENDING
from emcm.protocols.c1219.pending import EVENT_SIZE

_LARGEST_KEPT = 512


def _read(meter: Meter, request: bytes, visit: SessionState, capacity: int, now_us: int) -> bytes:
    known = _factory_replies(meter.profile).get(request)
    if (
        known is not None
        and visit.level
        and known[0] not in meter.changed
        and AGENDA not in meter.changed
        and len(known[1]) <= capacity
    ):
        return known[1]
    table, offset, count = services.parse_read(request)
    if offset is not None and not meter.profile.config.access & ids.BY_OFFSET:
        return REPLIES[ResponseCode.SNS]
    if refusal := visit.refusal(meter.profile.guards.get(table & ~PENDING), writing=False):
        return REPLIES[refusal]
    room = MAX_COUNT if capacity > MAX_COUNT + READ_OVERHEAD else capacity - READ_OVERHEAD
    # One byte more than fits shows that it won't, and spares working out the rest.
    data = _fetch(meter, visit, table, offset or 0, count if 0 < count <= room else room + 1, now_us)
    if data is None:
        return REPLIES[ResponseCode.IAR]
    return REPLIES[ResponseCode.ONP] if len(data) > room else services.read_reply(data)


@lru_cache(maxsize=64)
def _factory_replies(profile: Profile) -> dict[bytes, tuple[int, bytes]]:
    """By request: each table that any clearance reads and only a change alters, and its full read's reply."""
    guarded = {
        table
        for table, guard in profile.guards.items()
        if guard.read_level > 1 or guard.refusal or guard.read_after is not None
    }
    # ST112 is worked out from the agenda alone.
    others = guarded | WORKED_OUT - {ids.CONTROL_STATUS} | {profile.quality_log}
    return {
        services.read(table): (table, services.read_reply(data))
        for table, data in profile.tables.items()
        if table not in others and len(data) < _LARGEST_KEPT
    }


def _read_default(meter: Meter, request: bytes, visit: SessionState, capacity: int, now_us: int) -> bytes:
    if len(request) != 1:
        return REPLIES[ResponseCode.ERR]
    if (table := meter.profile.default_table) is None:
        return REPLIES[ResponseCode.IAR]
    return _read(meter, services.read(table), visit, capacity, now_us)


def _write(meter: Meter, request: bytes, visit: SessionState, capacity: int, now_us: int) -> bytes:
    table, offset, data = services.parse_write(request)
    if offset is not None and not meter.profile.config.access & ids.BY_OFFSET:
        return REPLIES[ResponseCode.SNS]
    refusal = visit.refusal(meter.profile.guards.get(table & ~PENDING), writing=True)
    if table == ids.PROCEDURE:
        return REPLIES[refusal or (ResponseCode.ONP if offset else run_procedure(meter, data, visit, now_us))]
    if refusal:
        return REPLIES[refusal]
    if table & PENDING:
        event, data = data[:EVENT_SIZE], data[EVENT_SIZE:]
        return REPLIES[meter.write_pending(table & ~PENDING, offset or 0, event, data, now_us)]
    return REPLIES[meter.write(table, offset or 0, data, now_us, visit.user_id)]


def _by_index(meter: Meter, request: bytes, visit: SessionState, capacity: int, now_us: int) -> bytes:
    table, index, count, data = indexed.parse_request(request)
    writing = request[0] in indexed.WRITES
    if not meter.profile.config.access & ids.BY_INDEX:
        return REPLIES[ResponseCode.SNS]
    if refusal := visit.refusal(meter.profile.guards.get(table), writing=writing):
        return REPLIES[refusal]
    if (chosen := _select(meter, table, index, count, now_us)) is None:
        return REPLIES[ResponseCode.IAR]
    size = chosen.end - chosen.start
    if writing and (table not in meter.profile.writable or table == ids.PROCEDURE):
        return REPLIES[ResponseCode.IAR]
    if writing and (count, len(data)) != (chosen.elements, size):
        return REPLIES[ResponseCode.ONP]
    if size + READ_OVERHEAD > capacity or chosen.elements > MAX_COUNT:
        return REPLIES[ResponseCode.ONP]
    old = _fetch(meter, visit, table, chosen.start, size, now_us)
    if old is None or len(old) < size:
        return REPLIES[ResponseCode.IAR]
    if writing:
        return REPLIES[meter.write(table, chosen.start, chosen.merge(old, data), now_us, visit.user_id)]
    return indexed.read_reply(chosen.elements, old)


def _select(
    meter: Meter, table: int, index: indexed.Index, count: int, now_us: int
) -> ElementSelection | None:
    """A table with no layout, and a pending copy, have no elements."""
    meter.settle(now_us)
    try:
        return (
            None
            if table & PENDING
            else select(meter.setup.layouts.shape(table, meter.stored(table)), index, count)
        )
    except LayoutError:
        return None


def _fetch(
    meter: Meter, visit: SessionState, table: int, offset: int, count: int, now_us: int
) -> bytes | None:
    if table & PENDING:
        # The count includes the event, and the offset does not.
        waiting = meter.read_pending(table & ~PENDING, now_us)
        return (waiting[0] + waiting[1][offset:])[:count] if waiting and offset <= len(waiting[1]) else None
    if visit.snapshots and (frozen := visit.snapshots.get(table)) is not None:
        return frozen[offset : offset + count] if offset <= len(frozen) else None
    return meter.read(table, now_us, offset, count)


# By request code. Each is given the session and the size of its largest message.
TABLE_SERVICES: dict[int, Callable[[Meter, bytes, SessionState, int, int], bytes]] = {
    services.READ: _read,
    services.READ_OFFSET: _read,
    indexed.READ_DEFAULT: _read_default,
    services.WRITE: _write,
    services.WRITE_OFFSET: _write,
    **dict.fromkeys((*indexed.READS, *indexed.WRITES), _by_index),
}
