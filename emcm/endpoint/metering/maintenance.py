"""Single requests: tables, device info, the crash record, and settings."""

from emcm.client.tables import MAY_BE_CUT
from emcm.endpoint.feature import Feature, RequestHandler, WithMeter, WithoutMeter
from emcm.endpoint.metering.meter_session import MeterSession
from emcm.endpoint.metering.state import DEVICE, OVERRIDES
from emcm.endpoint.services import BootInfo
from emcm.kernel.clock import SECOND
from emcm.kernel.errors import InputError
from emcm.protocols.c1219.config import SECURITY_TABLES
from emcm.protocols.c1219.ids import PENDING, table_name
from emcm.protocols.metering import DROPPED, EVENTS, SETTINGS, check_setting
from emcm.protocols.pb import metering_pb2 as pb

# In the endpoint's memory: the record of its last crash.
_CRASH = "crash"
_LARGEST_READ = 20_480
# What the fields of a C12.18 request can hold.
_LARGEST_TABLE_ID = 0xFFFF
_LARGEST_OFFSET = 0xFF_FFFF


class Maintenance(Feature):
    """Answers the requests that have no periodic work behind them."""

    __slots__ = ()

    def start(self, boot: BootInfo) -> None:
        if boot.reason == pb.CRASH:
            crash = pb.CrashRecord(time=boot.at_us // SECOND, cause="unplanned reset")
            self.metering.save(_CRASH, crash)
            self.metering.reports.send_until_delivered(EVENTS, pb.Report(crashRecord=crash))

    def handlers(self) -> dict[str, RequestHandler]:
        return {
            "tableRead": WithMeter(_read_table),
            "tableWrite": WithMeter(_write_table, confirm=_confirm_write),
            "deviceInfo": WithMeter(self._read_device_info),
            "crashRecord": WithoutMeter(self._send_crash_record),
            "setting": WithoutMeter(self._get_or_set),
        }

    async def _read_device_info(self, request: pb.Request, session: MeterSession) -> pb.Answer:
        """Answer from memory, which opening the session has brought up to date."""
        return pb.Answer(deviceInfo=self.metering.load(DEVICE, pb.EndDeviceInfoRsp))

    def _send_crash_record(self, request: pb.Request) -> None:
        crash = self.metering.load(_CRASH, pb.CrashRecord) if self.metering.has(_CRASH) else None
        self.metering.answer(request, pb.Answer(crashRecord=crash))

    def _get_or_set(self, request: pb.Request) -> None:
        """Change a setting if a value is given. Answer with that setting, or with all if none is named."""
        metering = self.metering
        name = request.setting.name
        value = request.setting.value if request.setting.HasField("value") else None
        try:
            if name or value is not None:
                check_setting(name, value)
        except InputError as error:
            metering.answer(request, pb.Answer(status=pb.REFUSED, reason=str(error)))
            return
        if value is not None:
            overrides = metering.load(OVERRIDES, pb.Values)
            overrides.values[name] = value
            metering.save(OVERRIDES, overrides)
            # `closed_level` decides whether a relay counts as open, so the flags are reported again.
            metering.reported_status = None
        values = {each: metering.setting(each) for each in SETTINGS} | {DROPPED: metering.reports.dropped}
        metering.answer(request, pb.Answer(values={name: values[name]} if name else values))


async def _read_table(request: pb.Request, session: MeterSession) -> pb.Answer:
    asked = request.tableRead
    offset = _checked_offset(asked)
    if asked.table & ~PENDING in SECURITY_TABLES:
        raise InputError(f"{table_name(asked.table)} may hold passwords, so it is never sent")
    tables = session.tables
    data = await tables.read_for_user(asked.table, offset, asked.length, _LARGEST_READ)
    may_be_cut = tables.is_taken_as_is(offset) and tables.fills_message(data)
    return pb.Answer(data=data, reason=f"the table {MAY_BE_CUT}" if may_be_cut else "")


async def _write_table(request: pb.Request, session: MeterSession) -> pb.Answer:
    asked = request.tableWrite
    await session.tables.write(asked.table, _checked_offset(asked), asked.data)
    return _written(asked)


async def _confirm_write(request: pb.Request, session: MeterSession) -> pb.Answer:
    """Read a written table back. Other bytes there prove nothing, as a meter changes some itself."""
    asked = request.tableWrite
    name = table_name(asked.table)
    if not asked.data or asked.table & PENDING:
        return pb.Answer(status=pb.UNKNOWN, reason=f"it may have run, and {name} can't be read back")
    offset = asked.offset if asked.HasField("offset") else None
    if await session.tables.read(asked.table, offset, len(asked.data)) == asked.data:
        return _written(asked)
    reason = f"it may have run, or in part, but {name} does not hold all of these bytes"
    return pb.Answer(status=pb.UNKNOWN, reason=reason)


def _checked_offset(asked: pb.TableReq) -> int | None:
    """Return the offset, or None for the whole table. Raises InputError if a number is out of range."""
    if asked.table > _LARGEST_TABLE_ID or asked.offset > _LARGEST_OFFSET:
        raise InputError("no meter has such a table or offset")
    return asked.offset if asked.HasField("offset") else None


def _written(asked: pb.TableReq) -> pb.Answer:
    return pb.Answer(values={"table": asked.table, "bytes": len(asked.data)})
