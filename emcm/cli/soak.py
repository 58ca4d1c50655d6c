"""`fleetctl soak`: playing a drawn scenario for each of many seeds."""

import os
import shlex
from collections import Counter
from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

from typer import Exit, Option

from emcm.cli.interrupts import run_each_interruptibly
from emcm.cli.options import MAX_SEED, Cores, Json, Junit, parsed
from emcm.cli.output import note, say, say_json, say_table
from emcm.cli.shared import progress_bar
from emcm.formats.files import check_writable, write_file
from emcm.formats.values import parse_duration, parse_int, quoted
from emcm.kernel.clock import DAY, SECOND
from emcm.kernel.errors import InputError

if TYPE_CHECKING:
    from emcm.scenario.soak.own_verdict import FaultFreeResult
    from emcm.scenario.soak.running import SeedResult

_MOST_SEEDS = 1_000_000
_LONGEST_US = 7 * DAY
_METER_MEANINGS = {
    "done": "got all of the change",
    "untouched": "got none of it",
    "partial": "were left half programmed",
    "repeated": "ran a procedure twice that is not safe to repeat",
}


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
    strict: Annotated[
        bool,
        Option("--strict", help="Fail if --program half programs a meter, or repeats an unsafe procedure."),
    ] = False,
    metering: Annotated[bool, Option("--metering", help="Switch metering on.")] = False,
    rollouts: Annotated[
        bool, Option("--rollouts", help="Have rollouts in every seed, and not in every fourth.")
    ] = False,
    out: Annotated[Path, Option(metavar="DIR", help="Where replay files go.")] = Path("soak-failures"),
    junit: Junit = None,
    jobs: Cores = None,
    as_json: Json = False,
) -> None:
    """Run fleets under random faults, and check the invariants. Failures are shrunk and kept."""
    from emcm.scenario.checkers.limits import describe_unchecked
    from emcm.scenario.soak.drawing import DEFAULT_SPAN_US, SoakOptions
    from emcm.scenario.soak.own_inputs import own_fleet, own_programs
    from emcm.scenario.soak.own_verdict import favouring_profiles, try_without_faults
    from emcm.scenario.soak.running import run_seed

    if strict and not program:
        raise InputError("--strict judges your own program", "give one with --program")
    if rollouts and program:
        raise InputError("--rollouts draws its own targets and programs", "leave out --program")
    chosen = parsed("--seeds", _parse_seeds, seeds)
    span_us = parsed("--for", _parse_span, span) or DEFAULT_SPAN_US
    fleet, config = own_fleet(file) if file else (None, None)
    programs = own_programs(program or (), config)
    options = SoakOptions(span_us, fleet, programs, metering, strict, rollouts_in_every_seed=rollouts)
    if junit is not None:
        check_writable(junit)
    _check_folder(out)
    unchecked = describe_unchecked(replace(config, metering=config.metering or metering)) if config else []
    for sentence in unchecked:
        note(f"not checked: {sentence}")
    trials = [try_without_faults(own, options) for own in options.programs]
    for trial in trials:
        if trial.warning is not None:
            note(f"warning: {trial.warning}")
    options = favouring_profiles(options, trials)

    results: list[SeedResult] = []
    with progress_bar("soak", "seeds") as show:

        def on_result(result: "SeedResult") -> None:
            results.append(result)
            show(len(results), len(chosen))
            if result.failure is not None:
                note(f"seed {result.seed} failed: {_describe_failure(result)}\n")

        interruption = run_each_interruptibly(
            partial(run_seed, options=options, out=out), chosen, jobs, on_result
        )
    summary = _summarise(results)
    if trials:
        summary |= _summarise_programs(results, trials)
    if unchecked:
        summary["unchecked"] = unchecked
    problem = None if summary["attempts"] else "no program reached a meter, so nothing was tested"
    if rollouts and not summary["verdicts"]:
        problem = "no rollout gave a verdict, so none was tested"
    if interruption is not None:
        summary["not_run"] = len(chosen) - len(results)
        problem = f"{interruption}, with {summary['not_run']:,} of the seeds not run"
    if junit is not None:
        _write_junit(junit, results, trials, problem)
    _say_summary(summary, as_json)
    problems = [text for text in (*(trial.failure for trial in trials), problem) if text is not None]
    for text in problems:
        note(text)
    if problems or summary["failed"]:
        raise Exit(interruption.exit_status if interruption else 1)


def _check_folder(out: Path) -> None:
    """Refuse now a place that can't take replay files, and not when a seed has failed."""
    nearest = next(folder for folder in (out, *out.absolute().parents) if os.path.lexists(folder))
    if not os.path.isdir(nearest):
        raise InputError(f"{nearest} is not a directory", "give another --out")
    if not os.access(nearest, os.W_OK | os.X_OK):
        raise InputError(f"replay files can't be written in {nearest}", "give another --out")


