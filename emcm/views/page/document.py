"""The whole report, as one HTML document. It has no script, and loads nothing."""

from collections.abc import Sequence
from importlib import resources

from emcm import __version__
from emcm.controller.alarms import AlarmCodes
from emcm.controller.insight.campaigns import campaigns_in, summarise_campaign
from emcm.controller.insight.load_and_outages import load_curves, outages
from emcm.controller.insight.scope import QueryScope
from emcm.formats.values import LAST_TIME_US
from emcm.kernel.store import Store
from emcm.views.page.campaigns import campaign_section
from emcm.views.page.load_and_outages import alarm_section, load_section, outage_section
from emcm.views.page.markup import Markup, remark, remark_on_rest, tag
from emcm.views.text import format_local_time

_MOST_CAMPAIGNS = 5
_CONTENT_SECURITY_POLICY = "default-src 'none'; style-src 'unsafe-inline'"


async def render(store: Store, scope: QueryScope, codes: AlarmCodes, chosen: Sequence[int] = ()) -> str:
    """Return the report's HTML. It charts the `chosen` campaigns, or else the newest few in the scope."""
    campaign_ids = list(dict.fromkeys(chosen)) or await campaigns_in(store, scope)
    shown = len(campaign_ids) if chosen else _MOST_CAMPAIGNS
    summaries = [await summarise_campaign(store, scope, campaign_id) for campaign_id in campaign_ids[:shown]]
    conditions, _ = await scope.conditions(store)
    alarms = codes.active(conditions)
    area_outages = await outages(store, scope)
    endpoints = sum(map(scope.has, scope.inventory.roster))
    figures = [_figure("Endpoints", endpoints), _figure("Campaigns", len(campaign_ids))]
    if summaries:
        first = summaries[0]
        figures.append(_figure(f"Campaign {first.campaign.id}: succeeded", first.whole.succeeded))
        figures.append(_figure(f"Campaign {first.campaign.id}: failed", first.whole.failed, bad=True))
    figures += [_figure("Outages", len(area_outages)), _figure("Alarms set", len(alarms), bad=True)]
    body = tag(
        "main",
        tag("header", tag("h1", "Fleet report"), remark(_describe_scope(scope))),
        tag("div.figures", figures),
        (campaign_section(summary, scope.inventory.zone) for summary in summaries),
        remark_on_rest(campaign_ids, shown, "Name a campaign with --campaign."),
        load_section(await load_curves(store, scope), scope),
        outage_section(area_outages, scope),
        alarm_section(alarms, scope),
        remark(f"Written by emcm {__version__}."),
    )
    return "<!DOCTYPE html>\n" + tag("html", _head(), tag("body", body), lang="en") + "\n"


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
    if scope.addresses is not None:
        parts.append(f"only {scope.to}")
    if scope.since_us:
        parts.append(f"since {format_local_time(scope.since_us, zone)}")
    if scope.until_us < LAST_TIME_US:
        parts.append(f"until {format_local_time(scope.until_us, zone)}")
    return " · ".join(parts)


def _figure(label: str, count: int, *, bad: bool = False) -> Markup:
    """Show one of the counts at the top of the page. A `bad` one stands out unless it is 0."""
    return tag("div", tag("b.alarming" if bad and count else "b", count), label)
