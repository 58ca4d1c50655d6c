"""Stopping long work at a point where it can clean up.

The caller gives the work a `Checkpoint`. The work calls it several times a second, and it raises to stop it.
"""

import asyncio
from collections.abc import Callable, Coroutine
from typing import Any, TypeVar

from emcm.kernel import event_loop

T = TypeVar("T")
Checkpoint = Callable[[], None]

CHECK_EVERY_S = 0.05


def never_stop() -> None:
    """Do nothing. This is the checkpoint for work that runs to its end."""


def run_with_checkpoints(work: Coroutine[Any, Any, T], checkpoint: Checkpoint) -> T:
    """Run `work` in a new event loop. If `checkpoint` raises, cancel `work` and let it clean up.

    The error is then raised, unless `work` ended without being cancelled, in which case its result stands.
    """

    async def supervise() -> T:
        task = asyncio.ensure_future(work)
        try:
            while not task.done():
                checkpoint()
                await asyncio.wait([task], timeout=CHECK_EVERY_S)
        except BaseException:
            task.cancel()
            await asyncio.wait([task])
            if task.cancelled():
                raise
        return task.result()

    return event_loop.run(supervise())
