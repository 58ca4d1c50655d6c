"""Keeping the meter's clock at network time."""

from functools import partial

from emcm.client import meter_time
from emcm.client.errors import MeterError
from emcm.client.meter_time import QUARTER_S, nearest, read_clock, zone_offset_s
from emcm.endpoint.feature import Feature
from emcm.endpoint.metering.meter_session import MeterSession, require_done
from emcm.endpoint.services import BootInfo
from emcm.kernel.errors import InputError
from emcm.protocols.c1219 import config as ids
from emcm.protocols.c1219.procedures import SET_DATE_TIME
from emcm.protocols.pb import metering_pb2 as pb

_PERIOD_S = 3600
# In the endpoint's memory: how wrong the clock was, from just before it is set until that is reported.
_CLOCK_SETTING = "clock_setting"
# How often the clock is read while it is unknown whether it was set.
_PERIOD_IN_DOUBT_S = 300
# A clock that has just been set may be out by this much, whatever the tolerance.
_SETTING_ERROR_S = 2


class TimeSync(Feature):
    """Reads the clock every hour, and sets it if it is out by more than `clock_tolerance`."""

    __slots__ = ("_is_failing",)

    def start(self, boot: BootInfo) -> None:
        # Whether a failure has been reported, and no check has gone well since.
        self._is_failing = False

    def next_due_s(self, after_s: int) -> int:
        return self.next_poll_s(
            _PERIOD_IN_DOUBT_S if self.metering.has(_CLOCK_SETTING) else _PERIOD_S, after_s
        )

    def on_meter_swapped(self) -> None:
        self._end_setting("time_sync_error", "it may have been set before the meter was exchanged")

    async def run_scheduled(self, session: MeterSession) -> None:
        tolerance_s = self.metering.setting("clock_tolerance") / 1000
        if not (tolerance_s and session.meter.has_clock):
            session.after_end.append(partial(self._end_setting, "time_sync_error", "it may have been set"))
            return
        try:
            error_s = await _clock_error_s(session)
            if abs(error_s) > tolerance_s:
                await self._set(session, error_s, tolerance_s)
        except (MeterError, InputError) as error:
            session.after_end.append(partial(self._fail, str(error)))
        else:
            self._is_failing = False
            # Also after a setting whose session broke: the clock being right shows that it was made.
            session.after_end.append(partial(self._end_setting, "clock_set"))

    async def _set(self, session: MeterSession, error_s: int, tolerance_s: float) -> None:
        """Set the clock, and check it. Raises MeterError with words that say whether it may have been set."""
        was = f"the meter's clock was {abs(error_s)} s {'fast' if error_s > 0 else 'slow'}"
        if not self.metering.client_settings.allow_writes:
            raise MeterError(f"{was}, and writes to it are not allowed")
        await session.commit(_CLOCK_SETTING, pb.AppEventsInd(detail=was))
        writes_before = session.writes_sent
        try:
            require_done(SET_DATE_TIME, (await meter_time.set_time(session.tables)).result)
        except MeterError as error:
            if not session.may_have_run(error, writes_before):
                raise MeterError(f"{was}, and {error}") from None
        try:
            error_s = await _clock_error_s(session)
        except MeterError as error:
            raise MeterError(f"{was}, and may have been set: {error}") from None
        if abs(error_s) > max(tolerance_s, _SETTING_ERROR_S):
            raise MeterError(f"{was}, and setting it did not help")

    def _fail(self, cause: str) -> None:
        """Report a failure, unless the last check failed too."""
        self.metering.save(_CLOCK_SETTING, pb.AppEventsInd())
        if not self._is_failing:
            self.metering.report_event("time_sync_error", cause)
        self._is_failing = True

    def _end_setting(self, event: str, outcome: str = "") -> None:
        """Report the setting that is noted on disk, if there is one."""
        if self.metering.has(_CLOCK_SETTING):
            was = self.metering.load(_CLOCK_SETTING, pb.AppEventsInd).detail
            self.metering.save(_CLOCK_SETTING, pb.AppEventsInd())
            self.metering.report_event(event, f"{was}, and {outcome}" if outcome else was)


async def _clock_error_s(session: MeterSession) -> int:
    """Return how fast the meter's clock is. With no zone known, whole quarter hours pass for one."""
    tables = session.tables
    clock = await read_clock(tables)
    if clock.zone is not None:
        error_s = clock.offset_s - zone_offset_s(clock.zone, clock.now_s)
        if abs(error_s) <= 1:
            return error_s

    # The meter may keep a zone of its own, which takes more reads to find out.
    qualifier_at = session.meter.layouts.shape(ids.CLOCK).members["TIME_DATE_QUAL"].offset
    qualifier = (await tables.read(ids.CLOCK))[qualifier_at : qualifier_at + 1]
    zone = await meter_time.own_zone(tables, session.meter.config, int.from_bytes(qualifier)) or clock.zone
    if zone is None:
        return clock.offset_s - nearest(clock.offset_s, QUARTER_S)
    return clock.offset_s - zone_offset_s(zone, clock.now_s)
