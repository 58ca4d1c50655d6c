"""`fleetctl bench`."""

from pathlib import Path
from typing import Annotated, Any

import typer
from typer import Argument, Option

from emcm.cli.options import Json
from emcm.cli.output import note, say, say_json, say_table


def register(app: typer.Typer) -> None:
    app.command()(bench)


def bench(
    names: Annotated[list[str] | None, Argument(metavar="[FIGURE]...", help="All, if none is named.")] = None,
    quick: Annotated[bool, Option("--quick", help="Leave out those that take minutes or gigabytes.")] = False,
    only_list: Annotated[bool, Option("--list", help="Name the figures, and measure nothing.")] = False,
    as_json: Json = False,
) -> None:
    """Measure the published figures. The exit status is 1 if one misses its bound."""
    from tempfile import TemporaryDirectory

    from emcm.benchmark.all_figures import choose
    from emcm.benchmark.harness import BenchmarkHarness

    figures, taken = choose(names or (), quick=quick), []
    if only_list and as_json:
        say_json([{"name": figure.name, "title": figure.title} for figure in figures])
    elif only_list:
        say_table((figure.name, figure.title) for figure in figures)
    if only_list:
        return
    with TemporaryDirectory(prefix="emcm-bench-") as folder:
        rig = BenchmarkHarness(Path(folder))
        for figure in figures:
            note(f"measuring {figure.name}")
            taken.append(figure.take(rig))
        floor_us = round(rig.typical_floor_us(), 2)
    if as_json:
        say_json({"floor_us": floor_us, "figures": taken})
    else:
        say_table([("Figure", "Measured", "Must", "Aim", ""), *map(_row, taken)])
        say(f"\nThe floor is {floor_us} microseconds of CPU for one bare exchange.")
    if not all(each["passed"] for each in taken):
        raise typer.Exit(1)


def _row(taken: dict[str, Any]) -> tuple[str, ...]:
    bounds = (f"{taken[key]:g}" if key in taken else "" for key in ("must", "aim"))
    value = f"{taken['value']:,.2f} {taken['unit']}"
    return taken["title"], value, *bounds, "" if taken["passed"] else "MISSED"
