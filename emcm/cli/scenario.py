"""`fleetctl scenario`, `selftest` and `replay`."""

from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from typer import Argument, Exit, Option

from emcm.cli.options import Json, group, parsed
from emcm.cli.output import say, say_json
from emcm.kernel.clock import SECOND, monotonic_us
from emcm.kernel.files import check_writable, write_file
from emcm.kernel.values import format_endpoint, parse_endpoint

if TYPE_CHECKING:
    from emcm.kernel.junit import Case

app = group("Scripted tests of a fleet, in virtual time.")
Junit = Annotated[Path | None, Option(metavar="FILE", help="Also write the results as JUnit XML.")]
Cores = Annotated[
    int | None, Option("--jobs", "-j", min=1, metavar="N", help="Processes. By default, one a core.")
]


@app.command()
def run(
    files: Annotated[list[Path], Argument(metavar="FILE...", help="Scenarios, in YAML.", show_default=False)],
    junit: Junit = None,
    jobs: Cores = None,
    as_json: Json = False,
) -> None:
    """Run scenario files."""
    from emcm.lab.scenario.file import load_scenario

    for file in files:
        load_scenario(file)
    _run_all("scenarios", files, junit, jobs, as_json)


@app.command("list")
def list_(as_json: Json = False) -> None:
    """List the files that `selftest` runs, to read or to copy."""
    from emcm.lab.scenario.file import shipped

    if as_json:
        say_json(list(map(str, shipped())))
    else:
        say("\n".join(map(str, shipped())))


def selftest(junit: Junit = None, jobs: Cores = None, as_json: Json = False) -> None:
    """Run the shipped system tests."""
    from emcm.lab.scenario.file import shipped

    _run_all("selftest", shipped(), junit, jobs, as_json)


def replay(
    file: Annotated[Path, Argument(metavar="FILE", help="From a soak, or any scenario.", show_default=False)],
    trace: Annotated[str | None, Option(metavar="ENDPOINT", help="Only this one, with its packets.")] = None,
    as_json: Json = False,
) -> None:
    """Run a failure again, and print its timeline. The status is 1 while it recurs."""
    from emcm.fleet.targets import find_endpoint
    from emcm.lab.scenario.file import load_scenario
    from emcm.lab.scenario.play import play

    scenario, address = load_scenario(file), parsed("--trace", parse_endpoint, trace)
    if trace is not None:
        find_endpoint(trace, scenario.layout.by_address())
    verdict = play(scenario, trace=address)
    lines, breach = verdict.timeline.lines(address), verdict.breach
    if as_json:
        found: dict[str, object] = {"failed": breach is not None, "digest": verdict.timeline.digest}
        if breach is not None:
            found |= {"invariant": breach.invariant, "detail": breach.detail}
            found |= {} if breach.address is None else {"endpoint": format_endpoint(breach.address)}
        say_json(found | {"timeline": lines})
    else:
        ending = "It does not fail." if breach is None else verdict.explain().partition("\n")[0]
        say("\n".join([*lines, "", ending, f"Digest: {verdict.timeline.digest}"]))
    if breach is not None:
        raise Exit(1)


def _run_one(file: Path) -> "Case":
    from emcm.kernel.junit import Case
    from emcm.lab.scenario.file import load_scenario
    from emcm.lab.scenario.play import play

    began_us = monotonic_us()
    verdict = play(load_scenario(file))
    return Case(
        verdict.name, (monotonic_us() - began_us) / SECOND, verdict.explain() if verdict.breach else None
    )


def _run_all(suite: str, files: Sequence[Path], junit: Path | None, jobs: int | None, as_json: bool) -> None:
    from emcm.kernel.junit import to_junit
    from emcm.lab.parallel import spread

    if junit is not None:
        check_writable(junit)
    cases = []
    for case in spread(_run_one, files, jobs):
        cases.append(case)
        if not as_json:
            say(f"ok      {case.name}" if case.failure is None else f"FAILED  {case.name}\n{case.failure}\n")
    if junit is not None:
        write_file(junit, to_junit(suite, cases))
    failed = sum(case.failure is not None for case in cases)
    if as_json:
        entries = [
            {"name": c.name, "passed": c.failure is None, **({"failure": c.failure} if c.failure else {})}
            for c in cases
        ]
        say_json({"passed": len(cases) - failed, "failed": failed, "scenarios": entries})
    else:
        say(f"\n{len(cases) - failed} passed, {failed} failed")
    if failed or not cases:
        raise Exit(1)
