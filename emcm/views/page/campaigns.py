"""A campaign's section of the report."""

from collections.abc import Sequence
from datetime import tzinfo

from emcm.controller.insight.campaigns import Airtime, CampaignSummary, FailureCause, OutcomeCounts
from emcm.kernel.notation import list_endpoints
from emcm.views.page.charts import Chart, Series, bar
from emcm.views.page.markup import Content, Markup, remark, rest, table, tag
from emcm.views.text import counted, moment, span

_MOST_CAUSES = 12
_MOST_SHARES = 8
_EXAMPLES = 2


def campaign_section(rollout: CampaignSummary, zone: tzinfo) -> Markup:
    campaign, whole = rollout.campaign, rollout.whole
    facts = [counted(whole.size, "endpoint"), f"started {moment(campaign.started_us, zone)}"]
    facts.append(f"{span(rollout.end_us - campaign.started_us)} of fleet time")
    if campaign.halt_on is not None:
        facts.append(f"halts above {campaign.halt_on * 100:g} % failed")
    title = f"Campaign {campaign.id}: {campaign.name}", tag(f"span.badge.{campaign.state}", campaign.state)
    shares = [_shares("By wave", rollout.waves)] * (len(rollout.waves) > 1)
    return tag(
        "section",
        tag("h2", title),
        remark(" · ".join(facts)),
        tag(
            "div.columns",
            tag("div", _progress(rollout)),
            tag("div", shares, _shares("By group", rollout.groups), _airtime(rollout.airtime)),
        ),
        _causes(rollout.causes, campaign.id),
        id=f"campaign-{campaign.id}",
    )


def _progress(rollout: CampaignSummary) -> Markup:
    whole, start_us = rollout.whole, rollout.campaign.started_us
    ended_us = sorted(rollout.successes_us + rollout.failures_us)
    # Failures lie on top of the successes, so their outline is that of all that have ended.
    series = [
        Series(f"{whole.failed:,} failed", "bad", _rising(ended_us)),
        Series(f"{whole.succeeded:,} succeeded", "good", _rising(rollout.successes_us)),
    ]
    end_us = rollout.end_us + (rollout.end_us - start_us) // 25
    return Chart("Outcomes over time", start_us, end_us, width=600, height=300).draw(series)


def _rising(times_us: Sequence[int]) -> list[tuple[int, float]]:
    return [(0, 0), *((time_us, count) for count, time_us in enumerate(times_us, 1))]


def _shares(title: str, shares: Sequence[OutcomeCounts]) -> Content:
    rows = (
        (s.name, bar(s.size, good=s.succeeded, bad=s.failed), s.succeeded, s.failed, s.pending)
        for s in shares[:_MOST_SHARES]
    )
    more = rest(shares, _MOST_SHARES, "")
    return table((title, "", "#Succeeded", "#Failed", "#Pending"), rows), more


def _airtime(directions: Sequence[Airtime]) -> Markup:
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


def _causes(causes: Sequence[FailureCause], id_: int) -> Content:
    if not causes:
        return None
    rows = (
        (
            len(cause.addresses),
            (tag("code", cause.outcome), tag("small", list_endpoints(cause.addresses, _EXAMPLES))),
            f"{cause.failure.index}: {cause.failure.operation}" if cause.failure.operation else "",
            cause.failure.expected,
            cause.failure.found,
        )
        for cause in causes[:_MOST_CAUSES]
    )
    return (
        tag("h3", "Failures by cause"),
        table(("#Endpoints", "Outcome", "Operation", "Expected", "Found"), rows),
        rest(causes, _MOST_CAUSES, f"See fleetctl campaign results {id_}."),
    )
