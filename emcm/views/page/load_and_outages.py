"""The report's sections on load, outages and alarms."""

from collections import Counter
from collections.abc import Sequence
from itertools import pairwise

from emcm.controller.alarms import Alarm
from emcm.controller.insight.load_and_outages import AreaOutage, LoadCurve, without_power
from emcm.controller.insight.scope import QueryScope
from emcm.kernel.clock import MINUTE
from emcm.kernel.notation import list_endpoints
from emcm.views.page.charts import Chart, Series
from emcm.views.page.markup import Content, Markup, remark, rest, table, tag
from emcm.views.text import counted, moment, span

_MOST_ROWS = 12


def load_section(curves: Sequence[LoadCurve], scope: QueryScope) -> Markup:
    if not curves:
        return _section("Load", _nothing("No interval readings.", scope))
    series = [Series(c.group, f"s{at}", c.points, _pace_us(c)) for at, c in enumerate(curves, 1)]
    times_us = [time_us for curve in curves for time_us, _ in curve.points]
    chart = Chart("Mean demand of a meter, in kW", min(times_us), max(times_us), scope.site.zone)
    samples = "; ".join(f"{curve.group}: {curve.sampled:,} of {curve.size:,}" for curve in curves)
    return _section("Load", chart.draw(series[::-1]), remark(f"Meters in each curve. {samples}."))


def outage_section(outages: Sequence[AreaOutage], scope: QueryScope) -> Markup:
    if not outages:
        return _section("Outages", _nothing("No sustained outages.", scope))
    site, counts = scope.site, without_power(outages)
    last_us = site.now_us if counts[-1][1] else counts[-1][0]
    margin_us = max(MINUTE, (last_us - counts[0][0]) // 10)
    span_us = (
        max(scope.since_us, counts[0][0] - margin_us),
        min(scope.until_us, site.now_us, last_us + margin_us),
    )
    chart = Chart("Endpoints without power", *span_us, site.zone, height=170)
    largest = sorted(outages, key=lambda outage: -len(outage.spells))[:_MOST_ROWS]
    rows = (
        (
            moment(outage.start_us, site.zone),
            len(outage.spells),
            f"{outage.still_out:,} still out" if outage.still_out else span(outage.end_us - outage.start_us),
            _groups_of(outage, scope),
        )
        for outage in sorted(largest, key=lambda outage: outage.start_us)
    )
    return _section(
        "Outages",
        chart.draw([Series("as the controller knows it", "bad", counts)]),
        table(("Began", "#Endpoints", "Lasted", "Groups"), rows),
        rest(outages, _MOST_ROWS, "See fleetctl events --event power_fail."),
    )


def alarm_section(alarms: Sequence[Alarm], scope: QueryScope) -> Markup:
    if not alarms:
        return _section("Alarms", _nothing("No alarm is set.", scope))
    kinds: dict[str, list[Alarm]] = {}
    for alarm in alarms:
        kinds.setdefault(alarm.event.name, []).append(alarm)
    rows = (
        (
            tag(f"span.badge.{own[0].code.severity}", own[0].code.severity),
            (own[0].code.title or name, tag("small", name)),
            len(own),
            moment(own[-1].event.time_us, scope.site.zone),
            list_endpoints([alarm.event.endpoint for alarm in own], 3),
        )
        for name, own in kinds.items()
    )
    return _section("Alarms", table(("Severity", "Alarm", "#Endpoints", "Oldest", "Newest on"), rows))


def _section(title: str, *content: Content) -> Markup:
    return tag("section", tag("h2", title), content, id=title.lower())


def _nothing(text: str, scope: QueryScope) -> Markup:
    return remark(text if scope.site.facts.get("metering") else f"{text} Metering is off in this fleet.")


def _pace_us(curve: LoadCurve) -> int:
    times_us = [time_us for time_us, _ in curve.points]
    return min((later - earlier for earlier, later in pairwise(times_us)), default=0)


def _groups_of(outage: AreaOutage, scope: QueryScope) -> str:
    roster = scope.site.roster
    counts = Counter(roster[spell.endpoint][0] for spell in outage.spells if spell.endpoint in roster)
    more = f" and {counted(len(counts) - 3, 'other')}" if len(counts) > 3 else ""
    return ", ".join(name for name, _ in counts.most_common(3)) + more
