"""Running tests against mutants, in processes forked from one pytest that has collected them."""

import ast
import gc
import importlib
import os
import resource
import signal
import sys
import threading
import time
from collections.abc import Callable
from dataclasses import dataclass
from multiprocessing import get_context
from pathlib import Path

import pytest

from mutation.mutants import Mutant, apply_mutant

CAUGHT, HUNG, SURVIVED = "caught", "hung", "survived"
_MOST_MEMORY = 4 << 30


@dataclass
class Coverage:
    """What one test did with no mutant."""

    test: pytest.Item
    lines: set[int]
    seconds: float


class MutationPlugin:
    """A pytest plugin that, in place of the usual run, gives each mutant to the tests that reach it."""

    def __init__(
        self, file: Path, tree: ast.Module, mutants: list[Mutant], on_verdict: Callable[[Mutant, str], None]
    ) -> None:
        self._module = importlib.import_module(".".join(file.with_suffix("").parts))
        self._tree = tree
        self._mutants = mutants
        self._on_verdict = on_verdict
        self._has_failed = False

    def pytest_runtest_logreport(self, report: pytest.TestReport) -> None:
        self._has_failed |= report.failed

    @pytest.hookimpl(tryfirst=True)
    def pytest_report_teststatus(self) -> tuple[str, str, str]:
        """Print no dot for each test."""
        return "", "", ""

    def pytest_runtestloop(self, session: pytest.Session) -> bool:
        if session.testsfailed:
            pytest.exit("the tests can't be collected", returncode=2)
        # Or each forked process would copy the whole heap when it first collects garbage.
        gc.freeze()
        covering = self._measure_coverage(session.items)
        for mutant in self._mutants:
            chosen = [each for each in covering if not mutant.function or each.lines & set(mutant.lines)]
            outcome = _in_child(self._try_mutant, mutant, chosen)
            if outcome is None:
                self._on_verdict(mutant, HUNG)
            elif outcome == SURVIVED:
                self._on_verdict(mutant, SURVIVED)
            else:
                # The test that caught one mutant is likely to catch its neighbours, so it goes first.
                covering.remove(chosen[outcome])
                covering.insert(0, chosen[outcome])
                self._on_verdict(mutant, CAUGHT)
        return True

    def _measure_coverage(self, tests: list[pytest.Item]) -> list[Coverage]:
        """The tests that run any of the file, fastest first."""
        measured = _in_child(self._trace_tests, tests)
        if measured is None or isinstance(measured, str):
            pytest.exit(f"{measured or 'a test'} fails with no mutant", returncode=2)
        every = [Coverage(test, *figures) for test, figures in zip(tests, measured, strict=True)]
        return sorted((each for each in every if each.lines), key=lambda each: each.seconds)

    def _trace_tests(self, tests: list[pytest.Item]) -> list[tuple[set[int], float]] | str:
        """Each test's lines and seconds, or the name of one that fails."""
        measured = []
        file = self._module.__file__

        def trace(frame, event, argument):
            if frame.f_code.co_filename != file:
                return None
            lines.add(frame.f_lineno)
            return trace

        threading.settrace(trace)
        for test in tests:
            lines: set[int] = set()
            began = time.monotonic()
            sys.settrace(trace)
            if not self._passes(test):
                return test.nodeid
            measured.append((lines, time.monotonic() - began))
        return measured

    def _try_mutant(self, mutant: Mutant, chosen: list[Coverage]) -> int | str:
        """The index of the first test that fails, or SURVIVED."""
        resource.setrlimit(resource.RLIMIT_AS, (_MOST_MEMORY, _MOST_MEMORY))
        apply_mutant(mutant, self._tree, self._module)
        for index, coverage in enumerate(chosen):
            # Either timer ends this process: one on an endless loop, the other on an endless wait.
            signal.setitimer(signal.ITIMER_VIRTUAL, 2 + 2 * coverage.seconds)
            signal.setitimer(signal.ITIMER_REAL, 15 + 5 * coverage.seconds)
            if not self._passes(coverage.test):
                return index
        return SURVIVED

    def _passes(self, test: pytest.Item) -> bool:
        test.ihook.pytest_runtest_protocol(item=test, nextitem=None)
        return not self._has_failed


def _in_child(work: Callable, *arguments: object):
    """What `work` returns in a forked process, or None if a timer ended that."""
    receiving, sending = get_context("fork").Pipe(duplex=False)
    sys.stdout.flush()
    if (pid := os.fork()) == 0:
        try:
            os.setpgid(0, 0)
            for output in (1, 2):
                os.dup2(os.open(os.devnull, os.O_WRONLY), output)
            sending.send(work(*arguments))
        except BaseException as error:
            sending.send(RuntimeError(f"the mutation run itself failed: {error!r}"))
        finally:
            os._exit(0)
    sending.close()
    try:
        while not receiving.poll(0.2):
            if os.waitid(os.P_PID, pid, os.WEXITED | os.WNOHANG | os.WNOWAIT):
                break
        result = receiving.recv() if receiving.poll() else None
    except EOFError:
        result = None
    finally:
        # With whatever processes its tests have left behind.
        os.killpg(pid, signal.SIGKILL)
        os.waitpid(pid, 0)
    if isinstance(result, RuntimeError):
        raise result
    return result
