"""The coloured text of `top`'s panels. Users' words go in as `Text`, which Rich never reads as markup."""

import textwrap
from collections.abc import Iterable, Sequence
from datetime import tzinfo

from rich.console import JustifyMethod
from rich.table import Table
from rich.text import Text

from emcm.controller.alarms import Alarm
from emcm.controller.reports import FailureCause
from emcm.controller.stored import SUCCESS
from emcm.formats.values import printable
from emcm.kernel.notation import format_endpoint
from emcm.rollout.reports import Attention
from emcm.views.meter_lines import MeterLine
from emcm.views.rollout_summary import RolloutSummary, VerdictCounts
from emcm.views.rollout_text import counts_in_words, verdict_in_words
from emcm.views.text import counted, format_local_time
from emcm.views.top.source import RadioLoad, TopSnapshot
from emcm.views.top.work import WorkProgress

GOOD = "#4ebf71"
BAD = "#ef6a52"
WARN = "#e6b450"
FAINT = "#7c8796"
BUSY = "#57a5e2"
DOUBT = "#b794f4"
# By the state of a rollout or a campaign, or an alarm's severity.
_STYLES = {
    "running": BUSY,
    **dict.fromkeys(("halted", "blocked", "failed", "critical"), f"bold {BAD}"),
    **dict.fromkeys(("aborted", "major"), WARN),
    "minor": FAINT,
}
_VERDICT_STYLES = {
    "done": GOOD,
    "up_to_date": GOOD,
    "left_alone": FAINT,
    "blocked": BAD,
    "untouched": WARN,
    "partial": f"bold {BAD}",
    "unknown": DOUBT,
}
# How many characters a panel's borders and other columns need.
_WIDTH_BESIDE_NAME_AND_BAR = 56
_WIDTH_BESIDE_REASON = 14
_LONGEST_SENTENCE = 1000
_MOST_LINES = 200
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


def notices(sentences: Iterable[str]) -> Text:
    return plain(" ".join(sentences), WARN, _LONGEST_SENTENCE)


def progress_row(progress: WorkProgress, screen_width: int) -> Row:
    """Make the row of a rollout or a campaign. Its name and its bar share the room that is left."""
    room = min(48, max(18, screen_width - _WIDTH_BESIDE_NAME_AND_BAR))
    bar_width = room // 3
    prefix = "R" if progress.work.is_rollout else ""
    return (
        Text(f"{prefix}{progress.work.number}", justify="right"),
        plain(progress.name, most=room - bar_width),
        plain(progress.state, _STYLES.get(progress.state, "")),
        plain(f"{progress.wave}/{progress.waves}"),
        _progress_bar(progress, bar_width),
        number(progress.ok, GOOD),
        number(progress.attention, BAD),
        number(progress.pending),
    )


def reason_row(group: Attention, screen_width: int) -> Row:
    """Make the row of the meters that need attention for one reason, which is wrapped to fit."""
    verdict = group["verdict"]
    width = max(20, screen_width - _WIDTH_BESIDE_REASON)
    lines = textwrap.wrap(f"{verdict_in_words(verdict)}: {plain(group['reason'], most=400)}", width)
    text = Text("\n".join(lines))
    text.stylize(_VERDICT_STYLES[verdict], 0, len(verdict))
    return number(group["count"], _VERDICT_STYLES[verdict]), text


def meter_row(line: MeterLine) -> Row:
    return (
        plain(format_endpoint(line.address)),
        plain(line.serial, "" if line.is_serial_read else FAINT, most=20),
        plain(line.group, most=12),
        _verdict(line.verdict, most=24),
        plain(line.reason, most=120),
    )


def meter_detail(line: MeterLine, zone: tzinfo) -> Text:
    """Give in full what a meter's row has to cut short."""
    facts = [format_endpoint(line.address), f"group {line.group}"]
    if line.time_us is not None:
        facts.append(f"as of {line.format_time(zone)}")
    if line.serial and not line.is_serial_read:
        facts.append("serial from the inventory")
    reason = plain(f": {line.reason}" if line.reason else "", most=_LONGEST_SENTENCE)
    return Text.assemble(plain(" · ".join(facts), FAINT), "\n", _verdict(line.verdict), reason)


