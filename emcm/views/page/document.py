"""The whole report. It has no script, and loads nothing."""

from collections.abc import Sequence
from importlib import resources

from emcm import __version__
from emcm.controller.alarms import AlarmCodes
from emcm.controller.insight.campaigns import campaigns_in, rollout
from emcm.controller.insight.load_and_outages import load_curves, outages
from emcm.controller.insight.scope import QueryScope
from emcm.formats.values import LAST_TIME_US
from emcm.kernel.store import Store
from emcm.views.page.campaigns import campaign_section
from emcm.views.page.load_and_outages import alarm_section, load_section, outage_section
from emcm.views.page.markup import Markup, remark, rest, tag
from emcm.views.text import moment

_MOST_CAMPAIGNS = 5
_POLICY = "default-src 'none'; style-src 'unsafe-inline'"


async def render(store: Store, scope: QueryScope, codes: AlarmCodes, chosen: Sequence[int] = ()) -> str:
    site = scope.site
    ids = list(dict.fromkeys(chosen)) or await campaigns_in(store, scope)
    shown = len(ids) if chosen else _MOST_CAMPAIGNS
    rollouts = [await rollout(store, scope, id_) for id_ in ids[:shown]]
    alarms, cuts = codes.active((await scope.conditions(store))[0]), await outages(store, scope)
    figures = [_figure("Endpoints", sum(map(scope.has, site.roster))), _figure("Campaigns", len(ids))]
    if rollouts:
        whole, id_ = rollouts[0].whole, rollouts[0].campaign.id
        figures.append(_figure(f"Campaign {id_}: succeeded", whole.succeeded))
        figures.append(_figure(f"Campaign {id_}: failed", whole.failed, bad=True))
    figures += [_figure("Outages", len(cuts)), _figure("Alarms set", len(alarms), bad=True)]
    body = tag(
        "main",
        tag("header", tag("h1", "Fleet report"), remark(_about(scope))),
        tag("div.figures", figures),
        (campaign_section(each, site.zone) for each in rollouts),
        rest(ids, shown, "Name a campaign with --campaign."),
        load_section(await load_curves(store, scope), scope),
        outage_section(cuts, scope),
        alarm_section(alarms, scope),
        remark(f"Written by emcm {__version__}."),
    )
    return "<!DOCTYPE html>\n" + tag("html", _head(), tag("body", body), lang="en") + "\n"


def _head() -> Markup:
    return tag(
        "head",
        tag("meta", charset="utf-8"),
        tag("meta", http_equiv="Content-Security-Policy", content=_POLICY),
        tag("meta", name="viewport", content="width=device-width, initial-scale=1"),
        tag("title", "Fleet report"),
        tag("style", Markup(resources.files("emcm.views.page").joinpath("style.css").read_text())),
    )


def _about(scope: QueryScope) -> str:
    zone = scope.site.zone
    parts = [f"As of {moment(scope.site.now_us, zone)}", f"times in {zone}"]
    parts += [f"only {scope.to}"] * (scope.addresses is not None)
    parts += [f"since {moment(scope.since_us, zone)}"] * bool(scope.since_us)
    parts += [f"until {moment(scope.until_us, zone)}"] * (scope.until_us < LAST_TIME_US)
    return " · ".join(parts)


def _figure(label: str, count: int, *, bad: bool = False) -> Markup:
    return tag("div", tag("b.alarming" if bad and count else "b", count), label)
