"""A rollout's section of the report."""

from collections import Counter
from collections.abc import Iterable, Sequence
from datetime import tzinfo

from emcm.kernel.clock import SECOND
from emcm.kernel.notation import format_endpoint
from emcm.rollout.reports import RolloutReport
from emcm.views.meter_lines import MeterLine
from emcm.views.page.charts import bar
from emcm.views.page.markup import Content, Markup, remark, remark_on_rest, table, tag
from emcm.views.rollout_summary import RolloutSummary, VerdictCounts
from emcm.views.rollout_text import counts_in_words, name_rollout, state_in_words, verdict_in_words
from emcm.views.text import counted, format_local_time, format_rough_duration

_MOST_CHANGES = 40
_MOST_VARIANTS = 20
_MOST_REASONS = 12
_MOST_METERS_AT_A_GLANCE = 10


def rollout_section(summary: RolloutSummary, zone: tzinfo, most_meters: int) -> Markup:
    """Show a rollout's change, its verdicts by variant and wave, and the meters that need attention."""
    report = summary.report
    facts = [
        f"{counted(report['endpoints'], 'endpoint')}: {counts_in_words(report['meters']) or 'none'}",
        f"started {format_local_time(summary.rollout.started_us, zone)}",
        f"{format_rough_duration(round(report['fleet_seconds'] * SECOND))} of fleet time",
    ]
    is_done_with_trouble = report["state"] == "done" and summary.attention
    state_style = "major" if is_done_with_trouble else report["state"]
    return tag(
        "section.rollout",
        tag("h2", name_rollout(report), tag(f"span.badge.{state_style}", state_in_words(report))),
        remark(" · ".join(facts)),
        (tag("p.notice", notice) for notice in summary.notices()),
        _change_tables(summary),
        _verdict_tables(summary),
        _attention_tables(summary, zone, most_meters),
        id=f"rollout-{report['rollout']}",
    )


def _change_tables(summary: RolloutSummary) -> Content:
    """List what the plan changes on how many meters, what else follows, and what can't be undone."""
    tables: list[Content] = []
    for heading, lines in summary.change_lists():
        if len(lines) > _MOST_CHANGES:
            lines.sort(key=lambda line: -line[1])
        tables.append(table(("#Meters", heading), ((count, text) for text, count in lines[:_MOST_CHANGES])))
        tables.append(remark_on_rest(lines, _MOST_CHANGES, _see_status(summary.report)))
    if steps := summary.report["cannot_undo"]:
        tables.append(tag("p.notice", f"{summary.cannot_undo_heading}: {'; '.join(steps)}."))
    if not tables:
        return None
    return tag("h3", "What was planned"), tag("div.changes", tables)


def _verdict_tables(summary: RolloutSummary) -> Content:
    """Count the verdicts by variant and by wave."""
    by_variant = summary.by_variant(_MOST_VARIANTS)
    by_wave = summary.by_wave()
    return (
        tag("h3", "Verdicts"),
        _verdict_table("By variant", by_variant),
        remark_on_rest(summary.report["variants"], _MOST_VARIANTS, _see_status(summary.report)),
        _verdict_table("By wave", by_wave) if by_wave else None,
    )


def _verdict_table(title: str, parts: Iterable[VerdictCounts]) -> Markup:
    rows = []
    for name, counts in parts:
        legend = (
            tag("span", tag(f"i.{verdict}"), counts_in_words({verdict: n})) for verdict, n in counts.items()
        )
        size = sum(counts.values())
        rows.append((name, bar(size, **counts), size, tag("span.counts", legend)))
    return tag("div.verdicts", table((title, "", "#Meters", "Verdicts"), rows))


def _attention_tables(summary: RolloutSummary, zone: tzinfo, most_meters: int) -> Content:
    """List the meters that need attention. If they are many, first count them by their reason."""
    meters = summary.attention
    if not meters:
        return tag("h3", "No meter needs attention" + (" so far" if summary.pending else ""))
    verb = "needs" if len(meters) == 1 else "need"
    columns = ("Endpoint", "Serial number", "Group", "Verdict", "Read at", "Reason")
    rows = (_meter_row(meter, zone) for meter in meters[:most_meters])
    return (
        tag("h3", f"{counted(len(meters), 'meter')} {verb} attention"),
        _reason_table(summary.report) if len(meters) > _MOST_METERS_AT_A_GLANCE else None,
        _notice_of_left_out(meters, most_meters, summary.report),
        tag("div.meters", table(columns, rows)),
    )


def _reason_table(report: RolloutReport) -> Content:
    reasons = report["attention"]
    rows = ((each["count"], _badge(each["verdict"]), each["reason"]) for each in reasons[:_MOST_REASONS])
    return (
        tag("div.reasons", table(("#Meters", "Verdict", "Reason"), rows)),
        remark_on_rest(reasons, _MOST_REASONS, _see_status(report)),
    )


def _meter_row(meter: MeterLine, zone: tzinfo) -> Sequence[Content]:
    serial: Content = meter.serial or "not known"
    if meter.serial and not meter.is_serial_read:
        serial = meter.serial, tag("small", "from the inventory")
    return (
        format_endpoint(meter.address),
        serial,
        meter.group,
        _badge(meter.verdict),
        meter.format_time(zone) or "not read",
        meter.reason,
    )


def _notice_of_left_out(meters: Sequence[MeterLine], shown: int, report: RolloutReport) -> Content:
    if len(meters) <= shown:
        return None
    counts = counts_in_words(Counter(meter.verdict for meter in meters[shown:]))
    command = tag("code", f"fleetctl rollout results {report['rollout']}")
    return tag(
        "p.notice", f"The first {shown:,} are listed. Left out: {counts}. ", command, " lists every meter."
    )


def _see_status(report: RolloutReport) -> str:
    return f"See fleetctl rollout status {report['rollout']} --all."


def _badge(verdict: str) -> Markup:
    return tag(f"span.badge.{verdict}", verdict_in_words(verdict))
