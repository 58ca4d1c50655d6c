"""Nothing is left over once everything has ended."""

import asyncio

from emcm.endpoint.stored import count_payloads
from emcm.scenario.checkers import Checker, CheckerContext, Violation

LEVEL = "resources_level_off"


class ResourceChecker(Checker):
    """Checks that tasks and stored payloads do not pile up."""

    def __init__(self, context: CheckerContext) -> None:
        super().__init__(context)
        self._tasks = len(asyncio.all_tasks())

    async def at_end(self) -> None:
        fleet = self.context.fleet
        # A few may be in the middle of something, but none may be left behind by a restart.
        tasks = len(asyncio.all_tasks())
        if tasks > self._tasks + 3:
            self.context.report(
                Violation(LEVEL, f"there were {self._tasks} tasks, and now there are {tasks}")
            )
        payloads = await count_payloads(fleet.store)
        if payloads > 2 * len(fleet.radio.specs):
            self.context.report(Violation(LEVEL, f"{payloads} payloads are stored, for fewer endpoints"))


CHECKERS = (ResourceChecker,)
