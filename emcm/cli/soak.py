"""`fleetctl soak`."""

import shlex
from collections import Counter
from collections.abc import Sequence
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

from typer import Exit, Option

from emcm.cli.options import Json, parsed
from emcm.cli.output import note, say, say_json, say_table
from emcm.cli.report import progress_bar
from emcm.cli.scenario import Cores, Junit
from emcm.kernel.clock import DAY, SECOND
from emcm.kernel.errors import InputError
from emcm.kernel.files import check_writable, write_file
from emcm.kernel.values import parse_duration, parse_int, quoted

if TYPE_CHECKING:
    from emcm.lab.soak.running import SeedResult

_MOST_SEEDS = 1_000_000
_LONGEST_US = 7 * DAY


def soak(
    seeds: Annotated[str, Option(metavar="A..B", help="Seeds and ranges, separated by commas.")] = "1..20",
    span: Annotated[
        str | None, Option("--for", metavar="D", help="Fleet time for each.  [default: 30m]")
    ] = None,
    program: Annotated[
        list[Path] | None, Option(metavar="P", help="Send this, not drawn programs. May be repeated.")
    ] = None,
    file: Annotated[
        Path | None, Option("-f", "--file", metavar="FILE", help="This fleet, not drawn ones.")
    ] = None,
    metering: Annotated[bool, Option("--metering", help="Switch metering on.")] = False,
    out: Annotated[Path, Option(metavar="DIR", help="Where replay files go.")] = Path("soak-failures"),
    junit: Junit = None,
    jobs: Cores = None,
    as_json: Json = False,
) -> None:
    """Draw fleets, work and faults from seeds, and check the invariants. Failures are shrunk and kept."""
    from emcm.fleet.file import load_layout
    from emcm.lab.parallel import spread
    from emcm.lab.soak.drawing import DEFAULT_SPAN_US, Brief, own_fleet
    from emcm.lab.soak.running import run_seed
    from emcm.program.source import load

    chosen = parsed("--seeds", _parse_seeds, seeds) or []
    zone = load_layout(file).zone if file else None
    programs = tuple(load(path, zone=zone).payload for path in program or ())
    span_us = parsed("--for", _parse_span, span) or DEFAULT_SPAN_US
    brief = Brief(span_us, own_fleet(file) if file else None, programs, metering)
    if junit is not None:
        check_writable(junit)
    if out.exists() and not out.is_dir():
        raise InputError(f"{out} is not a directory", "give another --out")
    results = []
    with progress_bar("soak", "seeds") as show:
        for result in spread(partial(run_seed, brief=brief, out=out), chosen, jobs):
            results.append(result)
            show(len(results), len(chosen))
            if result.finding is not None:
                note(f"seed {result.seed} failed: {_describe(result)}\n")
    if junit is not None:
        _write_junit(junit, results)
    summary = _summarise(results)
    if as_json:
        say_json(summary)
    else:
        say_table((f"{count:>9,}", kind) for kind, count in summary["faults"].items())
        say(f"\n{len(results):,} seeds, {summary['attempts']:,} attempts, {len(summary['failed']):,} failed")
    if not summary["attempts"]:
        note("no program reached a meter, so nothing was tested")
    if summary["failed"] or not summary["attempts"]:
        raise Exit(1)


def _summarise(results: Sequence["SeedResult"]) -> dict[str, Any]:
    from emcm.fleet.faults.kinds import KINDS

    fired = Counter(dict.fromkeys(KINDS, 0))
    for result in results:
        fired.update(result.fired)
    failed = [
        {"seed": r.seed, "invariant": r.finding.invariant, "replay": r.finding.replay}
        for r in results
        if r.finding
    ]
    return {
        "seeds": len(results),
        "failed": failed,
        "faults": dict(fired),
        "attempts": sum(r.attempts for r in results),
    }


def _describe(result: "SeedResult") -> str | None:
    finding = result.finding
    if finding is None:
        return None
    size = f"Shrunk to endpoints: {finding.endpoints}, faults: {finding.faults}, steps: {finding.steps}"
    return f"{finding.explanation}\n{size}. Run: fleetctl replay {shlex.quote(finding.replay)}"


def _write_junit(path: Path, results: Sequence["SeedResult"]) -> None:
    from emcm.kernel.junit import Case, to_junit

    write_file(path, to_junit("soak", [Case(f"seed {r.seed}", r.seconds, _describe(r)) for r in results]))


def _parse_seeds(text: str) -> list[int]:
    seeds: dict[int, None] = {}
    for part in text.split(","):
        first, dots, last = part.partition("..")
        low, high = (parse_int(end, high=(1 << 63) - 1) for end in (first, last if dots else first))
        if not 0 <= high - low < _MOST_SEEDS:
            raise InputError(
                f"{quoted(part)} is empty or too long", f"give up to {_MOST_SEEDS:,}, like 1..20"
            )
        seeds.update(dict.fromkeys(range(low, high + 1)))
    return list(seeds)


def _parse_span(text: str) -> int:
    if not SECOND <= (span_us := parse_duration(text)) <= _LONGEST_US:
        raise InputError(f"{quoted(text)} is out of range", "give 1s to 7d, and more seeds for more work")
    return span_us
