"""The whole report, as one HTML document. It has no script, and loads nothing."""

from collections.abc import Sequence
from importlib import resources
from typing import NamedTuple

from emcm import __version__
from emcm.controller.alarms import AlarmCodes
from emcm.controller.insight.campaigns import CampaignSummary, campaigns_in, summarise_campaign
from emcm.controller.insight.load_and_outages import load_curves, outages
from emcm.controller.insight.scope import QueryScope
from emcm.formats.values import LAST_TIME_US
from emcm.kernel.store import Store
from emcm.rollout.stored import find_rollout
from emcm.views.page.campaigns import campaign_section
from emcm.views.page.headline import latest_writer
from emcm.views.page.load_and_outages import alarm_section, load_section, outage_section
from emcm.views.page.markup import Content, Markup, remark, remark_on_rest, tag
from emcm.views.page.rollouts import rollout_section
from emcm.views.rollout_summary import RolloutSummary, folded_campaigns, rollouts_during, summarise_rollout
from emcm.views.rollout_text import name_rollout, state_in_words, verdict_in_words
from emcm.views.text import counted, format_local_time

_MOST_CAMPAIGNS = 5
_MOST_ROLLOUTS = 5
# How many meters that need attention are listed: of the headline or a named rollout, and of any other.
_MOST_METERS = 500
_MOST_METERS_OF_OTHERS = 100
# Each has the class in style.css for its figure.
_ALARMING_VERDICTS = {"partial": "bad", "unknown": "unknown", "blocked": "blocked", "untouched": "untouched"}
_CONTENT_SECURITY_POLICY = "default-src 'none'; style-src 'unsafe-inline'"

_Summary = RolloutSummary | CampaignSummary


class _ShownWork(NamedTuple):
    """The rollouts and campaigns in a report."""

    headline: _Summary | None  # the one whose figures are at the top
    lead: Content  # the words above those figures
    sections: Content


async def render(
    store: Store,
    scope: QueryScope,
    codes: AlarmCodes,
    named_campaigns: Sequence[int] = (),
    named_rollouts: Sequence[int] = (),
) -> str:
    """Return the report's HTML. It shows the work that is named, or else the newest in the scope."""
    if named_campaigns or named_rollouts:
        work = await _named_work(store, scope, named_campaigns, named_rollouts)
    else:
        work = await _newest_work(store, scope)
    conditions, _ = await scope.conditions(store)
    alarms = codes.active(conditions)
    area_outages = await outages(store, scope)
    figures = (
        _figures_of(work.headline),
        _figure("Outages", len(area_outages)),
        _figure("Alarms set", len(alarms), "bad"),
    )
    body = tag(
        "main",
        tag("header", tag("h1", "Fleet report"), remark(_describe_scope(scope))),
        tag("div", tag("p.lead", work.lead), tag("div.figures", figures), id="headline"),
        work.sections,
        load_section(await load_curves(store, scope), scope),
        outage_section(area_outages, scope),
        alarm_section(alarms, scope),
        remark(f"Written by emcm {__version__}."),
    )
    return "<!DOCTYPE html>\n" + tag("html", _head(), tag("body", body), lang="en") + "\n"


async def _named_work(
    store: Store, scope: QueryScope, campaign_ids: Sequence[int], rollout_numbers: Sequence[int]
) -> _ShownWork:
    """Show just what the user has named, and lead with the first. Raises InputError for an unknown number."""
    summaries: list[_Summary] = []
    for number in dict.fromkeys(rollout_numbers):
        summaries.append(await summarise_rollout(store, scope, await find_rollout(store, number)))
    for id_ in dict.fromkeys(campaign_ids):
        summaries.append(await summarise_campaign(store, scope, id_))
    sections = [_section(summary, scope, _MOST_METERS) for summary in summaries]
    return _ShownWork(summaries[0], _name(summaries[0]), sections)


