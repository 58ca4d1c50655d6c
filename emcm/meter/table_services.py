"""How an emulated meter answers reads and writes."""

from collections.abc import Callable

from emcm.meter.device import Meter
from emcm.meter.procedures import run_procedure
from emcm.protocols.c1218 import services
from emcm.protocols.c1218.services import REPLIES, Code
from emcm.protocols.c1219 import config as ids

# What a client may read before it has given the password.
_OPEN_TABLES = (ids.GENERAL_CONFIG, ids.MANUFACTURER_ID)


def _read(meter: Meter, request: bytes, level: int, capacity: int, now_us: int) -> bytes:
    table, offset, count = services.parse_read(request)
    if not level and table not in _OPEN_TABLES:
        return REPLIES[Code.ISC]
    data = meter.read(table, now_us)
    if data is None or (offset and offset > len(data)):
        return REPLIES[Code.IAR]
    if offset is not None:
        data = data[offset : offset + count] if count else data[offset:]
    if len(data) + services.READ_OVERHEAD > capacity or len(data) > services.MAX_COUNT:
        return REPLIES[Code.ONP]
    return services.read_reply(data)


def _write(meter: Meter, request: bytes, level: int, capacity: int, now_us: int) -> bytes:
    table, offset, data = services.parse_write(request)
    if not level:
        return REPLIES[Code.ISC]
    if table == ids.PROCEDURE:
        return REPLIES[Code.ONP if offset else run_procedure(meter, data, now_us)]
    return REPLIES[meter.write(table, offset or 0, data)]


# By request code. Each is given the session's clearance and the size of its largest message.
TABLE_SERVICES: dict[int, Callable[[Meter, bytes, int, int, int], bytes]] = {
    services.READ: _read,
    services.READ_OFFSET: _read,
    services.WRITE: _write,
    services.WRITE_OFFSET: _write,
}