def rollout_heading(summary: RolloutSummary) -> Text:
    """Give a rollout's state and its verdicts, and below them why it has halted, if it has."""
    state = summary.report["state"]
    verdicts = _verdict_counts(VerdictCounts.of("", summary.report["meters"]))
    heading = Text.assemble(plain(state, _STYLES.get(state, "bold")), "   ", verdicts)
    if sentences := list(summary.notices()):
        heading.append("\n").append(notices(sentences))
    return heading


def verdict_table(summary: RolloutSummary) -> Table:
    """Count a rollout's verdicts by wave and by variant."""
    table = _grid("right", "left", "left")
    for heading, parts in (("By wave", summary.by_wave()), ("By variant", summary.by_variant(_MOST_LINES))):
        if parts:
            _add_heading(table, heading)
        for part in parts:
            table.add_row(number(sum(part.counts.values())), plain(part.name), _verdict_counts(part))
    left_out = len(summary.report["variants"]) - _MOST_LINES
    if left_out > 0:
        table.add_row("", plain(f"and {left_out:,} more, which `rollout status --all` lists", FAINT))
    return table


def change_table(summary: RolloutSummary) -> Table:
    """List what a rollout's plan changes on how many meters, what else follows, and what can't be undone."""
    table = _grid("right", "left")
    for heading, lines in summary.change_lists():
        _add_heading(table, heading)
        for text, count in lines[:_MOST_LINES]:
            table.add_row(number(count), plain(text, most=_LONGEST_SENTENCE))
        if len(lines) > _MOST_LINES:
            table.add_row(
                "", plain(f"and {len(lines) - _MOST_LINES:,} more, which `rollout status --all` lists", FAINT)
            )
    if steps := summary.report["cannot_undo"]:
        _add_heading(table, summary.cannot_undo_heading, count_heading="")
        for step in steps:
            table.add_row("", plain(step, WARN))
    if not table.row_count:
        table.add_row("", plain("No change has been planned.", FAINT))
    return table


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


def _progress_bar(progress: WorkProgress, width: int) -> Text:
    size = progress.ok + progress.attention + progress.pending
    if not size:
        return Text("─" * width, FAINT)
    # Those that need attention are rounded up, so that one in thousands still shows.
    bad = (progress.attention * width + size - 1) // size
    good = progress.ok * width // size
    return Text.assemble(("━" * good, GOOD), ("━" * bad, BAD), ("─" * (width - good - bad), FAINT))


def _verdict(verdict: str, most: int = 200) -> Text:
    """Colour a rollout's verdict, or a campaign's outcome."""
    if verdict in _VERDICT_STYLES:
        return plain(verdict_in_words(verdict), _VERDICT_STYLES[verdict])
    style = {SUCCESS: GOOD, "pending": FAINT}.get(verdict, BAD)
    return plain(verdict.removeprefix("PROGRAM_SEQUENCE_"), style, most)


def _verdict_counts(part: VerdictCounts) -> Text:
    pieces = (
        plain(counts_in_words({verdict: n}), _VERDICT_STYLES[verdict]) for verdict, n in part.counts.items()
    )
    return Text(", ").join(pieces)


def _grid(*alignments: JustifyMethod) -> Table:
    """Make a table with no lines, whose cells wrap."""
    table = Table.grid(padding=(0, 2))
    for alignment in alignments:
        table.add_column(justify=alignment, overflow="fold", no_wrap=alignment == "right")
    return table


def _add_heading(table: Table, heading: str, count_heading: str = "Meters") -> None:
    if table.row_count:
        table.add_row()
    table.add_row(plain(count_heading, FAINT), plain(heading, FAINT))
