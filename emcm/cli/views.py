"""`fleetctl top` and `fleetctl report`."""

import sys
from pathlib import Path
from typing import Annotated

from typer import Option

from emcm.cli.options import DEFAULT_STATE, AlarmCodesFile, IgnoredFleetFile, Json, Since, State, To, Until
from emcm.cli.output import say, say_json
from emcm.cli.shared import load_alarm_codes, parse_scope
from emcm.formats.files import check_writable, write_file
from emcm.kernel.errors import InputError
from emcm.runtime.state_queries import query


def top(
    to: To = "all",
    since: Since = None,
    until: Until = None,
    codes_file: AlarmCodesFile = None,
    state: State = DEFAULT_STATE,
    as_json: Json = False,
    _file: IgnoredFleetFile = None,
) -> None:
    """Watch a live fleet, and steer its rollouts and campaigns. --json prints one look."""
    from emcm.views.top.source import TopSource

    source = TopSource(state, parse_scope(state, to, since, until), load_alarm_codes(codes_file))
    if as_json:
        say_json(source.take_snapshot().as_json())
        return
    if not (sys.stdin.isatty() and sys.stdout.isatty()):
        raise InputError("top needs a terminal", "give --json for one look")
    from emcm.views.top.app import TopApp

    TopApp(source).run()


def report(
    output: Annotated[Path, Option("-o", "--output", metavar="FILE", help="The HTML file to write.")] = Path(
        "report.html"
    ),
    campaigns: Annotated[
        list[int] | None,
        Option("--campaign", metavar="ID", min=0, max=1 << 62, help="Chart this one. It may be repeated."),
    ] = None,
    rollouts: Annotated[
        list[int] | None,
        Option("--rollout", metavar="ID", min=0, max=1 << 62, help="Show this one. It may be repeated."),
    ] = None,
    to: To = "all",
    since: Since = None,
    until: Until = None,
    codes_file: AlarmCodesFile = None,
    state: State = DEFAULT_STATE,
    as_json: Json = False,
    _file: IgnoredFleetFile = None,
) -> None:
    """Write an HTML report of rollouts, campaigns, outages and more. It is one file, and needs no network."""
    from emcm.views.page.document import render

    check_writable(output)
    codes = load_alarm_codes(codes_file)
    scope = parse_scope(state, to, since, until)
    page = query(state, lambda store: render(store, scope, codes, campaigns or (), rollouts or ())).encode()
    write_file(output, page)
    if as_json:
        say_json({"file": str(output), "bytes": len(page)})
    else:
        say(f"Wrote {output}.")
