"""`fleetctl meter clone` and `diff`."""

import sys
from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer
from typer import Argument, Option

from emcm.cli.connection import ConnectionFlags, port_is_optional, with_connection
from emcm.cli.meter_common import Layouts, load_layouts, run_in_session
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

    skipped = [table_name(parse_table(name)) for name in _split_names(skip)]
    files = load_layouts(layouts)
    check_writable(output)
    snapshot = run_in_session(
        connection, lambda client: save_clone(client, output, files, skipped, _show_progress), files
    )
    refused = {table_name(table): describe_code(code) for table, code in snapshot.refused.items()}
    _warn_of_gaps(snapshot)
    size = sum(map(len, snapshot.tables.values()))
    if as_json:
        tables = [table_name(table) for table in snapshot.tables]
        say_json({"file": str(output), "tables": tables, "bytes": size, "refused": refused})
    else:
        say(f"wrote {output} (tables: {len(snapshot.tables)}, bytes: {size:,}, refused: {len(refused)})")


def _warn_of_gaps(snapshot: "TableSnapshot") -> None:
    """Warn of each table that the clone lacks, or may have only a part of."""
    from emcm.protocols.c1218.services import ResponseCode, describe_code

    for table, code in snapshot.refused.items():
        name = table_name(table)
        answer = describe_code(code)
        if table in snapshot.endless:
            note(f"warning: {name} goes on past the limit of a read, so the clone refuses it with {answer}")
        else:
            note(f"warning: the meter refused {name} with {answer}, and so will the clone")
    if ResponseCode.ISC in snapshot.refused.values():
        note("warning: a password of a higher level may give a fuller copy")
    for table, size in snapshot.short_tables().items():
        given = f"the meter gave {len(snapshot.tables[table]):,} bytes of {table_name(table)}"
        note(f"warning: {given}, but its layout has {size:,}, so the copy may be incomplete")


@port_is_optional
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

    has_meter = connection.port is not None
    if len(profiles) != (1 if has_meter else 2):
        raise InputError("a diff needs two things to compare", "give a profile and --port, or two profiles")
    ignored = [normal_path(name) for name in _split_names(ignore)]
    files = load_layouts(layouts)
    now_us = system_time_us()

    def snapshot_of(profile: str) -> "TableSnapshot":
        return event_loop.run(RehearsalMeter(load_profile(profile), now_us).snapshot())

    first = snapshot_of(profiles[0])
    if has_meter:
        # An ignored table is not read, unless it sizes others.
        needed = {table_name(table) for each in first.catalog.tables.values() for table in each.needs}
        unread = [name for name in ignored if name.isalnum() and name not in needed]
        second = run_in_session(connection, lambda client: client.snapshot(unread, _show_progress), files)
    else:
        second = snapshot_of(profiles[1])
    if layouts:
        second = replace(second, catalog=files.catalog)
    comparison = compare(first, second, ignored)
    if everything:
        differences = sorted(comparison.differences + comparison.readings, key=lambda each: each.table)
        reading_tables = []
    else:
        differences = comparison.differences
        reading_tables = _tables_of(comparison.readings)
    _say_diff(differences, reading_tables, comparison.not_compared, as_json)
    if differences:
        raise typer.Exit(1)


def _say_diff(
    differences: Sequence["Difference"],
    reading_tables: Sequence[str],
    not_compared: Sequence[str],
    as_json: bool,
) -> None:
    """Print the differences. The tables whose readings differ, as they do with time, are only named."""
    if not_compared:
        note(f"warning: not compared, as neither side gives them: {', '.join(not_compared)}")
    if as_json:
        gaps = {"not_compared": not_compared} if not_compared else {}
        say_json(
            {"differences": [each.as_json() for each in differences], "readings": reading_tables, **gaps}
        )
    else:
        say("\n".join(map(str, differences)) or "no differences")
        if reading_tables:
            note(f"readings differ in {', '.join(reading_tables)}; --all lists them")


def _tables_of(differences: "list[Difference]") -> list[str]:
    return list(dict.fromkeys(table_name(each.table) for each in differences))


def _split_names(given: list[str] | None) -> list[str]:
    return [name.strip() for names in given or () for name in names.split(",") if name.strip()]


def _show_progress(table: int) -> None:
    """Show on a terminal which table is being read, since at 9600 baud a whole meter takes minutes."""
    if sys.stderr.isatty():
        print(f"reading {table_name(table):8}", end="\r", file=sys.stderr, flush=True)
