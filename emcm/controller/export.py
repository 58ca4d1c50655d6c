"""A campaign's results, an entry for each endpoint, in the forms that other tools read."""

import json
from collections.abc import Sequence
from typing import Any

from lxml import etree

from emcm.controller.reports import MemberResult
from emcm.controller.stored import SKIPPED
from emcm.formats.junit import JunitCase, to_junit
from emcm.formats.spreadsheet import to_csv
from emcm.formats.values import printable
from emcm.kernel.notation import format_endpoint
from emcm.program.masking import to_masked_plain
from emcm.protocols.pb import program_pb2 as pb

_COLUMNS = (
    "endpoint",
    "outcome",
    "state",
    "seconds",
    "retries",
    "operation_index",
    "operation",
    "expected",
    "found",
)


def to_entry(result: MemberResult) -> dict[str, Any]:
    entry: dict[str, Any] = {"endpoint": format_endpoint(result.address)}
    if result.outcome is None:
        return entry | {"state": result.state}
    entry["outcome"] = result.outcome
    if result.answer is not None:
        entry["response" if isinstance(result.answer, pb.C1219Rsp) else "error"] = to_masked_plain(
            result.answer
        )
    return entry


def export(campaign: int, results: Sequence[MemberResult], form: str) -> bytes:
    if form == "jsonl":
        return "".join(json.dumps(to_entry(result)) + "\n" for result in results).encode()
    if form == "csv":
        return to_csv(_COLUMNS, map(_row, results)).encode()
    if form == "junit":
        return to_junit(f"campaign {campaign}", list(map(_case, results)))
    root = etree.Element("results", campaign=str(campaign))
    for result in results:
        _append(root, "result", to_entry(result))
    return etree.tostring(root, encoding="UTF-8", xml_declaration=True, pretty_print=True)


def _row(result: MemberResult) -> tuple[object, ...]:
    retries = result.answer.numRetriesUsed if isinstance(result.answer, pb.C1219Rsp) else None
    failure = result.failure
    details = (failure.index, failure.operation, failure.expected, failure.found) if failure else (None,) * 4
    return format_endpoint(result.address), result.outcome, result.state, result.seconds, retries, *details


def _case(result: MemberResult) -> JunitCase:
    name, seconds = format_endpoint(result.address), result.seconds or 0
    if result.outcome == SKIPPED:
        return JunitCase(name, seconds, skipped=str(result.failure))
    if result.outcome is None:
        return JunitCase(name, seconds, failure=f"no outcome yet: {result.state}")
    return JunitCase(name, seconds, failure=f"{result.outcome}: {result.failure}" if result.failure else None)


def _append(parent: etree._Element, name: str, value: object) -> None:
    if isinstance(value, list):
        for item in value:
            _append(parent, name, item)
        return
    element = etree.SubElement(parent, name)
    if isinstance(value, dict):
        for key, item in value.items():
            _append(element, key, item)
    else:
        element.text = printable(value) if isinstance(value, str) else json.dumps(value)
