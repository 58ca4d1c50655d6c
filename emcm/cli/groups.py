"""`fleetctl group`: importing, exporting and removing named sets of endpoints."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from typer import Argument, Option

from emcm.cli.options import DEFAULT_STATE, DryRun, IgnoredFleetFile, Json, Output, State, group
from emcm.cli.shared import reporting_skipped_rows, say_change, say_rows, write_export
from emcm.kernel.notation import format_endpoint
from emcm.runtime import socket_client
from emcm.runtime.state_queries import query

if TYPE_CHECKING:
    from emcm.controller.inventory.groups import GroupImported

app = group("Manage named sets of endpoints, which --to can address.")
Name = Annotated[str, Argument(metavar="NAME", help="The group.", show_default=False)]


@app.command("import")
def import_(
    name: Name,
    file: Annotated[
        Path, Argument(metavar="FILE", help="An id on each line, or CSV with a column endpoint.")
    ],
    parent: Annotated[
        str | None, Option(metavar="NAME", help="Make it a subgroup of this one, or with '' of none.")
    ] = None,
    dry_run: DryRun = False,
    state: State = DEFAULT_STATE,
    as_json: Json = False,
    _file: IgnoredFleetFile = None,
) -> None:
    """Make a group on a live fleet, or replace its members."""
    from emcm.controller.inventory.files import read_members

    with reporting_skipped_rows(file) as skipped:
        sheet = read_members(file, skipped)
    call = {"name": name, "parent": parent, "sheet": sheet, "dry_run": dry_run}
    answer: GroupImported = socket_client.call(state, operate={"group": call})
    moves = f"{answer['added']:,} added, {answer['removed']:,} removed"
    say_change(answer, f"Group {answer['name']}: {moves}, {answer['size']:,} in all.", as_json)


@app.command()
def export(
    name: Name,
    output: Output = None,
    state: State = DEFAULT_STATE,
    as_json: Json = False,
    _file: IgnoredFleetFile = None,
) -> None:
    """Write a group's ids as CSV."""
    from emcm.controller.inventory.snapshot import read_snapshot
    from emcm.controller.targets import find_group
    from emcm.formats.spreadsheet import to_csv

    addresses = find_group(name, query(state, read_snapshot).groups)
    ids = [format_endpoint(address) for address in addresses]
    write_export(to_csv(["endpoint"], ([id_] for id_ in ids)), ids, output, as_json)


@app.command("list")
def list_(state: State = DEFAULT_STATE, as_json: Json = False, _file: IgnoredFleetFile = None) -> None:
    """List the fleet's own groups, and those that were imported."""
    from emcm.controller.inventory.snapshot import read_snapshot

    groups = query(state, read_snapshot).list_groups()
    in_words = [{**each, "imported": "yes" if each["imported"] else "no"} for each in groups]
    rows = groups if as_json else in_words
    say_rows(rows, ("name", "size", "imported", "parent"), "There are no groups.", as_json)


@app.command()
def remove(
    name: Name, state: State = DEFAULT_STATE, as_json: Json = False, _file: IgnoredFleetFile = None
) -> None:
    """Remove an imported group. Its endpoints stay in the fleet."""
    answer = socket_client.call(state, operate={"remove_group": name})
    say_change(answer, f"Removed the group {name}.", as_json)
