"""Opening sessions with the meter. Each begins by checking which meter it is, and how it is programmed."""

from collections.abc import Awaitable, Callable

from emcm.client.errors import MeterError, TooLargeError
from emcm.client.meter_config import MeterConfig, read_programming, take_survey
from emcm.client.polled_tables import PolledTables
from emcm.client.session import Session
from emcm.client.settings import ClientSettings
from emcm.endpoint.metering.boot import BootIndication
from emcm.endpoint.metering.context import FeatureContext
from emcm.endpoint.metering.error_reports import ErrorReports
from emcm.endpoint.metering.meter_session import MeterSession
from emcm.kernel.errors import EmcmError, InputError
from emcm.links.line import Line
from emcm.protocols.c1219 import config as ids
from emcm.protocols.c1219.config import LayoutError

# The errors that stop one piece of work, and leave the session fit for the next.
SETBACKS = (MeterError, LayoutError, TooLargeError, InputError)


class MeterAccess:
    __slots__ = ("_boot", "_identity", "_kit", "errors")

    def __init__(self, kit: FeatureContext, boot: BootIndication) -> None:
        self._kit, self._boot = kit, boot
        self.errors = ErrorReports(kit)
        # ST1, as it was when `kit.survey` was taken.
        self._identity = b""

    async def visit(
        self,
        line: Line,
        settings: ClientSettings,
        work: Callable[[MeterSession], Awaitable[None]],
        *,
        afresh: bool = False,
    ) -> EmcmError | None:
        """Do `work` in one session, and return the error that stopped it, if any.

        An error that comes before `work` begins is reported here. With `afresh`, the meter is surveyed
        even if it looks unchanged.
        """
        visit, failure = None, None
        try:
            async with Session(line, settings) as session:
                tables = PolledTables(session)
                visit = MeterSession(self._kit, tables, await self._survey(tables, afresh))
                self.errors.clear(None)
                await work(visit)
        except EmcmError as error:
            failure = error
        if visit is not None:
            for deed in visit.later:
                deed()
        elif failure is not None:
            self.errors.report(None, failure)
        return failure

    async def _survey(self, tables: PolledTables, afresh: bool) -> MeterConfig:
        """The survey in force, or a new one if this is another meter or its programming has changed."""
        identity = await tables.read(ids.MANUFACTURER_ID)
        known = self._kit.survey if identity == self._identity and not afresh else None
        if known is not None and await tables.is_unchanged(known):
            return known
        programming = await read_programming(tables)
        if known is not None and programming == known.programming:
            return known
        survey, identity_fields = await take_survey(tables, programming, identity)
        await tables.session.line.settle()
        self._identity = identity
        self._boot.on_survey(survey, identity_fields)
        return survey
