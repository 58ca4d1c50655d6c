"""Showing the progress of long work while it runs."""

import asyncio
from collections.abc import Callable, Coroutine
from typing import Any, TypeVar

T = TypeVar("T")

SHOW_EVERY_S = 0.5


async def await_with_progress(work: Coroutine[Any, Any, T], show: Callable[[], object]) -> T:
    """Return the result of `work`, and call `show` now and then until it is done.

    If this is cancelled, or `show` raises, `work` is cancelled and may clean up first.
    """
    working = asyncio.ensure_future(work)
    try:
        while True:
            await asyncio.wait([working], timeout=SHOW_EVERY_S)
            if working.done():
                return working.result()
            show()
    finally:
        working.cancel()
        await asyncio.wait([working])
