"""A campaign's results, an entry for each endpoint, in the forms that other tools read."""

import json
from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, BinaryIO, NotRequired, TypedDict

from emcm.controller import reports
from emcm.controller.inventory.snapshot import InventorySnapshot, describe_devices, read_snapshot
from emcm.controller.reports import MemberResult
from emcm.controller.stored import SKIPPED
from emcm.formats.junit import JunitCase, to_junit
from emcm.formats.spreadsheet import to_csv
from emcm.formats.values import printable
from emcm.kernel.clock import SECOND
from emcm.kernel.notation import format_endpoint, format_time
from emcm.kernel.store import Store
from emcm.program.failure import Failure
from emcm.program.field_values import DataRead, list_reads
from emcm.program.masking import MASKED, to_masked_plain
from emcm.program.plan import Plan, plan_message
from emcm.protocols.c1219.display import plain
from emcm.protocols.c1219.ids import table_name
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
    "meter_serial",
    "group",
    "time",
    "field",
    "first_difference",
)


class FieldEntry(TypedDict):
    """What one read found: a `path` and its `value`, or else a `table`, an `offset` and `hex`."""

    operation_index: int
    path: NotRequired[str]
    value: NotRequired[Any]
    table: NotRequired[str]
    offset: NotRequired[int]
    hex: NotRequired[str]


class ResultEntry(TypedDict):
    """A `MemberResult` as JSON. It has a `state` until it has an `outcome`."""

    endpoint: str
    state: NotRequired[str]
    outcome: NotRequired[str]
    # What the endpoint sent, if anything, by its protobuf field names and with secrets masked.
    response: NotRequired[dict[str, Any]]
    error: NotRequired[dict[str, Any]]
    meter_serial: NotRequired[str]
    group: NotRequired[str]
    time: NotRequired[str]  # of the outcome
    failure: NotRequired[str]
    fields: NotRequired[list[FieldEntry]]


@dataclass(frozen=True, slots=True)
class CampaignResults:
    """Each member's result, with what it takes to give it in the user's words."""

    campaign: int
    plan: Plan
    members: Sequence[MemberResult]
    # The rows of `describe_devices`, by endpoint id. A member that has left the fleet has none.
    devices: Mapping[str, Mapping[str, str]]

    def entries(self) -> list[ResultEntry]:
        return list(map(self._entry, self.members))

    def serial_and_group(self, result: MemberResult) -> tuple[str, str]:
        device = self.devices.get(format_endpoint(result.address))
        return ("", "") if device is None else (device["meter_serial"], device["group"])

    def reads(self, result: MemberResult) -> list[DataRead]:
        if not isinstance(result.answer, pb.C1219Rsp):
            return []
        return list(list_reads(self.plan, result.answer, result.fields))

    def _entry(self, result: MemberResult) -> ResultEntry:
        entry = ResultEntry(endpoint=format_endpoint(result.address))
        if result.outcome is None:
            entry["state"] = result.state
        else:
            entry["outcome"] = result.outcome
        if isinstance(result.answer, pb.C1219Rsp):
            entry["response"] = to_masked_plain(result.answer)
        elif result.answer is not None:
            entry["error"] = to_masked_plain(result.answer)
        entry["meter_serial"], entry["group"] = self.serial_and_group(result)
        if result.ended_us is not None:
            entry["time"] = _format_second(result.ended_us)
        if result.failure is not None:
            entry["failure"] = str(result.failure)
        entry["fields"] = list(map(_to_field_entry, self.reads(result)))
        return entry


async def read_results(store: Store, campaign: int) -> CampaignResults:
    """Read all that an export needs. Raises InputError if there is no such campaign."""
    members = await reports.results(store, campaign)
    return await _describe_members(store, campaign, members, await read_snapshot(store))


async def write_json_lines(store: Store, campaign: int, file: BinaryIO) -> None:
    """Write a campaign's results as `export` does in the form jsonl, with few of them in memory at once."""
    snapshot = await read_snapshot(store)
    async for members in reports.result_pages(store, campaign):
        file.write(export(await _describe_members(store, campaign, members, snapshot), "jsonl"))


async def _describe_members(
    store: Store, campaign: int, members: Sequence[MemberResult], snapshot: InventorySnapshot
) -> CampaignResults:
    _, message = await reports.load_campaign(store, campaign)
    in_fleet = [member.address for member in members if member.address in snapshot.roster]
    devices = {row["endpoint"]: row for row in await describe_devices(store, snapshot, in_fleet)}
    return CampaignResults(campaign, plan_message(message), members, devices)


def export(results: CampaignResults, form: str) -> bytes:
    """Return the content of a file of results. `form` is jsonl, csv, junit or xml."""
    if form == "jsonl":
        return "".join(json.dumps(entry) + "\n" for entry in results.entries()).encode()
    if form == "csv":
        return _to_csv(results)
    if form == "junit":
        return to_junit(f"campaign {results.campaign}", list(map(_to_junit_case, results.members)))
    return _to_xml(results)


def _format_second(time_us: int) -> str:
    return format_time(time_us // SECOND * SECOND)


def _to_field_entry(read: DataRead) -> FieldEntry:
    if read.place is not None and read.data is not None:
        value = plain(read.place.decode(read.data, read.place.offset))
        return FieldEntry(operation_index=read.operation_index, path=read.place.path, value=value)
    return FieldEntry(
        operation_index=read.operation_index,
        table=table_name(read.step.table),
        offset=read.step.offset or 0,
        hex=MASKED if read.data is None else read.data.hex(),
    )


def _to_csv(results: CampaignResults) -> bytes:
    """Return a row for each member. It ends with a column for each read that any of them has answered."""
    cells_by_member = [dict(map(_to_read_cell, results.reads(result))) for result in results.members]
    read_columns = sorted({column for cells in cells_by_member for column in cells})
    uses = Counter(name for _, name in read_columns)
    headings = [name if uses[name] == 1 else f"{name} (operation {index})" for index, name in read_columns]
    rows = (
        (*_to_csv_row(results, result), *map(cells.get, read_columns))
        for result, cells in zip(results.members, cells_by_member, strict=True)
    )
    return to_csv((*_COLUMNS, *headings), rows).encode()


def _to_read_cell(read: DataRead) -> tuple[tuple[int, str], object]:
    """Return a read's column, which is its operation's index and a name, and its cell."""
    entry = _to_field_entry(read)
    if "path" in entry:
        value = entry["value"]
        cell = json.dumps(value) if isinstance(value, dict | list) else value
        return (read.operation_index, entry["path"]), cell
    # The prefix keeps a spreadsheet from taking the digits for a number.
    cell = MASKED if read.data is None else f"hex:{entry['hex']}"
    return (read.operation_index, f"{entry['table']} at offset {entry['offset']}"), cell


def _to_csv_row(results: CampaignResults, result: MemberResult) -> tuple[object, ...]:
    """Return a member's cells of `_COLUMNS`."""
    retries = result.answer.numRetriesUsed if isinstance(result.answer, pb.C1219Rsp) else None
    failure = result.failure or Failure("")
    return (
        format_endpoint(result.address),
        result.outcome,
        result.state,
        result.seconds,
        retries,
        failure.index,
        failure.operation,
        failure.expected,
        failure.found,
        *results.serial_and_group(result),
        None if result.ended_us is None else _format_second(result.ended_us),
        failure.field,
        failure.first_difference,
    )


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


def _to_xml(results: CampaignResults) -> bytes:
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
    xml.set_attributes(root, campaign=results.campaign)
    for entry in results.entries():
        append(root, "result", entry)
    return xml.to_bytes(root, indented=True)
