"""The coloured text of `top`'s panels. Users' words go in as `Text`, which Rich never reads as markup."""

from collections.abc import Sequence

from rich.text import Text

from emcm.controller.alarms import Alarm
from emcm.controller.insight.campaigns import OutcomeCounts
from emcm.controller.reports import FailureCause
from emcm.formats.values import printable
from emcm.kernel.notation import format_endpoint
from emcm.views.text import counted, format_local_time
from emcm.views.top.source import CampaignProgress, RadioLoad, TopSnapshot

GOOD = "#4ebf71"
BAD = "#ef6a52"
WARN = "#e6b450"
FAINT = "#7c8796"
BUSY = "#57a5e2"
# By a campaign's state, or an alarm's severity.
_STYLES = {"running": BUSY, "halted": f"bold {BAD}", "critical": f"bold {BAD}", "major": WARN, "minor": FAINT}
_BAR_WIDTH = 16
_BLOCKS = "▁▂▃▄▅▆▇█"

Row = Sequence[Text]


def plain(value: object, style: str = "", most: int = 200) -> Text:
    """Make any value safe to show on one line, cut to `most` characters."""
    text = Text(printable(str(value)).replace("\n", "\\n"), style)
    text.truncate(most, overflow="ellipsis")
    return text


def number(count: int, style: str = "") -> Text:
    return Text(f"{count:,}", style if count else FAINT, justify="right")


def headline(snapshot: TopSnapshot) -> Text:
    """Say whether the fleet is live, its time and its size, and whether endpoints are off or it is behind."""
    scope = snapshot.scope
    pulse = snapshot.pulse
    parts = [
        plain("● live", f"bold {GOOD}") if pulse else plain("■ stopped", f"bold {WARN}"),
        plain(f"{format_local_time(scope.inventory.now_us, scope.inventory.zone)} {scope.inventory.zone}"),
        plain(counted(snapshot.endpoints, "endpoint")),
    ]
    if scope.addresses is not None:
        parts.append(plain(f"only {scope.to}", most=40))
    elif pulse and pulse["radio_bytes"]:  # only a process with the access points knows who has power
        off = pulse["endpoints"] - pulse["powered"]
        if off:
            parts.append(plain(f"{off:,} off", BAD))
    if pulse and pulse.get("behind_seconds", 0) >= 1:
        parts.append(plain(f"{pulse['behind_seconds']:g} s behind", WARN))
    return Text("   ").join(parts)


def campaign_row(campaign: CampaignProgress) -> Row:
    counts = campaign.counts
    return (
        number(campaign.id),
        plain(counts.name, most=18),
        plain(campaign.state, _STYLES.get(campaign.state, "")),
        plain(f"{campaign.wave}/{campaign.waves}"),
        _outcome_bar(counts),
        number(counts.succeeded, GOOD),
        number(counts.failed, BAD),
        number(counts.pending),
    )


def cause_row(cause: FailureCause) -> Row:
    failure = cause.failure
    title = plain(cause.outcome.removeprefix("PROGRAM_SEQUENCE_"), "bold")
    if failure.operation:
        title.append(plain(f"  operation {failure.index}: {failure.operation}", "not bold"))
    return number(len(cause.addresses), BAD), Text("\n").join([title, plain(failure.finding)])


def alarm_row(alarm: Alarm, snapshot: TopSnapshot) -> Row:
    since = format_local_time(alarm.event.time_us, snapshot.scope.inventory.zone)
    return (
        plain(alarm.code.severity, _STYLES[alarm.code.severity]),
        plain(format_endpoint(alarm.event.endpoint)),
        plain(since[len("YYYY-") :]),
        plain(alarm.code.title or alarm.event.name),
    )


def radio(snapshot: TopSnapshot, width: int) -> Text:
    """Show for each direction the traffic, how full the busiest access point is, and the recent history."""
    if snapshot.pulse is None:
        return plain("The fleet is stopped.", FAINT)
    if not snapshot.pulse["radio_bytes"]:
        return plain("The access points are in the shards.", FAINT)
    lines = []
    for direction, loads in snapshot.loads.items():
        now = loads[-1] if loads else RadioLoad(0, 0)
        line = Text.assemble((f"{direction:<5}", "bold"), f"{now.total / 1000:,.1f} kbit/s")
        capacity_bps = snapshot.scope.inventory.facts.get(f"{direction}link_bps")
        if capacity_bps:
            # A frame counts when it ends, so a short interval can hold more than the channel carries.
            used = min(1, now.busiest / capacity_bps)
            line.append(f"  {used:.0%}", BAD if now.busiest > 0.9 * capacity_bps else FAINT)
        lines += [line, _sparkline([load.total for load in loads[-width:]], width)]
    return Text("\n").join(lines)


def _sparkline(values: Sequence[float], width: int) -> Text:
    top = max(values, default=0) or 1
    blocks = "".join(_BLOCKS[round(value / top * (len(_BLOCKS) - 1))] for value in values)
    return Text(blocks.rjust(width, _BLOCKS[0]), BUSY)


def _outcome_bar(counts: OutcomeCounts) -> Text:
    # One failure in thousands still shows.
    # Failures are rounded up, so that one in thousands still shows.
    bad = (counts.failed * _BAR_WIDTH + counts.size - 1) // counts.size
    good = counts.succeeded * _BAR_WIDTH // counts.size
    pending = _BAR_WIDTH - good - bad
    return Text.assemble(("━" * good, GOOD), ("━" * bad, BAD), ("─" * pending, FAINT))