def _say_summary(summary: dict[str, Any], as_json: bool) -> None:
    if as_json:
        say_json(summary)
        return
    say_table((f"{count:>9,}", kind) for kind, count in summary["faults"].items())
    if summary.get("outcomes"):
        say("\nYour program's outcomes, each time that it was sent to an endpoint:")
        say_table((f"{count:>9,}", outcome) for outcome, count in summary["outcomes"].items())
        say("\nWhat really happened to the meters, each counted once in a seed:")
        say_table((f"{count:>9,}", name, _METER_MEANINGS[name]) for name, count in summary["meters"].items())
    if verdicts := summary["verdicts"]:
        say(f"\nThe verdicts of rollouts, {sum(verdicts.values()):,} in all, checked against the meters:")
        say_table((f"{count:>9,}", verdict) for verdict, count in verdicts.items())
    failed = len(summary["failed"])
    say(f"\n{summary['seeds']:,} seeds, {summary['attempts']:,} attempts, {failed:,} failed")


def _summarise(results: Sequence["SeedResult"]) -> dict[str, Any]:
    """Add up the seeds' results, as JSON. Every kind of fault is listed, even one that never struck."""
    from emcm.fleet.faults.kinds import KINDS

    fired = Counter(dict.fromkeys(KINDS, 0))
    for result in results:
        fired.update(result.fired)
    verdicts = sum((result.rollout_verdicts for result in results), Counter[str]())
    failed = [
        {"seed": result.seed, "invariant": result.failure.invariant, "replay": result.failure.replay}
        for result in results
        if result.failure
    ]
    return {
        "seeds": len(results),
        "failed": failed,
        "faults": dict(fired),
        "attempts": sum(result.attempts for result in results),
        "verdicts": dict(verdicts.most_common()),
    }


def _summarise_programs(
    results: Sequence["SeedResult"], trials: Sequence["FaultFreeResult"]
) -> dict[str, Any]:
    """Add up what came of the user's own programs, as JSON."""
    from emcm.controller.stored import SUCCESS
    from emcm.scenario.soak.own_verdict import METER_COUNTS

    outcomes = sum((result.tally.outcomes for result in results), Counter[str]())
    meters = sum((result.tally.meters for result in results), Counter[str]())
    return {
        "outcomes": dict(sorted(outcomes.items(), key=lambda item: (item[0] != SUCCESS, -item[1], item[0]))),
        "meters": {name: meters[name] for name in METER_COUNTS},
        "cannot_succeed": [
            {"program": each.program, "cause": each.failure} for each in trials if each.failure
        ],
    }


def _describe_meters(result: "SeedResult") -> str | None:
    """Give one seed's counts of meters in a line, if it has any."""
    meters = result.tally.meters
    if not meters:
        return None
    return "meters: " + ", ".join(f"{meters[name]:,} {name}" for name in _METER_MEANINGS)


def _describe_failure(result: "SeedResult") -> str | None:
    failure = result.failure
    if failure is None:
        return None
    size = f"Shrunk to endpoints: {failure.endpoints}, faults: {failure.faults}, steps: {failure.steps}"
    return f"{failure.explanation}\n{size}. Run: fleetctl replay {shlex.quote(failure.replay)}"


def _write_junit(
    path: Path, results: Sequence["SeedResult"], trials: Sequence["FaultFreeResult"], problem: str | None
) -> None:
    """Write a case for each seed and trial, and a failed one for `problem`, which fails the whole soak."""
    from emcm.formats.junit import JunitCase, to_junit

    cases = [
        JunitCase(
            f"seed {result.seed}", result.seconds, _describe_failure(result), output=_describe_meters(result)
        )
        for result in results
    ]
    for trial in trials:
        cases.append(JunitCase(f"{trial.program} with no faults", 0, trial.failure, output=trial.warning))
    if problem is not None:
        cases.append(JunitCase("the soak as a whole", 0, problem))
    write_file(path, to_junit("soak", cases))


def _parse_seeds(text: str) -> list[int]:
    """Return the seeds of a list like `1..20,35`, each once and in the order given."""
    seeds: dict[int, None] = {}
    for part in text.split(","):
        first, dots, last = part.partition("..")
        low = parse_int(first, high=MAX_SEED)
        high = parse_int(last, high=MAX_SEED) if dots else low
        if not 0 <= high - low < _MOST_SEEDS - len(seeds):
            raise InputError(
                f"{quoted(part)} is empty or too long", f"give up to {_MOST_SEEDS:,}, like 1..20"
            )
        seeds.update(dict.fromkeys(range(low, high + 1)))
    return list(seeds)


def _parse_span(text: str) -> int:
    span_us = parse_duration(text)
    if not SECOND <= span_us <= _LONGEST_US:
        raise InputError(f"{quoted(text)} is out of range", "give 1s to 7d, and more seeds for more work")
    return span_us
