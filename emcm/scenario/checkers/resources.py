"""Nothing is left over once everything has ended."""

import asyncio

from emcm.scenario.checkers import Checker, CheckerContext, Violation

LEVEL = "resources_level_off"


class ResourceChecker(Checker):
    def __init__(self, post: CheckerContext) -> None:
        super().__init__(post)
        self._tasks = len(asyncio.all_tasks())

    async def at_end(self) -> None:
        fleet = self.post.fleet
        # A few may be in the middle of something, but none may be left behind by a restart.
        if (tasks := len(asyncio.all_tasks())) > self._tasks + 3:
            self.post.report(Violation(LEVEL, f"there were {self._tasks} tasks, and now there are {tasks}"))
        [(payloads,)] = await fleet.store.read("SELECT count(*) FROM endpoint_payloads")
        if payloads > 2 * len(fleet.radio.specs):
            self.post.report(Violation(LEVEL, f"{payloads} payloads are stored, for fewer endpoints"))


CHECKERS = (ResourceChecker,)