async def _newest_work(store: Store, scope: QueryScope) -> _ShownWork:
    """Show the latest work that wrote to meters, and then the newest few rollouts and campaigns."""
    summarised = [await summarise_rollout(store, scope, each) for each in await rollouts_during(store, scope)]
    rollouts = [summary for summary in summarised if summary.report["endpoints"]]
    campaign_ids = await campaigns_in(store, scope, leave_out=await folded_campaigns(store))
    writer = await latest_writer(store, scope, rollouts, campaign_ids)
    headline = await summarise_campaign(store, scope, writer) if isinstance(writer, int) else writer

    other_rollouts = [summary for summary in rollouts if summary is not writer]
    other_ids = [id_ for id_ in campaign_ids if id_ != writer]
    campaigns = [await summarise_campaign(store, scope, id_) for id_ in other_ids[:_MOST_CAMPAIGNS]]
    sections = [
        None if headline is None else _section(headline, scope, _MOST_METERS),
        *(_section(summary, scope) for summary in other_rollouts[:_MOST_ROLLOUTS]),
        remark_on_rest(other_rollouts, _MOST_ROLLOUTS, "Name a rollout with --rollout."),
        *(_section(summary, scope) for summary in campaigns),
        remark_on_rest(other_ids, _MOST_CAMPAIGNS, "Name a campaign with --campaign."),
    ]
    if headline is None:
        return _ShownWork(None, "No rollout or campaign in this report has written to a meter.", sections)
    return _ShownWork(
        headline, (tag("small", "The latest work that wrote to meters"), _name(headline)), sections
    )


def _section(summary: _Summary, scope: QueryScope, most_meters: int = _MOST_METERS_OF_OTHERS) -> Markup:
    if isinstance(summary, RolloutSummary):
        return rollout_section(summary, scope.inventory.zone, most_meters)
    return campaign_section(summary, scope.inventory.zone)


def _name(summary: _Summary) -> str:
    if isinstance(summary, RolloutSummary):
        return f"{name_rollout(summary.report)}: {state_in_words(summary.report)}"
    campaign = summary.campaign
    return f"Campaign {campaign.id} ({campaign.name}): {campaign.state}"


def _figures_of(headline: _Summary | None) -> list[Markup]:
    """Give the headline's counts. A rollout's `done`, `partial` and `unknown` show even if they are 0."""
    if headline is None:
        return []
    if isinstance(headline, CampaignSummary):
        title = f"Campaign {headline.campaign.id}"
        whole = headline.whole
        figures = [
            _figure(f"{title}: succeeded", whole.succeeded),
            _figure(f"{title}: failed", whole.failed, "bad"),
        ]
        if whole.pending:
            figures.append(_figure(f"{title}: pending", whole.pending))
        return figures
    return [
        _figure(verdict_in_words(verdict).capitalize(), count, _ALARMING_VERDICTS.get(verdict, ""))
        for verdict, count in headline.report["meters"].items()
        if count or verdict in ("done", "partial", "unknown")
    ]


def _head() -> Markup:
    return tag(
        "head",
        tag("meta", charset="utf-8"),
        tag("meta", http_equiv="Content-Security-Policy", content=_CONTENT_SECURITY_POLICY),
        tag("meta", name="viewport", content="width=device-width, initial-scale=1"),
        tag("title", "Fleet report"),
        tag("style", Markup(resources.files("emcm.views.page").joinpath("style.css").read_text())),
    )


def _describe_scope(scope: QueryScope) -> str:
    zone = scope.inventory.zone
    parts = [f"As of {format_local_time(scope.inventory.now_us, zone)}", f"times in {zone}"]
    parts.append(counted(sum(map(scope.has, scope.inventory.roster)), "endpoint"))
    if scope.addresses is not None:
        parts.append(f"only {scope.to}")
    if scope.since_us:
        parts.append(f"since {format_local_time(scope.since_us, zone)}")
    if scope.until_us < LAST_TIME_US:
        parts.append(f"until {format_local_time(scope.until_us, zone)}")
    return " · ".join(parts)


def _figure(label: str, count: int, style: str = "") -> Markup:
    """Show one of the counts at the top of the page. With a `style`, it stands out unless it is 0."""
    return tag("div", tag(f"b.{style}" if style and count else "b", count), label)
