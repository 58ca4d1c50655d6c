"""A campaign's results, an entry for each endpoint, in the forms that other tools read."""

import json
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any, NotRequired, TypedDict

from emcm.controller.reports import MemberResult
from emcm.controller.stored import SKIPPED
from emcm.formats.junit import JunitCase, to_junit
from emcm.formats.spreadsheet import to_csv
from emcm.formats.values import printable
from emcm.kernel.notation import format_endpoint
from emcm.program.masking import to_masked_plain
from emcm.protocols.pb import program_pb2 as pb

if TYPE_CHECKING:
    from emcm.formats.xml import Element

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


class ResultEntry(TypedDict):
    """A `MemberResult` as JSON. It has a `state` until it has an `outcome`."""

    endpoint: str
    state: NotRequired[str]
    outcome: NotRequired[str]
    # What the endpoint sent, if anything, by its protobuf field names and with secrets masked.
    response: NotRequired[dict[str, Any]]
    error: NotRequired[dict[str, Any]]


def result_entry(result: MemberResult) -> ResultEntry:
    entry = ResultEntry(endpoint=format_endpoint(result.address))
    if result.outcome is None:
        entry["state"] = result.state
        return entry
    entry["outcome"] = result.outcome
    if isinstance(result.answer, pb.C1219Rsp):
        entry["response"] = to_masked_plain(result.answer)
    elif result.answer is not None:
        entry["error"] = to_masked_plain(result.answer)
    return entry


def export(campaign: int, results: Sequence[MemberResult], form: str) -> bytes:
    """Return the content of a file of results. `form` is jsonl, csv, junit or xml."""
    if form == "jsonl":
        return "".join(json.dumps(result_entry(result)) + "\n" for result in results).encode()
    if form == "csv":
        return to_csv(_COLUMNS, map(_to_csv_row, results)).encode()
    if form == "junit":
        return to_junit(f"campaign {campaign}", list(map(_to_junit_case, results)))
    return _to_xml(campaign, results)


def _to_csv_row(result: MemberResult) -> tuple[object, ...]:
    retries = result.answer.numRetriesUsed if isinstance(result.answer, pb.C1219Rsp) else None
    failure = result.failure
    details: tuple[object, ...] = (None, None, None, None)
    if failure:
        details = failure.index, failure.operation, failure.expected, failure.found
    return format_endpoint(result.address), result.outcome, result.state, result.seconds, retries, *details


def _to_junit_case(result: MemberResult) -> JunitCase:
    name = format_endpoint(result.address)
    seconds = result.seconds or 0
    if result.outcome == SKIPPED:
        return JunitCase(name, seconds, skipped=str(result.failure))
    if result.outcome is None:
        return JunitCase(name, seconds, failure=f"no outcome yet: {result.state}")
    if result.failure:
        return JunitCase(name, seconds, failure=f"{result.outcome}: {result.failure}")
    return JunitCase(name, seconds)


def _to_xml(campaign: int, results: Sequence[MemberResult]) -> bytes:
    """Return the same entries as JSON has, with an element for each key."""
    from emcm.formats import xml  # lxml is slow to load, and CSV and JSON don't need it

    def append(parent: "Element", name: str, value: object) -> None:
        """Add a JSON value. Each item of a list becomes an element of the list's name."""
        if isinstance(value, list):
            for item in value:
                append(parent, name, item)
        elif isinstance(value, dict):
            element = xml.add(parent, name)
            for key, item in value.items():
                append(element, key, item)
        else:
            xml.add_text(parent, name, printable(value) if isinstance(value, str) else json.dumps(value))

    root = xml.new_root("results")
    xml.set_attributes(root, campaign=campaign)
    for result in results:
        append(root, "result", result_entry(result))
    return xml.to_bytes(root, indented=True)
