"""Reports on audits, plans and rollouts, as `--json` prints them.

They are made from the store alone, so the fleet may be stopped.
"""

from collections import Counter, defaultdict
from collections.abc import Iterable, Sequence
from typing import NotRequired, TypedDict, cast

from emcm.kernel.clock import SECOND
from emcm.kernel.notation import format_endpoint, format_time
from emcm.kernel.store import Store
from emcm.program.plan import plan_request
from emcm.protocols.c1219.ids import table_name
from emcm.rollout import stored
from emcm.rollout.auditing import group_name
from emcm.rollout.change import Verdict
from emcm.rollout.configuration import READING_TABLES
from emcm.rollout.stored import MeterRecord, MeterStep, RolloutRecord, Stage
from emcm.rollout.variants import FieldChange, FieldDifference, Variant

PLAN_VERDICTS = (Verdict.TO_CHANGE, Verdict.UP_TO_DATE, Verdict.LEFT_ALONE, Verdict.BLOCKED)
ROLLOUT_VERDICTS = (
    Verdict.DONE,
    Verdict.UP_TO_DATE,
    Verdict.LEFT_ALONE,
    Verdict.BLOCKED,
    Verdict.UNTOUCHED,
    Verdict.PARTIAL,
    Verdict.UNKNOWN,
)
# A meter with one of these does not hold the change that it was meant to get, as far as is known.
FAILED_VERDICTS = (Verdict.UNTOUCHED, Verdict.PARTIAL, Verdict.UNKNOWN)


class Attention(TypedDict):
    """The meters that need attention for one reason."""

    verdict: str
    reason: str
    count: int
    endpoints: list[str]


class VariantReport(TypedDict):
    """What audits, plans and rollouts all say of a variant."""

    variant: int
    count: int
    model: str
    firmware: str
    byte_order: str
    verdict: NotRequired[str]
    reason: NotRequired[str]
    refused: NotRequired[list[str]]  # the tables that it would not give
    summary: list[str]  # its differences or its changes, as lines for people


class AuditedVariant(VariantReport):
    endpoints: list[str]
    compared_with: NotRequired[int]  # a variant, in an audit with no reference
    group: NotRequired[str]  # with `--save-groups`
    differences: list[FieldDifference]
    problems: NotRequired[list[str]]  # what is senseless in its calendar


class PlannedVariant(VariantReport):
    changes: list[FieldChange]
    effects: list[str]
    cannot_undo: list[str]
    endpoints: NotRequired[list[str]]  # in a plan
    meters: NotRequired[dict[str, int]]  # in a rollout: how many have each verdict


class AuditReport(TypedDict):
    audit: int
    state: str
    note: NotRequired[str]
    endpoints: int
    unread: list[str]
    variants: list[AuditedVariant]
    attention: list[Attention]  # why those are unread


class PlanReport(TypedDict):
    audit: int
    file: str
    state: str
    note: NotRequired[str]
    endpoints: int
    meters: dict[str, int]
    variants: list[PlannedVariant]
    radio_seconds: int  # about how long `apply` would take
    attention: list[Attention]


class WaveReport(TypedDict):
    wave: int
    count: int
    sent: bool
    meters: dict[str, int]


class RolloutListing(TypedDict):
    """A line of `fleetctl rollout list`."""

    rollout: int
    file: str
    rollback_of: NotRequired[int]
    rolled_back_by: NotRequired[list[int]]  # wholly or in part
    state: str
    started: str
    endpoints: int
    meters: dict[str, int]


class RolloutReport(RolloutListing):
    note: NotRequired[str]  # why it has halted or failed
    start: NotRequired[str]  # of the writes, if they wait for one
    fleet_seconds: float
    pending: int  # the meters that have yet to be read, sent to, or read back
    variants: list[PlannedVariant]
    waves: list[WaveReport]
    attention: list[Attention]
    # What no rollback undoes. In a rollback, these are the steps of the rollout that it undoes.
    cannot_undo: list[str]


def audit_report(record: RolloutRecord) -> AuditReport:
    members = _members_by_variant(record)
    variants = []
    for number, variant in record.variants.items():
        audited = cast(AuditedVariant, _describe(variant, members[number]))
        audited["endpoints"] = _ids(members[number])
        audited["differences"] = variant.differences
        if problems := variant.configuration.calendar_problems():
            audited["problems"] = problems
        if variant.compared_with is not None:
            audited["compared_with"] = variant.compared_with
        if record.request.group_prefix is not None:
            audited["group"] = group_name(record.request.group_prefix, number)
        variants.append(audited)
    report = AuditReport(
        audit=record.rollout.number,
        state=record.rollout.state,
        endpoints=len(record.meters),
        unread=_ids(members[0]),
        variants=variants,
        attention=_unread_by_reason(members[0]),
    )
    if note := record.rollout.note or _tables_of_no_meter(record):
        report["note"] = note
    return report


