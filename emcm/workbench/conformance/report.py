"""Verdicts as text, JSON and JUnit."""

from collections import Counter
from collections.abc import Sequence

from emcm.formats.junit import JunitCase, to_junit
from emcm.kernel.clock import MILLISECOND, SECOND
from emcm.workbench.conformance.suite import ConformanceResult

_WORDS = {True: "passed", False: "FAILED", None: "not run"}


def as_line(verdict: ConformanceResult) -> str:
    return f"{verdict.name:18}{_WORDS[verdict.passed]:9}{_remarks(verdict)}".rstrip()


def summary(verdicts: Sequence[ConformanceResult]) -> str:
    counts = Counter(verdict.passed for verdict in verdicts)
    return ", ".join(f"{counts[passed]} {word.lower()}" for passed, word in _WORDS.items())


def as_json(verdicts: Sequence[ConformanceResult], protocol: str) -> dict[str, object]:
    tests = []
    for verdict in verdicts:
        measured_ms = {what: time_us / MILLISECOND for what, time_us in verdict.measured_us.items()}
        extras = {"detail": verdict.detail, "measured_ms": measured_ms}
        tests.append(
            {"name": verdict.name, "passed": verdict.passed, "seconds": round(verdict.took_us / SECOND, 3)}
            | {key: value for key, value in extras.items() if value}
        )
    return {"protocol": protocol, "tests": tests}


def as_junit(verdicts: Sequence[ConformanceResult], protocol: str) -> bytes:
    cases = [
        JunitCase(
            verdict.name,
            verdict.took_us / SECOND,
            failure=_remarks(verdict) if verdict.passed is False else None,
            skipped=verdict.detail if verdict.passed is None else None,
        )
        for verdict in verdicts
    ]
    return to_junit(f"conformance.{protocol}", cases)


def _remarks(verdict: ConformanceResult) -> str:
    times = ", ".join(
        f"{what.replace('_', ' ')} {time_us / MILLISECOND:,.2f} ms"
        for what, time_us in verdict.measured_us.items()
    )
    return "; ".join(filter(None, (verdict.detail, times)))
