"""`fleetctl scenario`, `selftest` and `replay`: playing scenario files in virtual time."""

from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from typer import Argument, Exit, Option

from emcm.cli.interrupts import run_each_interruptibly
from emcm.cli.options import Cores, Json, Junit, group, parsed
from emcm.cli.output import note, say, say_json
from emcm.formats.files import check_writable, write_file
from emcm.formats.values import parse_endpoint
from emcm.kernel.clock import SECOND, monotonic_us
from emcm.kernel.notation import format_endpoint

if TYPE_CHECKING:
    from emcm.formats.junit import JunitCase

app = group("Run or list scripted tests of a fleet, in virtual time.")


@app.command()
def run(
    files: Annotated[list[Path], Argument(metavar="FILE...", help="Scenarios, in YAML.", show_default=False)],
    junit: Junit = None,
    jobs: Cores = None,
    as_json: Json = False,
) -> None:
    """Run scenario files."""
    from emcm.scenario.file import load_scenario

    for file in files:
        load_scenario(file)  # refuses a bad file before any is run
    _run_all("scenarios", files, junit, jobs, as_json)


@app.command("list")
def list_(as_json: Json = False) -> None:
    """List the files that `selftest` runs, to read or to copy."""
    from emcm.scenario.file import shipped_scenarios

    if as_json:
        say_json(list(map(str, shipped_scenarios())))
    else:
        say("\n".join(map(str, shipped_scenarios())))


def selftest(junit: Junit = None, jobs: Cores = None, as_json: Json = False) -> None:
    """Run the shipped system tests."""
    from emcm.scenario.file import shipped_scenarios

    _run_all("selftest", shipped_scenarios(), junit, jobs, as_json)


def replay(
    file: Annotated[Path, Argument(metavar="FILE", help="From a soak, or any scenario.", show_default=False)],
    trace: Annotated[str | None, Option(metavar="ENDPOINT", help="Only this one, with its packets.")] = None,
    as_json: Json = False,
) -> None:
    """Run a soak's failure again, and print its timeline. The status is 1 while it recurs."""
    from emcm.controller.targets import find_endpoint
    from emcm.scenario.file import load_scenario
    from emcm.scenario.play import play

    scenario = load_scenario(file)
    address = parsed("--trace", parse_endpoint, trace)
    if trace is not None:
        find_endpoint(trace, scenario.config.by_address())
    result = play(scenario, trace=address)
    lines = result.timeline.lines(address)
    violation = result.violation
    if as_json:
        summary: dict[str, object] = {"failed": violation is not None, "digest": result.timeline.digest}
        if violation is not None:
            summary |= {"invariant": violation.invariant, "detail": violation.detail}
            if violation.address is not None:
                summary["endpoint"] = format_endpoint(violation.address)
        say_json(summary | {"timeline": lines})
    else:
        ending = "It does not fail." if violation is None else result.explain().partition("\n")[0]
        say("\n".join([*lines, "", ending, f"Digest: {result.timeline.digest}"]))
    if violation is not None:
        raise Exit(1)


def _run_one(file: Path) -> "JunitCase":
    from emcm.formats.junit import JunitCase
    from emcm.scenario.file import load_scenario
    from emcm.scenario.play import play

    began_us = monotonic_us()
    result = play(load_scenario(file))
    seconds = (monotonic_us() - began_us) / SECOND
    return JunitCase(result.name, seconds, result.explain() if result.violation else None)


def _run_all(suite: str, files: Sequence[Path], junit: Path | None, jobs: int | None, as_json: bool) -> None:
    """Play the files on several cores, and print each result as it comes. Exits with 1 unless all pass."""
    from emcm.formats.junit import JunitCase, to_junit

    if junit is not None:
        check_writable(junit)
    cases: list[JunitCase] = []

    def on_result(case: JunitCase) -> None:
        cases.append(case)
        if not as_json:
            say(f"ok      {case.name}" if case.failure is None else f"FAILED  {case.name}\n{case.failure}\n")

    interruption = run_each_interruptibly(_run_one, files, jobs, on_result)
    not_run = len(files) - len(cases)
    if junit is not None:
        stopped = [JunitCase(f"{not_run} not run", 0, str(interruption))] if interruption else []
        write_file(junit, to_junit(suite, cases + stopped))
    _say_totals(cases, not_run, as_json)
    if interruption is not None:
        note(str(interruption))
        raise Exit(interruption.exit_status)
    if not cases or any(case.failure is not None for case in cases):
        raise Exit(1)


def _say_totals(cases: Sequence["JunitCase"], not_run: int, as_json: bool) -> None:
    """Print how many passed and failed. The JSON also lists each scenario."""
    failed = sum(case.failure is not None for case in cases)
    totals = {"passed": len(cases) - failed, "failed": failed}
    if not_run:
        totals["not_run"] = not_run
    if not as_json:
        say("\n" + ", ".join(f"{count} {key.replace('_', ' ')}" for key, count in totals.items()))
        return
    entries = []
    for case in cases:
        entry: dict[str, object] = {"name": case.name, "passed": case.failure is None}
        if case.failure:
            entry["failure"] = case.failure
        entries.append(entry)
    say_json({**totals, "scenarios": entries})
