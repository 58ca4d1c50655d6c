"""Keeping the meter's clock at network time."""

from functools import partial

from emcm.client import meter_time
from emcm.client.errors import MeterError
from emcm.client.meter_clock import QUARTER_S, nearest, read_clock, zone_offset_s
from emcm.endpoint.metering.duty import Duty
from emcm.endpoint.metering.meter_session import MeterSession, ProcedureRefusedError, require_done
from emcm.kernel.errors import InputError
from emcm.protocols.c1219 import config as ids
from emcm.protocols.c1219.procedures import SET_DATE_TIME
from emcm.protocols.pb import metering_pb2 as pb

_PERIOD_S = 3600
# In the endpoint's memory: how wrong the clock was, from just before it is set until that is reported.
_SETTING = "clock_setting"
_PERIOD_IN_DOUBT_S = 300


class TimeSync(Duty):
    __slots__ = ("_failing",)

    def start(self, _: object) -> None:
        self._failing = False

    def next_s(self, after_s: int) -> int:
        return self.kit.next_poll_s(_PERIOD_IN_DOUBT_S if self.kit.has(_SETTING) else _PERIOD_S, after_s)

    def on_meter_swapped(self) -> None:
        self._end_setting("time_sync_error", "it may have been set before the meter was exchanged")

    async def work(self, visit: MeterSession) -> None:
        tolerance_s = self.kit.setting("clock_tolerance") / 1000
        if not (tolerance_s and visit.survey.has_clock):
            visit.later.append(partial(self._end_setting, "time_sync_error", "it may have been set"))
            return
        try:
            error_s = await _clock_error_s(visit)
            if abs(error_s) > tolerance_s:
                await self._set(visit, error_s, tolerance_s)
        except (MeterError, InputError) as error:
            visit.later.append(partial(self._fail, str(error)))
        else:
            self._failing = False
            # Also after a setting whose session broke: the clock being right shows that it was made.
            visit.later.append(partial(self._end_setting, "clock_set"))

    async def _set(self, visit: MeterSession, error_s: int, tolerance_s: float) -> None:
        was = f"the meter's clock was {abs(error_s)} s {'fast' if error_s > 0 else 'slow'}"
        if not self.kit.settings.allow_writes:
            raise MeterError(f"{was}, and writes to it are not allowed")
        await visit.commit(_SETTING, pb.AppEventsInd(detail=was))
        writes_before = visit.writes_sent
        try:
            require_done(SET_DATE_TIME, (await meter_time.set_time(visit.tables)).result)
        except MeterError as error:
            if visit.writes_sent == writes_before or isinstance(error, ProcedureRefusedError):
                raise MeterError(f"{was}, and {error}") from None
        try:
            error_s = await _clock_error_s(visit)
        except MeterError as error:
            raise MeterError(f"{was}, and may have been set: {error}") from None
        if abs(error_s) > max(tolerance_s, 2):
            raise MeterError(f"{was}, and setting it did not help")

    def _fail(self, cause: str) -> None:
        self.kit.save(_SETTING, pb.AppEventsInd())
        if not self._failing:
            self.kit.tell("time_sync_error", cause)
        self._failing = True

    def _end_setting(self, event: str, outcome: str = "") -> None:
        """Report the setting that is noted on disk, if there is one."""
        if self.kit.has(_SETTING):
            was = self.kit.load(_SETTING, pb.AppEventsInd).detail
            self.kit.save(_SETTING, pb.AppEventsInd())
            self.kit.tell(event, f"{was}, and {outcome}" if outcome else was)


async def _clock_error_s(visit: MeterSession) -> int:
    """With no zone known, any whole number of quarter hours passes for one."""
    tables, clock = visit.tables, await read_clock(visit.tables)
    if (
        clock.zone is not None
        and abs(error_s := clock.offset_s - zone_offset_s(clock.zone, clock.now_s)) <= 1
    ):
        return error_s
    qualifier = visit.survey.layouts.shape(ids.CLOCK).members["TIME_DATE_QUAL"].offset
    found = (await tables.read(ids.CLOCK))[qualifier : qualifier + 1]
    zone = await meter_time.own_zone(tables, visit.survey.config, int.from_bytes(found)) or clock.zone
    return clock.offset_s - (
        nearest(clock.offset_s, QUARTER_S) if zone is None else zone_offset_s(zone, clock.now_s)
    )
