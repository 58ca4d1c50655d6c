"""Spreading independent runs over the cores."""

import os
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context
from typing import TypeVar

T = TypeVar("T")
R = TypeVar("R")

_BATCH = 2000


def spread(work: Callable[[T], R], items: Sequence[T], jobs: int | None) -> Iterator[R]:
    """Results come in the order of `items`. By default every core is used."""
    jobs = min(jobs or len(os.sched_getaffinity(0)), len(items))
    if jobs <= 1:
        yield from map(work, items)
        return
    # Forked, so that the workers start with the imports done.
    with ProcessPoolExecutor(jobs, get_context("fork")) as pool:
        for start in range(0, len(items), _BATCH):
            yield from pool.map(work, items[start : start + _BATCH])
