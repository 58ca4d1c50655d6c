"""A row for each meter of an audit or a rollout, as JSON and as CSV."""

import json
from collections.abc import Iterable, Sequence
from typing import Any, NotRequired, TypedDict

from emcm.formats.spreadsheet import to_csv
from emcm.kernel.notation import format_endpoint, format_time
from emcm.protocols.c1219.calendar import describe_calendar
from emcm.protocols.c1219.config import LayoutError
from emcm.protocols.c1219.declarations import LayoutCatalog
from emcm.rollout.change import Verdict
from emcm.rollout.comparing import compare, to_field_change
from emcm.rollout.configuration import Configuration, format_serial
from emcm.rollout.stored import MeterRecord, RolloutRecord

_METER_COLUMNS = ("endpoint", "meter_serial", "group", "model", "firmware", "variant", "time")
_AUDIT_COLUMNS = (*_METER_COLUMNS, "differences")
_ROLLOUT_COLUMNS = (*_METER_COLUMNS, "wave", "verdict", "outcome", "reason", "before", "after")
# More of ST54's fields than this are read more easily as a calendar.
_MOST_CALENDAR_FIELDS = 4


class FieldValues(TypedDict):
    """A field of one meter: as the audit found it, and as it was read back, if it was."""

    path: str
    offset: NotRequired[int]
    before: Any
    after: NotRequired[Any]


class MeterResult(TypedDict, total=False):
    """One meter of a rollout. What is not known of it is left out."""

    endpoint: str
    meter_serial: str
    group: str
    model: str
    firmware: str
    variant: int
    time: str  # of the read that the verdict rests on
    wave: int
    verdict: str
    outcome: str  # of its program
    reason: str
    changes: list[FieldValues]


def rollout_results(record: RolloutRecord) -> list[MeterResult]:
    """Return each meter's result, in id order. The record has to have its snapshots."""
    values_of: dict[tuple[int, bytes | None], list[FieldValues]] = {}
    results = []
    for meter in record.meters.values():
        key = meter.variant, meter.after
        if key not in values_of:
            values_of[key] = _field_values(record, meter)
        result = _identify(record, meter)
        if meter.wave:
            result["wave"] = meter.wave
        result["verdict"] = str(meter.verdict)
        if meter.outcome:
            result["outcome"] = meter.outcome
        if meter.reason:
            result["reason"] = meter.reason
        result["changes"] = values_of[key]
        results.append(result)
    return results


def rollout_csv(results: Sequence[MeterResult]) -> str:
    rows = []
    for result in results:
        cells = {
            **result,
            "before": _cell(result["changes"], "before"),
            "after": _cell(result["changes"], "after"),
        }
        rows.append([cells.get(column) for column in _ROLLOUT_COLUMNS])
    return to_csv(_ROLLOUT_COLUMNS, rows)


def audit_csv(record: RolloutRecord) -> str:
    """Write a row for each meter of an audit. One that is unread or blocked has the reason."""
    rows = []
    for meter in record.meters.values():
        variant = record.variants.get(meter.variant)
        differences = meter.reason
        if variant is not None and variant.verdict != Verdict.BLOCKED:
            differences = "; ".join(variant.summary)
        cells = {**_identify(record, meter), "differences": differences}
        rows.append([cells.get(column) for column in _AUDIT_COLUMNS])
    return to_csv(_AUDIT_COLUMNS, rows)


def _identify(record: RolloutRecord, meter: MeterRecord) -> MeterResult:
    result = MeterResult(endpoint=format_endpoint(meter.address))
    if meter.serial:
        result["meter_serial"] = format_serial(meter.serial)
    result["group"] = meter.group
    if variant := record.variants.get(meter.variant):
        result["model"] = variant.configuration.model
        result["firmware"] = variant.configuration.firmware
        result["variant"] = variant.number
    if meter.read_us is not None:
        result["time"] = format_time(meter.read_us)
    return result


def _field_values(record: RolloutRecord, meter: MeterRecord) -> list[FieldValues]:
    """Return each field that the plan changes or that has changed, with this meter's values."""
    variant = record.variants.get(meter.variant)
    if variant is None or variant.verdict != Verdict.TO_CHANGE:
        return []
    before = variant.configuration
    after = None if meter.after is None else record.snapshots[meter.after]
    catalog = record.request.catalog
    found = [] if after is None else list(map(to_field_change, compare(before, after, catalog)))
    # A run of bytes that was planned may overlap one that was found, so then only those found are given.
    changed_paths = {change["path"] for change in found}
    values = [FieldValues(**change) for change in found]
    for planned in variant.changes:
        if planned["path"] not in changed_paths:
            unchanged = FieldValues(**planned)
            unchanged["after"] = planned["before"]
            if after is None:
                del unchanged["after"]
            values.append(unchanged)
    return _with_calendar_in_words(values, before, after, catalog)


def _with_calendar_in_words(
    values: list[FieldValues], before: Configuration, after: Configuration | None, catalog: LayoutCatalog
) -> list[FieldValues]:
    """Put the whole calendar, in the form of a target, in place of ST54's many fields."""
    others = [field for field in values if not field["path"].startswith("ST54.")]
    if len(values) - len(others) <= _MOST_CALENDAR_FIELDS:
        return values
    try:
        calendar = FieldValues(path="calendar", before=describe_calendar(before.layouts(catalog)))
        if after is not None:
            calendar["after"] = describe_calendar(after.layouts(catalog))
    except LayoutError:
        return values
    return [*others, calendar]


def _cell(fields: Iterable[FieldValues], side: str) -> str:
    """Write the values that some fields had on one side, like `ST6.TARIFF_ID="TOU27"`."""
    parts = []
    for field in fields:
        place = f"{field['path']} at offset {field['offset']}" if "offset" in field else field["path"]
        if side in field:
            parts.append(f"{place}={json.dumps(field.get(side), ensure_ascii=False)}")
    return "; ".join(parts)
