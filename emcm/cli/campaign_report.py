"""Showing a campaign: its progress, and its report."""

from typing import Any

import typer

from emcm.cli.output import say, say_json, say_table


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
