"""A meter's clock against network time. `wall` times are its own, as seconds since its 1970."""

from dataclasses import dataclass
from datetime import UTC, datetime, timedelta, tzinfo

from emcm.client import meter_time
from emcm.client.tables import TableClient
from emcm.kernel.clock import SECOND
from emcm.kernel.notation import to_datetime

_EPOCH = datetime(1970, 1, 1)
_ONE_SECOND = timedelta(seconds=1)
QUARTER_S = 900


def wall_seconds(moment: datetime) -> int:
    return (moment - _EPOCH) // _ONE_SECOND


def zone_offset_s(zone: tzinfo, time_s: int) -> int:
    return (to_datetime(time_s * SECOND).astimezone(zone).utcoffset() or timedelta()) // _ONE_SECOND


def nearest(seconds: int, step_s: int) -> int:
    return (seconds + step_s // 2) // step_s * step_s


@dataclass(frozen=True, slots=True)
class MeterClock:
    now_s: int
    # From network time to the meter's: its zone, and its error.
    offset_s: int
    zone: tzinfo | None

    def network_time(self, moment: object) -> int:
        """When something happened that the meter stamped. 0 if the stamp is no time."""
        if not isinstance(moment, datetime):
            return 0
        shift_s = nearest(self.offset_s, QUARTER_S)
        time_s = wall_seconds(moment) - shift_s
        if self.zone not in (None, UTC) and self.zone and shift_s == zone_offset_s(self.zone, self.now_s):
            # Daylight saving may have changed since. Of an hour that came twice, take the latest so far.
            both = [int(moment.replace(tzinfo=self.zone, fold=fold).timestamp()) for fold in (0, 1)]
            time_s = max((each for each in both if each <= self.now_s), default=time_s)
        return max(0, min(time_s, self.now_s))


async def read_clock(tables: TableClient) -> MeterClock:
    await tables.config()
    now_s = tables.session.line.now_us // SECOND
    return MeterClock(
        now_s, wall_seconds(await meter_time.read_time(tables)) - now_s, tables.session.settings.zone
    )
