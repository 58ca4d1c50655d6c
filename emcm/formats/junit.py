"""Results in the JUnit XML that CI servers read."""

from collections.abc import Sequence
from dataclasses import dataclass

from emcm.formats.values import printable


@dataclass(frozen=True, slots=True)
class JunitCase:
    """One test case of a report. It passed if it has neither `failure` nor `skipped`."""

    name: str
    seconds: float = 0.0
    # Each of these says why. The first line of the text is its summary.
    failure: str | None = None
    skipped: str | None = None
    # What it found, whether or not it passed.
    output: str | None = None


def to_junit(suite: str, cases: Sequence[JunitCase]) -> bytes:
    """Return a report with one suite. People read it, so a control character is written as an escape."""
    # Imported here, so that a command that writes no report does not load lxml.
    from emcm.formats import xml

    totals = {
        "tests": len(cases),
        "failures": sum(case.failure is not None for case in cases),
        "errors": 0,
        "skipped": sum(case.skipped is not None for case in cases),
        "time": f"{sum(case.seconds for case in cases):.3f}",
    }
    suite_name = printable(suite)
    root = xml.new_root("testsuites")
    xml.set_attributes(root, **totals)
    testsuite = xml.add(root, "testsuite", name=suite_name, **totals)
    for case in cases:
        seconds = f"{case.seconds:.3f}"
        testcase = xml.add(
            testsuite, "testcase", classname=suite_name, name=printable(case.name), time=seconds
        )
        for tag, reason in (("failure", case.failure), ("skipped", case.skipped)):
            if reason is not None:
                text = printable(reason)
                summary = text.partition("\n")[0]
                xml.set_text(xml.add(testcase, tag, message=summary), text)
        if case.output is not None:
            xml.set_text(xml.add(testcase, "system-out"), printable(case.output))
    return xml.to_bytes(root, indented=True)
