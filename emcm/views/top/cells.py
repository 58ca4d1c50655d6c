"""The text of `top`. Users' words go in as `Text`, which is never read as markup."""

from collections.abc import Sequence

from rich.text import Text

from emcm.controller.alarms import Alarm
from emcm.controller.insight.campaigns import FailureCause, OutcomeCounts
from emcm.formats.values import printable
from emcm.kernel.notation import format_endpoint
from emcm.views.text import counted, moment
from emcm.views.top.source import CampaignProgress, RadioLoad, TopSnapshot

GOOD, BAD, WARN, FAINT, BUSY = "#4ebf71", "#ef6a52", "#e6b450", "#7c8796", "#57a5e2"
_STYLES = {"running": BUSY, "halted": f"bold {BAD}", "critical": f"bold {BAD}", "major": WARN, "minor": FAINT}
_BAR_WIDTH = 16
_BLOCKS = "▁▂▃▄▅▆▇█"

Row = Sequence[Text]


def plain(value: object, style: str = "", most: int = 200) -> Text:
    text = Text(printable(str(value)).replace("\n", "\\n"), style)
    text.truncate(most, overflow="ellipsis")
    return text


def number(count: int, style: str = "") -> Text:
    return Text(f"{count:,}", style if count else FAINT, justify="right")


def headline(look: TopSnapshot) -> Text:
    site, pulse = look.scope.site, look.pulse
    parts = [plain("● live", f"bold {GOOD}") if pulse else plain("■ stopped", f"bold {WARN}")]
    parts += [plain(f"{moment(site.now_us, site.zone)} {site.zone}")]
    parts += [plain(counted(sum(map(look.scope.has, site.roster)), "endpoint"))]
    if look.scope.addresses is not None:
        parts.append(plain(f"only {look.scope.to}", most=40))
    elif pulse and pulse["radio_bytes"] and (off := pulse["endpoints"] - pulse["powered"]):
        parts.append(plain(f"{off:,} off", BAD))
    if pulse and pulse.get("behind_seconds", 0) >= 1:
        parts.append(plain(f"{pulse['behind_seconds']:g} s behind", WARN))
    return Text("   ").join(parts)


def campaign_row(standing: CampaignProgress) -> Row:
    share = standing.share
    return (
        number(standing.id),
        plain(share.name, most=18),
        plain(standing.state, _STYLES.get(standing.state, "")),
        plain(f"{standing.wave}/{standing.waves}"),
        _bar(share),
        number(share.succeeded, GOOD),
        number(share.failed, BAD),
        number(share.pending),
    )


def cause_row(cause: FailureCause) -> Row:
    outcome = cause.outcome.removeprefix("PROGRAM_SEQUENCE_")
    failure, lines = cause.failure, [plain(outcome, "bold")]
    if failure.operation:
        lines[0].append(plain(f"  operation {failure.index}: {failure.operation}", "not bold"))
    lines.append(
        plain(f"expected {failure.expected}, found {failure.found}" if failure.expected else failure.found)
    )
    return number(len(cause.addresses), BAD), Text("\n").join(lines)


def alarm_row(alarm: Alarm, look: TopSnapshot) -> Row:
    event, code = alarm.event, alarm.code
    return (
        plain(code.severity, _STYLES[code.severity]),
        plain(format_endpoint(event.endpoint)),
        plain(moment(event.time_us, look.scope.site.zone)[5:]),
        plain(code.title or event.name),
    )


def radio(look: TopSnapshot, width: int) -> Text:
    if look.pulse is None:
        return plain("The fleet is stopped.", FAINT)
    if not look.pulse["radio_bytes"]:
        return plain("The access points are in the shards.", FAINT)
    lines = []
    for direction, loads in look.loads.items():
        now, bps = loads[-1] if loads else RadioLoad(0, 0), look.scope.site.facts.get(f"{direction}link_bps")
        line = Text.assemble((f"{direction:<5}", "bold"), f"{now.total / 1000:,.1f} kbit/s")
        if bps:
            # A frame counts when it ends, so a short look can see more than the channel carries.
            line.append(f"  {min(1, now.busiest / bps):.0%}", BAD if now.busiest > 0.9 * bps else FAINT)
        lines += [line, _sparkline([load.total for load in loads[-width:]], width)]
    return Text("\n").join(lines)


def _sparkline(values: Sequence[float], width: int) -> Text:
    top = max(values, default=0) or 1
    return Text("".join(_BLOCKS[round(value / top * 7)] for value in values).rjust(width, _BLOCKS[0]), BUSY)


def _bar(share: OutcomeCounts) -> Text:
    # One failure in thousands still shows.
    bad = -(-share.failed * _BAR_WIDTH // share.size)
    good = min(_BAR_WIDTH - bad, share.succeeded * _BAR_WIDTH // share.size + bool(bad and not share.pending))
    return Text.assemble(("━" * good, GOOD), ("━" * bad, BAD), ("─" * (_BAR_WIDTH - good - bad), FAINT))
