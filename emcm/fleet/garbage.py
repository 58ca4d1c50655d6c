"""Keeping Python's garbage collector from going over a fleet's millions of long-lived objects."""

import atexit
import gc
from collections.abc import Iterator
from contextlib import contextmanager

# With this many endpoints, a fleet's objects are frozen once it is built: the collector then ignores them.
LARGE_FLEET = 1000


@contextmanager
def collector_paused() -> Iterator[None]:
    """Collect nothing during the block. It is for building things, little of which is garbage."""
    was_enabled = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if was_enabled:
            gc.enable()


@contextmanager
def seldom_collected(endpoints: int) -> Iterator[None]:
    """Collect less often while a fleet of this size runs, and let go of a large one afterwards."""
    usual = gc.get_threshold()
    gc.set_threshold(max(100_000, 20 * endpoints), 20, 20)
    try:
        yield
    finally:
        gc.set_threshold(*usual)
        if endpoints >= LARGE_FLEET:
            gc.unfreeze()
            # Or Python would take the fleet apart, object by object, on its way out.
            atexit.register(gc.freeze)
