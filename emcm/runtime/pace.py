"""Saying so when a live fleet can't keep its speed."""

import asyncio

from emcm.fleet.fleet import Fleet
from emcm.kernel.clock import MINUTE, SECOND, monotonic_us

# A crowded instant, such as a multicast landing, is allowed to take this long.
TOLERATED_US = 2 * SECOND


async def watch_pace(fleet: Fleet) -> None:
    warned_us: int | None = None
    while True:
        await asyncio.sleep(1)
        if fleet.store.database.is_locked:
            continue  # the database has logged that cause
        behind_us = fleet.clock.behind_us
        if behind_us > TOLERATED_US and (warned_us is None or monotonic_us() - warned_us > MINUTE):
            warned_us = monotonic_us()
            fleet.log.warning(
                "the fleet can't keep its speed",
                behind_seconds=round(behind_us / SECOND, 1),
                fix="lower --speed, or use more shards",
            )
        elif warned_us is not None and behind_us < TOLERATED_US // 10:
            warned_us = None
            fleet.log.warning("the fleet has caught up")
