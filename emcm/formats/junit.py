"""Results in the JUnit XML that CI servers read."""

from collections.abc import Sequence
from dataclasses import dataclass
from xml.etree import ElementTree

from emcm.formats.values import printable


@dataclass(frozen=True, slots=True)
class JunitCase:
    name: str
    seconds: float = 0.0
    # The first line of either is its summary. None: the case did not fail, or was not skipped.
    failure: str | None = None
    skipped: str | None = None


def to_junit(suite: str, cases: Sequence[JunitCase]) -> bytes:
    """Characters that XML can't hold are written as escapes."""
    totals = {
        "tests": str(len(cases)),
        "failures": str(sum(case.failure is not None for case in cases)),
        "errors": "0",
        "skipped": str(sum(case.skipped is not None for case in cases)),
        "time": f"{sum(case.seconds for case in cases):.3f}",
    }
    name = printable(suite)
    root = ElementTree.Element("testsuites", totals)
    parent = ElementTree.SubElement(root, "testsuite", {"name": name, **totals})
    for case in cases:
        attributes = {"classname": name, "name": printable(case.name), "time": f"{case.seconds:.3f}"}
        element = ElementTree.SubElement(parent, "testcase", attributes)
        for tag, text in (("failure", case.failure), ("skipped", case.skipped)):
            if text is not None:
                safe = printable(text)
                ElementTree.SubElement(element, tag, message=safe.partition("\n")[0]).text = safe
    ElementTree.indent(root)
    document: bytes = ElementTree.tostring(root, encoding="utf-8", xml_declaration=True)
    return document + b"\n"
