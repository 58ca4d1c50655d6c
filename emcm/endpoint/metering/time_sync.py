"""Keeping the meter's clock at network time."""

from functools import partial

from emcm.access import meter_time
from emcm.access.errors import MeterError
from emcm.access.readout.clock import QUARTER_S, nearest, read_clock, zone_offset_s
from emcm.endpoint.metering.duty import Duty
from emcm.endpoint.metering.visit import Visit
from emcm.kernel.errors import InputError
from emcm.protocols.c1219 import config as ids
from emcm.protocols.c1219.procedures import describe_result

_PERIOD_S = 3600


class TimeSync(Duty):
    __slots__ = ("_failing",)

    def start(self, _: object) -> None:
        self._failing = False

    def next_s(self, after_s: int) -> int:
        return self.kit.next_poll_s(_PERIOD_S, after_s)

    async def work(self, visit: Visit) -> None:
        tolerance_s = self.kit.setting("clock_tolerance") / 1000
        if not (tolerance_s and visit.survey.has_clock):
            return
        try:
            if abs(error_s := await _clock_error_s(visit)) > tolerance_s:
                await self._set(visit, error_s, tolerance_s)
        except (MeterError, InputError) as error:
            if not self._failing:
                visit.later.append(partial(self.kit.tell, "time_sync_error", str(error)))
            self._failing = True
        else:
            self._failing = False

    async def _set(self, visit: Visit, error_s: int, tolerance_s: float) -> None:
        was = f"the meter's clock was {abs(error_s)} s {'fast' if error_s > 0 else 'slow'}"
        if not self.kit.settings.allow_writes:
            raise MeterError(f"{was}, and writes to it are not allowed")
        if result := (await meter_time.set_time(visit.tables)).result:
            raise MeterError(f"{was}, and SP10 ended with result {describe_result(result)}")
        if abs(await _clock_error_s(visit)) > max(tolerance_s, 2):
            raise MeterError(f"{was}, and setting it did not help")
        visit.later.append(partial(self.kit.tell, "clock_set", was))


async def _clock_error_s(visit: Visit) -> int:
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
