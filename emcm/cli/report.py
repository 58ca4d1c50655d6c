"""Showing a campaign: its progress, and its report."""

import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

import typer

from emcm.cli.output import note, say, say_json, say_table
from emcm.kernel.clock import SECOND, monotonic_us

_LINE_EVERY_US = 5 * SECOND


@contextmanager
def progress_bar(title: str, unit: str = "endpoints") -> Iterator[Callable[[int, int], None]]:
    """A bar on a terminal; elsewhere, a line every few seconds."""
    if sys.stderr.isatty():
        from rich.console import Console
        from rich.progress import MofNCompleteColumn, Progress

        columns = *Progress.get_default_columns(), MofNCompleteColumn()
        with Progress(*columns, console=Console(stderr=True), transient=True) as bar:
            task = bar.add_task(title, total=None)
            yield lambda done, total: bar.update(task, completed=done, total=total)
        return
    last_us = monotonic_us()

    def tell(done: int, total: int) -> None:
        nonlocal last_us
        if monotonic_us() - last_us >= _LINE_EVERY_US:
            last_us = monotonic_us()
            note(f"{title}: {done:,} of {total:,} {unit}")

    yield tell


def say_report(report: dict[str, Any], as_json: bool) -> None:
    if as_json:
        say_json(report)
        return
    radio, total = report["radio"], report["endpoints"]
    say(f"Campaign {report['campaign']} ({report['program']}): {report['state']}")
    say(f"{_endpoints(total)}, {report['fleet_seconds']:,.1f} s of fleet time\n")
    counts = {**report["outcomes"], **{f"pending: {state}": n for state, n in report["states"].items()}}
    say_table((f"{count:>9,}", f"{count / total:>6.1%}", name) for name, count in counts.items())
    if sending := report.get("sending"):
        say(f"\nThose still receiving hold {sending['fragments']:,} of {sending['of']:,} fragments.")
    for cause in report["failures"]:
        _say_cause(cause)
    say(
        f"\nRequest: {report['request_bytes']:,} bytes. Fragments on the air: "
        f"{radio['downlink_fragments']:,} down, {radio['uplink_fragments']:,} up. Digest: {report['digest']}"
    )


def conclude(report: dict[str, Any], as_json: bool) -> None:
    say_report(report, as_json)
    if report["state"] != "done" or report["outcomes"].get("SUCCESS") != report["endpoints"]:
        raise typer.Exit(1)


def _say_cause(cause: dict[str, Any]) -> None:
    say(f"\n{cause['outcome']}: {_endpoints(cause['count'])}")
    rows = []
    if "operation" in cause:
        rows.append((f"  operation {cause['operation_index']}", cause["operation"]))
    if "expected" in cause:
        rows.append(("  expected", cause["expected"]))
    rows.append(("  found" if "expected" in cause else "  cause", cause["found"]))
    if cause.get("meter_may_have_changed"):
        rows.append(("  meter", "may be half programmed"))
    more = ", ..." if cause["count"] > len(cause["examples"]) else ""
    say_table([*rows, ("  on", ", ".join(cause["examples"]) + more)])


def _endpoints(count: int) -> str:
    return f"{count:,} endpoint{'s' * (count != 1)}"
