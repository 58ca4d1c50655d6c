"""Spreading independent runs over the cores."""

import tempfile
from collections.abc import Callable, Sequence
from concurrent.futures import BrokenExecutor, ProcessPoolExecutor
from multiprocessing import active_children, get_context
from typing import TypeVar

from emcm.kernel.errors import EmcmError
from emcm.kernel.workers import count_cores, follow_parent

T = TypeVar("T")
R = TypeVar("R")

_MOST_QUEUED_ITEMS = 2000


def run_each(
    work: Callable[[T], R], items: Sequence[T], jobs: int | None, on_result: Callable[[R], None]
) -> None:
    """Call `work` on each item in worker processes, and hand the results over in the order of `items`.

    By default every core is used. Any exception, a signal's too, ends the workers at once and removes
    their temporary files. That is why even one job has a process of its own.
    """
    if not items:
        return
    jobs = min(jobs or count_cores(), len(items))
    others = set(active_children())
    with tempfile.TemporaryDirectory(prefix="emcm-") as folder:
        # Forked, so that the workers start with the imports done.
        pool = ProcessPoolExecutor(jobs, get_context("fork"), _prepare_worker, (folder,))
        try:
            for start in range(0, len(items), _MOST_QUEUED_ITEMS):
                futures = [pool.submit(work, item) for item in items[start : start + _MOST_QUEUED_ITEMS]]
                for future in futures:
                    on_result(future.result())
        except BaseException as error:
            for worker in set(active_children()) - others:
                worker.kill()
            if isinstance(error, BrokenExecutor):
                raise EmcmError("a worker process was killed", "if memory ran out, lower --jobs") from None
            raise
        finally:
            pool.shutdown()


def _prepare_worker(folder: str) -> None:
    tempfile.tempdir = folder
    follow_parent()
