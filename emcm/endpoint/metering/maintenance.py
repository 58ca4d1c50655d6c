"""Single requests: tables, device info, the crash record, and settings."""

from emcm.endpoint.metering.context import DEVICE, OVERRIDES, BootInfo
from emcm.endpoint.metering.duty import Duty
from emcm.endpoint.metering.meter_session import MeterSession
from emcm.kernel.clock import SECOND
from emcm.kernel.errors import InputError
from emcm.protocols.c1219.config import SECURITY_TABLES
from emcm.protocols.c1219.ids import PENDING, table_name
from emcm.protocols.metering import DROPPED, EVENTS, SETTINGS, check_setting
from emcm.protocols.pb import metering_pb2 as pb

_CRASH = "crash"
_LARGEST_READ = 20_480


class Maintenance(Duty):
    __slots__ = ()

    takes = ("tableRead", "tableWrite", "deviceInfo", "crashRecord", "setting")

    def start(self, awakening: BootInfo) -> None:
        if awakening.reason == pb.CRASH:
            crash = pb.CrashRecord(time=awakening.at_us // SECOND, cause="unplanned reset")
            self.kit.save(_CRASH, crash)
            self.kit.post.keep(EVENTS, pb.Report(crashRecord=crash))

    def accept(self, request: pb.Request) -> bool:
        kit, kind = self.kit, request.WhichOneof("kind")
        if kind == "crashRecord":
            kit.answer(
                request, pb.Answer(crashRecord=kit.load(_CRASH, pb.CrashRecord) if kit.has(_CRASH) else None)
            )
        elif kind == "setting":
            kit.answer(request, self._setting(request.setting))
        return kind in ("crashRecord", "setting")

    async def serve(self, request: pb.Request, visit: MeterSession) -> pb.Answer:
        kind = request.WhichOneof("kind")
        if kind == "deviceInfo":
            return pb.Answer(deviceInfo=self.kit.load(DEVICE, pb.EndDeviceInfoRsp))
        asked = request.tableRead if kind == "tableRead" else request.tableWrite
        if asked.table > 0xFFFF or asked.offset > 0xFF_FFFF:
            raise InputError("no meter has such a table or offset")
        offset = asked.offset if asked.HasField("offset") else None
        if kind == "tableWrite":
            await visit.tables.write(asked.table, offset, asked.data)
            return _written(asked)
        if asked.table & ~PENDING in SECURITY_TABLES:
            raise InputError(f"{table_name(asked.table)} may hold passwords, so it is never sent")
        return pb.Answer(data=await visit.tables.read(asked.table, offset, asked.length, _LARGEST_READ))

    async def confirm(self, request: pb.Request, visit: MeterSession) -> pb.Answer:
        """Read a written table back. Other bytes there prove nothing, as a meter changes some itself."""
        asked, name = request.tableWrite, table_name(request.tableWrite.table)
        if not asked.data or asked.table & PENDING:
            return pb.Answer(status=pb.UNKNOWN, reason=f"it may have run, and {name} can't be read back")
        offset = asked.offset if asked.HasField("offset") else None
        if await visit.tables.read(asked.table, offset, len(asked.data)) == asked.data:
            return _written(asked)
        reason = f"it may have run, or in part, but {name} does not hold all of these bytes"
        return pb.Answer(status=pb.UNKNOWN, reason=reason)

    def _setting(self, asked: pb.SettingReq) -> pb.Answer:
        kit, value = self.kit, asked.value if asked.HasField("value") else None
        try:
            if asked.name or value is not None:
                check_setting(asked.name, value)
        except InputError as error:
            return pb.Answer(status=pb.REFUSED, reason=str(error))
        if value is not None:
            overrides = kit.load(OVERRIDES, pb.Values)
            overrides.values[asked.name] = value
            kit.save(OVERRIDES, overrides)
            kit.status = None
        values = {name: kit.setting(name) for name in SETTINGS} | {DROPPED: kit.post.dropped}
        return pb.Answer(values={asked.name: values[asked.name]} if asked.name else values)


def _written(asked: pb.TableReq) -> pb.Answer:
    return pb.Answer(values={"table": asked.table, "bytes": len(asked.data)})
