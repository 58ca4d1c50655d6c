"""`fleetctl meter clone` and `diff`."""

import inspect
import sys
from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer
from typer import Argument, Option

from emcm.cli.connection import ConnectionFlags, with_connection
from emcm.cli.meter_common import Layouts, converse, load_layouts
from emcm.cli.options import Json
from emcm.cli.output import note, say, say_json
from emcm.formats.files import check_writable
from emcm.kernel import event_loop
from emcm.kernel.errors import InputError
from emcm.protocols.c1219.ids import parse_table, table_name

if TYPE_CHECKING:
    from emcm.client.snapshot import TableSnapshot
    from emcm.workbench.diff import Difference


@with_connection
def clone(
    connection: ConnectionFlags,
    output: Annotated[Path, Option("-o", "--output", metavar="FILE", help="The profile to write.")],
    skip: Annotated[
        list[str] | None, Option(metavar="TABLES", help="Tables not to read, like MT5,ST64. Repeatable.")
    ] = None,
    layouts: Layouts = None,
    as_json: Json = False,
) -> None:
    """Copy a meter's tables into a profile. It only reads, and leaves out the security tables."""
    from emcm.protocols.c1218.services import describe_code
    from emcm.workbench.clone import save_clone

    skipped, files = [table_name(parse_table(name)) for name in _split(skip)], load_layouts(layouts)
    check_writable(output)
    copy = converse(connection, lambda client: save_clone(client, output, files, skipped, _progress), files)
    refused = {table_name(table): describe_code(code) for table, code in copy.refused.items()}
    _warn_of_gaps(copy)
    size = sum(map(len, copy.tables.values()))
    if as_json:
        tables = [table_name(table) for table in copy.tables]
        say_json({"file": str(output), "tables": tables, "bytes": size, "refused": refused})
    else:
        say(f"wrote {output} (tables: {len(copy.tables)}, bytes: {size:,}, refused: {len(refused)})")


def _warn_of_gaps(copy: "TableSnapshot") -> None:
    from emcm.protocols.c1218.services import ResponseCode, describe_code

    for table, code in copy.refused.items():
        name, answer = table_name(table), describe_code(code)
        if table in copy.endless:
            note(f"warning: {name} goes on past the limit of a read, so the clone refuses it with {answer}")
        else:
            note(f"warning: the meter refused {name} with {answer}, and so will the clone")
    if ResponseCode.ISC in copy.refused.values():
        note("warning: a password of a higher level may give a fuller copy")
    for table, size in copy.short_tables().items():
        given = f"the meter gave {len(copy.tables[table]):,} bytes of {table_name(table)}"
        note(f"warning: {given}, but its layout has {size:,}, so the copy may be incomplete")


def _port_is_optional(command: Callable[..., None]) -> Callable[..., None]:
    signature = inspect.signature(command)
    flags = [
        each.replace(default=None) if each.name == "port" else each for each in signature.parameters.values()
    ]
    command.__signature__ = signature.replace(parameters=flags)  # type: ignore[attr-defined]
    return command


@_port_is_optional
@with_connection
def diff(
    connection: ConnectionFlags,
    profiles: Annotated[
        list[str],
        Argument(metavar="PROFILE [PROFILE]", help="A clone, or any other profile.", show_default=False),
    ],
    ignore: Annotated[
        list[str] | None, Option(metavar="NAMES", help="Tables and fields to leave aside. Repeatable.")
    ] = None,
    everything: Annotated[
        bool, Option("--all", help="Also compare registers, logs and other tables that change with time.")
    ] = False,
    layouts: Layouts = None,
    as_json: Json = False,
) -> None:
    """Compare a profile with the meter on --port, or with another. It exits 1 if they differ."""
    from dataclasses import replace

    from emcm.kernel.clock import system_time_us
    from emcm.models.profile_file import load_profile
    from emcm.workbench.diff import compare, normal_path
    from emcm.workbench.rehearsal_meter import RehearsalMeter

    if len(profiles) + (connection.port is not None) != 2:
        raise InputError("a diff needs two things to compare", "give a profile and --port, or two profiles")
    aside, files, now_us = (
        [normal_path(name) for name in _split(ignore)],
        load_layouts(layouts),
        system_time_us(),
    )
    sides = [event_loop.run(RehearsalMeter(load_profile(name), now_us).snapshot()) for name in profiles]
    if connection.port is not None:
        # A table that sizes others is read even so.
        needed = {table_name(table) for each in sides[0].catalog.tables.values() for table in each.needs}
        unread = [name for name in aside if name.isalnum() and name not in needed]
        sides.append(converse(connection, lambda client: client.snapshot(unread, _progress), files))
    found = compare(sides[0], replace(sides[1], catalog=files.catalog) if layouts else sides[1], aside)
    shown, moved = found.differences, _tables_of(found.readings)
    if everything:
        shown, moved = sorted(shown + found.readings, key=lambda each: each.table), []
    if found.not_compared:
        note(f"warning: not compared, as neither side gives them: {', '.join(found.not_compared)}")
    if as_json:
        gaps = {"not_compared": found.not_compared} if found.not_compared else {}
        say_json({"differences": [each.as_json() for each in shown], "readings": moved} | gaps)
    else:
        say("\n".join(map(str, shown)) or "no differences")
        if moved:
            note(f"readings differ in {', '.join(moved)}; --all lists them")
    if shown:
        raise typer.Exit(1)


def _tables_of(found: "list[Difference]") -> list[str]:
    return list(dict.fromkeys(table_name(each.table) for each in found))


def _split(given: list[str] | None) -> list[str]:
    return [name.strip() for names in given or () for name in names.split(",") if name.strip()]


def _progress(table: int) -> None:
    """At 9600 baud a whole meter takes minutes."""
    if sys.stderr.isatty():
        print(f"reading {table_name(table):8}", end="\r", file=sys.stderr, flush=True)
