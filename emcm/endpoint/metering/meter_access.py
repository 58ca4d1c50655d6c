"""Opening sessions with the meter. Each begins by checking which meter it is, and how it is programmed."""

from collections.abc import Awaitable, Callable

from emcm.access.errors import MeterError, TooLargeError
from emcm.access.readout.polling import PolledTables
from emcm.access.readout.survey import Survey, read_programming, take_survey
from emcm.access.session import Session
from emcm.access.settings import Settings
from emcm.endpoint.metering.boot import Boot
from emcm.endpoint.metering.error_reports import ErrorReports
from emcm.endpoint.metering.kit import Kit
from emcm.endpoint.metering.visit import Visit
from emcm.kernel.errors import EmcmError, InputError
from emcm.links.line import Line
from emcm.protocols.c1219 import config as ids
from emcm.protocols.c1219.config import LayoutError

# The errors that stop one piece of work, and leave the session fit for the next.
SETBACKS = (MeterError, LayoutError, TooLargeError, InputError)


class MeterAccess:
    __slots__ = ("_boot", "_identity", "_kit", "errors")

    def __init__(self, kit: Kit, boot: Boot) -> None:
        self._kit, self._boot = kit, boot
        self.errors = ErrorReports(kit)
        # ST1, as it was when `kit.survey` was taken.
        self._identity = b""

    async def visit(
        self,
        line: Line,
        settings: Settings,
        work: Callable[[Visit], Awaitable[None]],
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
                visit = Visit(self._kit, tables, await self._survey(tables, afresh))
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

    async def _survey(self, tables: PolledTables, afresh: bool) -> Survey:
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
