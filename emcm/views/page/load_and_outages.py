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
from emcm.views.page.markup import Content, Markup, remark, remark_on_rest, table, tag
from emcm.views.text import counted, format_local_time, format_rough_duration

_MOST_ROWS = 12


def load_section(curves: Sequence[LoadCurve], scope: QueryScope) -> Markup:
    """Chart the mean demand of a meter, with a curve for each group."""
    if not curves:
        return _section("Load", _empty_remark("No interval readings.", scope))
    series = [
        Series(curve.group, f"s{number}", curve.points, _shortest_step_us(curve))
        for number, curve in enumerate(curves, 1)
    ]
    times_us = [time_us for curve in curves for time_us, _ in curve.points]
    chart = Chart("Mean demand of a meter, in kW", min(times_us), max(times_us), scope.inventory.zone)
    samples = "; ".join(f"{curve.group}: {curve.sampled:,} of {curve.size:,}" for curve in curves)
    return _section("Load", chart.draw(series[::-1]), remark(f"Meters in each curve. {samples}."))


def outage_section(outages: Sequence[AreaOutage], scope: QueryScope) -> Markup:
    """Chart how many endpoints were without power, and list the largest outages in order of time."""
    if not outages:
        return _section("Outages", _empty_remark("No sustained outages.", scope))
    largest = sorted(outages, key=lambda outage: -len(outage.intervals))[:_MOST_ROWS]
    rows = (
        (
            format_local_time(outage.start_us, scope.inventory.zone),
            len(outage.intervals),
            _describe_length(outage),
            _describe_groups(outage, scope),
        )
        for outage in sorted(largest, key=lambda outage: outage.start_us)
    )
    return _section(
        "Outages",
        _outage_chart(outages, scope),
        table(("Began", "#Endpoints", "Lasted", "Groups"), rows),
        remark_on_rest(outages, _MOST_ROWS, "See fleetctl events --event power_fail."),
    )


def _outage_chart(outages: Sequence[AreaOutage], scope: QueryScope) -> Markup:
    counts = without_power(outages)
    first_us, _ = counts[0]
    last_us, still_out = counts[-1]
    if still_out:
        last_us = scope.inventory.now_us
    margin_us = max(MINUTE, (last_us - first_us) // 10)
    start_us = max(scope.since_us, first_us - margin_us)
    end_us = min(scope.until_us, scope.inventory.now_us, last_us + margin_us)
    chart = Chart("Endpoints without power", start_us, end_us, scope.inventory.zone, height=170)
    return chart.draw([Series("as the controller knows it", "bad", counts)])


def _describe_length(outage: AreaOutage) -> str:
    if outage.still_out:
        return f"{outage.still_out:,} still out"
    return format_rough_duration(outage.end_us - outage.start_us)


def alarm_section(alarms: Sequence[Alarm], scope: QueryScope) -> Markup:
    """List the alarms that are set, a row for each kind. Those of one kind must come newest first."""
    if not alarms:
        return _section("Alarms", _empty_remark("No alarm is set.", scope))
    by_name: dict[str, list[Alarm]] = {}
    for alarm in alarms:
        by_name.setdefault(alarm.event.name, []).append(alarm)
    rows = (_alarm_row(name, of_one_kind, scope) for name, of_one_kind in by_name.items())
    return _section("Alarms", table(("Severity", "Alarm", "#Endpoints", "Oldest", "Newest on"), rows))


def _alarm_row(name: str, alarms: Sequence[Alarm], scope: QueryScope) -> Sequence[Content]:
    code = alarms[0].code
    oldest = alarms[-1]
    return (
        tag(f"span.badge.{code.severity}", code.severity),
        (code.title or name, tag("small", name)),
        len(alarms),
        format_local_time(oldest.event.time_us, scope.inventory.zone),
        list_endpoints([alarm.event.endpoint for alarm in alarms], 3),
    )


def _section(title: str, *content: Content) -> Markup:
    return tag("section", tag("h2", title), content, id=title.lower())


def _empty_remark(text: str, scope: QueryScope) -> Markup:
    return remark(text if scope.inventory.facts.get("metering") else f"{text} Metering is off in this fleet.")


def _shortest_step_us(curve: LoadCurve) -> int:
    times_us = [time_us for time_us, _ in curve.points]
    return min((later - earlier for earlier, later in pairwise(times_us)), default=0)


def _describe_groups(outage: AreaOutage, scope: QueryScope) -> str:
    """Name the three groups that an outage hit hardest, and count the others."""
    roster = scope.inventory.roster
    counts = Counter(
        roster[interval.endpoint].group for interval in outage.intervals if interval.endpoint in roster
    )
    more = f" and {counted(len(counts) - 3, 'other')}" if len(counts) > 3 else ""
    return ", ".join(name for name, _ in counts.most_common(3)) + more
