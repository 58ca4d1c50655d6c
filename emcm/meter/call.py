"""One run of a procedure in an emulated meter."""

from dataclasses import dataclass

from emcm.kernel.clock import SECOND
from emcm.meter import living, logs
from emcm.meter.device import Meter
from emcm.meter.life import Life
from emcm.meter.visit import Visit
from emcm.protocols.c1219.layouts import Values
from emcm.protocols.c1219.procedures import Result


class RefusalError(Exception):
    """The procedure changed nothing, and has this result."""

    def __init__(self, result: Result) -> None:
        self.result = result


@dataclass(slots=True)
class Call:
    meter: Meter
    visit: Visit
    now_us: int
    data: bytes
    # The same, decoded. Only a standard procedure has these.
    parameters: Values

    @property
    def now_s(self) -> int:
        return self.now_us // SECOND

    @property
    def wall_s(self) -> int:
        return self.meter.wall_us(self.now_us) // SECOND

    def catch_up(self) -> Life | None:
        return living.catch_up(self.meter, self.now_s)

    def log(self, event: logs.Event, argument: int = 0) -> None:
        living.catch_up(self.meter, self.now_s, begin=False)
        logs.log(self.meter, event, self.wall_s, self.visit.user_id, argument)


def require(condition: object, otherwise: Result = Result.BAD_PARAMETER) -> None:
    if not condition:
        raise RefusalError(otherwise)
