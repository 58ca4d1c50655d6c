"""A campaign's section of the report."""

from collections.abc import Sequence
from datetime import tzinfo

from emcm.controller.insight.campaigns import Airtime, CampaignSummary, OutcomeCounts
from emcm.controller.reports import FailureCause, halt_reason
from emcm.controller.stored import HALTED
from emcm.kernel.notation import list_endpoints
from emcm.program.failure import Failure
from emcm.views.page.charts import Chart, Series, bar
from emcm.views.page.markup import Content, Markup, remark, remark_on_rest, table, tag
from emcm.views.text import counted, describe_halt, format_local_time, format_rough_duration

_MOST_CAUSES = 12
_MOST_OUTCOME_ROWS = 8
_EXAMPLES = 2


def campaign_section(summary: CampaignSummary, zone: tzinfo) -> Markup:
    """Show a campaign's outcomes over time, by wave and by group, its airtime, and why endpoints failed."""
    campaign = summary.campaign
    facts = [
        counted(summary.whole.size, "endpoint"),
        f"started {format_local_time(campaign.started_us, zone)}",
        f"{format_rough_duration(summary.end_us - campaign.started_us)} of fleet time",
    ]
    if campaign.halt_on is not None:
        facts.append(f"halts above {campaign.halt_on * 100:g} % failed")
    badge = tag(f"span.badge.{campaign.state}", campaign.state)
    why_halted = tag("p.notice", describe_halt(halt_reason(campaign))) if campaign.state == HALTED else None
    by_wave = _outcome_table("By wave", summary.waves) if len(summary.waves) > 1 else None
    by_group = _outcome_table("By group", summary.groups)
    return tag(
        "section",
        tag("h2", f"Campaign {campaign.id}: {campaign.name}", badge),
        remark(" · ".join(facts)),
        why_halted,
        tag(
            "div.columns",
            tag("div", _progress_chart(summary)),
            tag("div", by_wave, by_group, _airtime_table(summary.airtime)),
        ),
        _failure_table(summary.causes, campaign.id),
        id=f"campaign-{campaign.id}",
    )


def _progress_chart(summary: CampaignSummary) -> Markup:
    whole = summary.whole
    start_us = summary.campaign.started_us
    ended_us = sorted(summary.successes_us + summary.failures_us)
    # Failures lie on top of the successes, so their outline is that of all that have ended.
    series = [
        Series(f"{whole.failed:,} failed", "bad", _running_count(ended_us)),
        Series(f"{whole.succeeded:,} succeeded", "good", _running_count(summary.successes_us)),
    ]
    end_us = summary.end_us + (summary.end_us - start_us) // 25
    return Chart("Outcomes over time", start_us, end_us, width=600, height=300).draw(series)


def _running_count(times_us: Sequence[int]) -> list[tuple[int, float]]:
    return [(0, 0), *((time_us, count) for count, time_us in enumerate(times_us, 1))]


def _outcome_table(title: str, counts: Sequence[OutcomeCounts]) -> Content:
    rows = (
        (
            each.name,
            bar(each.size, good=each.succeeded, bad=each.failed),
            each.succeeded,
            each.failed,
            each.pending,
        )
        for each in counts[:_MOST_OUTCOME_ROWS]
    )
    more = remark_on_rest(counts, _MOST_OUTCOME_ROWS, "")
    return table((title, "", "#Succeeded", "#Failed", "#Pending"), rows), more


def _airtime_table(directions: Sequence[Airtime]) -> Markup:
    """Compare the fragments that were sent in each direction with the fewest that could have been."""
    rows = (
        (
            each.direction,
            bar(max(each.sent, each.ideal), s1=min(each.ideal, each.sent), s2=max(0, each.sent - each.ideal)),
            each.sent,
            each.ideal,
            f"{each.sent / each.ideal:.2f}\N{MULTIPLICATION SIGN}" if each.ideal else "",
        )
        for each in directions
    )
    return table(("Airtime", "", "#Fragments", "#Ideal", "#Ratio"), rows)


def _operation_cell(failure: Failure) -> Content:
    """Name the operation that failed, and below it the field or the offset at which it did."""
    if not failure.operation:
        return ""
    operation = f"{failure.index}: {failure.operation}"
    if failure.field:
        return operation, tag("small", failure.field)
    if failure.first_difference is not None:
        return operation, tag("small", f"first difference at offset {failure.first_difference}")
    return operation


def _failure_table(causes: Sequence[FailureCause], campaign_id: int) -> Content:
    """List the commonest causes of failure, each with a few of its endpoints."""
    if not causes:
        return None
    rows = (
        (
            len(cause.addresses),
            (tag("code", cause.outcome), tag("small", list_endpoints(cause.addresses, _EXAMPLES))),
            _operation_cell(cause.failure),
            cause.failure.expected,
            cause.failure.found,
        )
        for cause in causes[:_MOST_CAUSES]
    )
    return (
        tag("h3", "Failures by cause"),
        table(("#Endpoints", "Outcome", "Operation", "Expected", "Found"), rows),
        remark_on_rest(causes, _MOST_CAUSES, f"See fleetctl campaign results {campaign_id}."),
    )
