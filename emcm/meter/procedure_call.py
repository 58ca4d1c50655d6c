"""One run of a procedure in an emulated meter."""

from dataclasses import dataclass

from emcm.kernel.clock import SECOND
from emcm.meter import logs, metrology
from emcm.meter.device import Meter
from emcm.meter.metrology_state import MetrologyState
from emcm.meter.session_state import SessionState
from emcm.protocols.c1219.layouts import Values
from emcm.protocols.c1219.procedures import ProcedureResult


class RefusalError(Exception):
    """The procedure changed nothing, and has this result."""

    def __init__(self, result: ProcedureResult) -> None:
        self.result = result


@dataclass(slots=True)
class ProcedureCall:
    """What the function that carries out a procedure is given."""

    meter: Meter
    session: SessionState
    now_us: int
    # The parameters, as they were written to ST7.
    data: bytes
    # The same, decoded. Only a standard procedure has these.
    parameters: Values

    @property
    def now_s(self) -> int:
        return self.now_us // SECOND

    @property
    def wall_s(self) -> int:
        return self.meter.wall_us(self.now_us) // SECOND

    def catch_up(self) -> MetrologyState | None:
        """Bring the meter's counting up to the time of the call, and return its state, if it has one."""
        return metrology.catch_up(self.meter, self.now_s)

    def log(self, event: logs.LogEvent, argument: int = 0) -> None:
        """Log an event for this session's user, behind any that fell due before the call."""
        metrology.catch_up(self.meter, self.now_s, create=False)
        logs.log(self.meter, event, self.wall_s, self.session.user_id, argument)


def require(condition: object, otherwise: ProcedureResult = ProcedureResult.BAD_PARAMETER) -> None:
    """Refuse the procedure, with the result `otherwise`, unless the condition holds."""
    if not condition:
        raise RefusalError(otherwise)
