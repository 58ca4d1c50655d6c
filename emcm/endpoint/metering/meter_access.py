"""Opening sessions with the meter. Each begins by checking which meter it is, and how it is programmed."""

from collections.abc import Awaitable, Callable

from emcm.client.errors import MeterError, TooLargeError
from emcm.client.meter_config import MeterConfig, read_meter_config, read_programming
from emcm.client.polled_tables import PolledTables
from emcm.client.session import Session
from emcm.client.settings import ClientSettings
from emcm.endpoint.metering.boot import BootIndication
from emcm.endpoint.metering.error_reports import ErrorReports
from emcm.endpoint.metering.meter_session import MeterSession
from emcm.endpoint.metering.state import MeteringState
from emcm.kernel.errors import EmcmError, InputError
from emcm.kernel.log import Logger
from emcm.links.line import Line
from emcm.protocols.c1219 import config as ids
from emcm.protocols.c1219.config import LayoutError

# The errors that stop one piece of work, and leave the session fit for the next.
RECOVERABLE_ERRORS = (MeterError, LayoutError, TooLargeError, InputError)


class MeterAccess:
    """The one way in which metering reaches the meter."""

    __slots__ = ("_boot", "_identity", "_metering", "errors")

    def __init__(self, metering: MeteringState, boot: BootIndication, log: Logger) -> None:
        self._metering = metering
        self._boot = boot
        self.errors = ErrorReports(metering, log)
        # ST1, as it was when `metering.meter` was read.
        self._identity = b""

    async def run_session(
        self,
        line: Line,
        settings: ClientSettings,
        work: Callable[[MeterSession], Awaitable[None]],
        *,
        afresh: bool = False,
    ) -> EmcmError | None:
        """Do `work` in one session, and return the error that stopped it, if any.

        An error that comes before `work` begins is reported here. With `afresh`, the meter's configuration
        is read even if it looks unchanged.
        """
        session: MeterSession | None = None
        failure: EmcmError | None = None
        try:
            async with Session(line, settings) as logged_on:
                tables = PolledTables(logged_on)
                session = MeterSession(self._metering, tables, await self._check_config(tables, afresh))
                self.errors.clear(None)
                await work(session)
        except EmcmError as error:
            failure = error
        if session is not None:
            for action in session.after_end:
                action()
        elif failure is not None:
            self.errors.report(None, failure)
        return failure

    async def _check_config(self, tables: PolledTables, afresh: bool) -> MeterConfig:
        """Return the known configuration, or a new one if this is another meter or it was reprogrammed."""
        known = None if afresh else self._metering.meter
        if known is not None and await tables.is_unchanged(known, self._identity):
            return known
        identity = await tables.read(ids.MANUFACTURER_ID)
        programming = await read_programming(tables)
        if known is not None and (identity, programming) == (self._identity, known.programming):
            return known
        meter, identity_fields = await read_meter_config(tables, programming, identity)
        await tables.session.line.settle()
        self._identity = identity
        self._boot.on_meter_read(meter, identity_fields)
        return meter