def _tables_of_no_meter(record: RolloutRecord) -> str:
    """Say which tables were asked for in vain, if any. That nothing differs in them would mislead."""
    given = {table for variant in record.variants.values() for table in variant.configuration.tables}
    missing = sorted(set(record.request.tables) - given - READING_TABLES)
    if not missing or not record.variants:
        return ""
    return f"no meter gave {', '.join(map(table_name, missing))}, so that was not compared"


def plan_report(record: RolloutRecord) -> PlanReport:
    members = _members_by_variant(record)
    counts = _count(record.meters.values(), PLAN_VERDICTS) | {"unread": len(members[0])}
    variants = []
    for number, variant in record.variants.items():
        variants.append(_describe_plan(variant, members[number]))
        variants[-1]["endpoints"] = _ids(members[number])
    report = PlanReport(
        audit=record.rollout.number,
        file=record.rollout.name,
        state=record.rollout.state,
        endpoints=len(record.meters),
        meters=counts,
        variants=variants,
        radio_seconds=_estimate_apply_us(record) // SECOND,
        attention=_unread_by_reason(members[0]),
    )
    if record.rollout.note:
        report["note"] = record.rollout.note
    return report


async def rollout_report(store: Store, id_: int) -> RolloutReport:
    """Sum up a rollout or a rollback as it stands."""
    return await report_on_record(store, await stored.load_record(store, id_, with_snapshots=False))


async def report_on_record(store: Store, record: RolloutRecord) -> RolloutReport:
    """Sum up a rollout that is loaded already. The record may have just some of its meters."""
    rollout = record.rollout
    meters = record.meters.values()
    members = _members_by_variant(record)
    variants = []
    for number, variant in record.variants.items():
        variants.append(_describe_plan(variant, members[number]))
        variants[-1]["meters"] = dict(Counter(meter.verdict for meter in members[number]))
    ended_us = rollout.ended_us or store.stored_time_us or rollout.started_us
    counts = Counter(meter.verdict for meter in meters)
    report = cast(RolloutReport, _list_entry(rollout, counts, await stored.read_rollouts(store)))
    programs = (variant.program for variant in record.variants.values() if variant.program)
    if start_us := plan_request(next(programs, b"")).start_us:
        report["start"] = format_time(start_us)
    report["fleet_seconds"] = round((ended_us - rollout.started_us) / SECOND, 3)
    report["pending"] = sum(meter.step != MeterStep.ENDED for meter in meters)
    report["variants"] = variants
    report["waves"] = _count_by_wave(record)
    report["attention"] = _group_by_reason(meter for meter in meters if needs_attention(meter, record))
    report["cannot_undo"] = await _what_cannot_be_undone(store, record)
    if rollout.note:
        report["note"] = rollout.note
    return report


async def list_rollouts(store: Store) -> list[RolloutListing]:
    """Return each rollout and rollback with its counts, the oldest first."""
    rollouts = [rollout for rollout in await stored.read_rollouts(store) if rollout.kind.writes]
    counts = await stored.count_verdicts(store) if rollouts else {}
    return [_list_entry(rollout, Counter(counts[rollout.id]), rollouts) for rollout in rollouts]


def is_clean(report: AuditReport) -> bool:
    """Whether an audit has read every meter, and found each as expected."""
    differs = any(
        each["differences"] or each.get("verdict") == Verdict.BLOCKED for each in report["variants"]
    )
    return report["state"] == Stage.DONE and not (differs or report["unread"] or "note" in report)


def has_succeeded(report: RolloutReport) -> bool:
    """Whether a rollout has left every meter as it was meant to. A rollback means to restore all of them."""
    meters = report["meters"]
    undoes_nothing = meters[Verdict.LEFT_ALONE] == report["endpoints"]
    is_incomplete_rollback = "rollback_of" in report and (meters[Verdict.BLOCKED] > 0 or undoes_nothing)
    has_failures = any(meters[verdict] for verdict in FAILED_VERDICTS)
    # With `--skip-blocked`, the user has accepted the meters that are blocked.
    has_doubts = any(group["verdict"] != Verdict.BLOCKED for group in report["attention"])
    return report["state"] == Stage.DONE and not (has_failures or has_doubts or is_incomplete_rollback)


def needs_attention(meter: MeterRecord, record: RolloutRecord) -> bool:
    """Whether someone should look at a meter. One that is merely waiting for its turn needs nothing."""
    is_under_way = meter.step != MeterStep.ENDED and record.rollout.is_running
    if is_under_way or meter.step == MeterStep.HELD:
        return False
    is_done_with_doubt = meter.verdict == Verdict.DONE and bool(meter.reason)
    is_left_half_programmed = meter.verdict == Verdict.LEFT_ALONE and bool(meter.failure)
    return (
        meter.verdict in (*FAILED_VERDICTS, Verdict.BLOCKED) or is_done_with_doubt or is_left_half_programmed
    )


