"""`fleetctl bench`: measuring the figures that the docs publish."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer
from typer import Argument, Option

from emcm.cli.options import Json
from emcm.cli.output import note, say, say_json, say_table

if TYPE_CHECKING:
    from emcm.benchmark.figure import FigureResult


def bench(
    names: Annotated[list[str] | None, Argument(metavar="[FIGURE]...", help="All, if none is named.")] = None,
    quick: Annotated[bool, Option("--quick", help="Leave out those that take minutes or gigabytes.")] = False,
    only_list: Annotated[bool, Option("--list", help="Name the figures, and measure nothing.")] = False,
    as_json: Json = False,
) -> None:
    """Measure speed and memory against the published bounds. The exit status is 1 if one misses its bound."""
    from tempfile import TemporaryDirectory

    from emcm.benchmark.all_figures import choose
    from emcm.benchmark.harness import BenchmarkHarness

    figures = choose(names or (), quick=quick)
    if only_list:
        if as_json:
            say_json([{"name": figure.name, "title": figure.title} for figure in figures])
        else:
            say_table((figure.name, figure.title) for figure in figures)
        return
    measurements = []
    with TemporaryDirectory(prefix="emcm-bench-") as folder:
        harness = BenchmarkHarness(Path(folder))
        for figure in figures:
            note(f"measuring {figure.name}")
            measurements.append(figure.take(harness))
        floor_us = round(harness.typical_floor_us(), 2)
    if as_json:
        say_json({"floor_us": floor_us, "figures": measurements})
    else:
        say_table([("Figure", "Measured", "Must", "Aim", ""), *map(_row, measurements)])
        say(f"\nThe floor is {floor_us} microseconds of CPU for one bare exchange.")
    if not all(measurement["passed"] for measurement in measurements):
        raise typer.Exit(1)


def _row(measurement: "FigureResult") -> tuple[str, ...]:
    bounds = (f"{measurement[key]:g}" if key in measurement else "" for key in ("must", "aim"))
    value = f"{measurement['value']:,.2f} {measurement['unit']}"
    return measurement["title"], value, *bounds, "" if measurement["passed"] else "MISSED"
