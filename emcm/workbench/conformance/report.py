"""The results of the conformance tests, as text, JSON and JUnit."""

from collections import Counter
from collections.abc import Sequence

from emcm.formats.junit import JunitCase, to_junit
from emcm.kernel.clock import MILLISECOND, SECOND
from emcm.workbench.conformance.suite import ConformanceResult

_WORDS = {True: "passed", False: "FAILED", None: "not run"}


def as_line(result: ConformanceResult) -> str:
    return f"{result.name:18}{_WORDS[result.passed]:9}{_remarks(result)}".rstrip()


def summary(results: Sequence[ConformanceResult]) -> str:
    counts = Counter(result.passed for result in results)
    return ", ".join(f"{counts[passed]} {word.lower()}" for passed, word in _WORDS.items())


def as_json(results: Sequence[ConformanceResult], protocol: str) -> dict[str, object]:
    tests = []
    for result in results:
        measured_ms = {what: time_us / MILLISECOND for what, time_us in result.measured_us.items()}
        extras = {"detail": result.detail, "measured_ms": measured_ms}
        tests.append(
            {"name": result.name, "passed": result.passed, "seconds": round(result.took_us / SECOND, 3)}
            | {key: value for key, value in extras.items() if value}
        )
    return {"protocol": protocol, "tests": tests}


def as_junit(results: Sequence[ConformanceResult], protocol: str) -> bytes:
    cases = [
        JunitCase(
            result.name,
            result.took_us / SECOND,
            failure=_remarks(result) if result.passed is False else None,
            skipped=result.detail if result.passed is None else None,
        )
        for result in results
    ]
    return to_junit(f"conformance.{protocol}", cases)


def _remarks(result: ConformanceResult) -> str:
    times = ", ".join(
        f"{what.replace('_', ' ')} {time_us / MILLISECOND:,.2f} ms"
        for what, time_us in result.measured_us.items()
    )
    return "; ".join(filter(None, (result.detail, times)))