def _list_entry(
    rollout: stored.Rollout, counts: Counter[str], every: Sequence[stored.Rollout]
) -> RolloutListing:
    entry = RolloutListing(
        rollout=rollout.number,
        file=rollout.name,
        state=rollout.state,
        started=format_time(rollout.started_us // SECOND * SECOND),
        endpoints=counts.total(),
        meters={str(verdict): counts[verdict] for verdict in ROLLOUT_VERDICTS},
    )
    if rollout.undoes is not None:
        entry["rollback_of"] = rollout.undoes
    if rollbacks := [each.number for each in every if each.undoes == rollout.number]:
        entry["rolled_back_by"] = rollbacks
    return entry


def _members_by_variant(record: RolloutRecord) -> defaultdict[int, list[MeterRecord]]:
    """Return the meters of each variant. Those that have not been read are under 0."""
    members: defaultdict[int, list[MeterRecord]] = defaultdict(list)
    for meter in record.meters.values():
        members[meter.variant].append(meter)
    return members


def _describe(variant: Variant, members: Sequence[MeterRecord]) -> VariantReport:
    configuration = variant.configuration
    report = VariantReport(
        variant=variant.number,
        count=len(members),
        model=configuration.model,
        firmware=configuration.firmware,
        byte_order=configuration.formats.order,
        summary=variant.summary,
    )
    if variant.verdict is not None:
        report["verdict"] = str(variant.verdict)
    if variant.reason:
        report["reason"] = variant.reason
    if configuration.refused:
        report["refused"] = [table_name(table) for table in sorted(configuration.refused)]
    return report


def _describe_plan(variant: Variant, members: Sequence[MeterRecord]) -> PlannedVariant:
    planned = cast(PlannedVariant, _describe(variant, members))
    planned["changes"] = variant.changes
    planned["effects"] = variant.effects
    planned["cannot_undo"] = [*variant.unchecked_steps, *variant.losses]
    return planned


def _count_by_wave(record: RolloutRecord) -> list[WaveReport]:
    verdicts: defaultdict[int, Counter[str]] = defaultdict(Counter)
    for meter in record.meters.values():
        if meter.wave:
            verdicts[meter.wave][meter.verdict] += 1
    return [
        WaveReport(wave=wave, count=counts.total(), sent=wave <= record.rollout.wave, meters=dict(counts))
        for wave, counts in sorted(verdicts.items())
    ]


def _unread_by_reason(meters: Iterable[MeterRecord]) -> list[Attention]:
    return [{**group, "verdict": "unread"} for group in _group_by_reason(meters)]


def _group_by_reason(meters: Iterable[MeterRecord]) -> list[Attention]:
    """Gather meters by their verdict and its reason, with the most harmful verdict first."""
    groups: defaultdict[tuple[str, str], list[MeterRecord]] = defaultdict(list)
    for meter in meters:
        groups[meter.verdict, meter.reason].append(meter)
    order = (
        Verdict.PARTIAL,
        Verdict.LEFT_ALONE,
        Verdict.UNKNOWN,
        Verdict.BLOCKED,
        Verdict.UNTOUCHED,
        Verdict.DONE,
    )
    found = [
        Attention(verdict=verdict, reason=reason, count=len(group), endpoints=_ids(group))
        for (verdict, reason), group in groups.items()
    ]
    return sorted(found, key=lambda group: (order.index(Verdict(group["verdict"])), -group["count"]))


async def _what_cannot_be_undone(store: Store, record: RolloutRecord) -> list[str]:
    """Name the steps that have gone to some meter and that no rollback undoes, and the data that is lost."""
    undoes = record.rollout.undoes
    if undoes is not None:
        earlier = [
            each for each in await stored.read_rollouts(store) if each.kind.writes and each.number == undoes
        ]
        if earlier:
            record = await stored.load_record(store, earlier[0].id, with_snapshots=False)
    sent = {meter.variant for meter in record.meters.values() if meter.campaign}
    variants = [record.variants[number] for number in sorted(sent)]
    return list(
        dict.fromkeys(each for variant in variants for each in (*variant.unchecked_steps, *variant.losses))
    )


def _estimate_apply_us(record: RolloutRecord) -> int:
    """Estimate how long `apply` takes in one wave, from how long this plan's own audit took.

    It audits again. Writing and reading back then cost each meter about as much on the air as its audit did.
    """
    to_change = sum(meter.verdict == Verdict.TO_CHANGE for meter in record.meters.values())
    reading_us = record.rollout.reading_us
    if not to_change:
        return reading_us
    return 2 * reading_us + max(variant.run_us for variant in record.variants.values())


def _count(meters: Iterable[MeterRecord], verdicts: Sequence[Verdict]) -> dict[str, int]:
    counts = Counter(meter.verdict for meter in meters)
    return {str(verdict): counts[verdict] for verdict in verdicts}


def _ids(meters: Iterable[MeterRecord]) -> list[str]:
    return [format_endpoint(meter.address) for meter in meters]
