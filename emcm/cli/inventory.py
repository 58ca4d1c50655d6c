"""`fleetctl inventory`: importing and exporting the marriages of endpoints to meters."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from typer import Argument, Option

from emcm.cli.options import DEFAULT_STATE, DryRun, IgnoredFleetFile, Json, Output, State, To, group
from emcm.cli.shared import reporting_skipped_rows, say_change, say_rows, write_export
from emcm.runtime import socket_client
from emcm.runtime.state_queries import query

if TYPE_CHECKING:
    from emcm.fleet.imported_devices import MarriagesImported

app = group("Import, export or list which meter each endpoint belongs to.")


@app.command("import")
def import_(
    file: Annotated[
        Path, Argument(metavar="FILE", help="CSV: endpoint, meter_serial, and perhaps meter_type and action.")
    ],
    remove: Annotated[bool, Option("--remove", help="Remove every device that the file lists.")] = False,
    trust_serials: Annotated[
        bool,
        Option("--trust-serials", help="Take serial numbers that look as if a spreadsheet changed them."),
    ] = False,
    dry_run: DryRun = False,
    state: State = DEFAULT_STATE,
    as_json: Json = False,
    _file: IgnoredFleetFile = None,
) -> None:
    """Add, change and remove devices of a live fleet: all of the file, or nothing."""
    from emcm.controller.inventory.files import read_marriages

    with reporting_skipped_rows(file) as skipped:
        marriages = read_marriages(file, remove=remove, skipped=skipped)
    marriages.trust_serials = trust_serials
    marriages.dry_run = dry_run
    answer: MarriagesImported = socket_client.call(state, operate={"marriages": marriages})
    text = "Devices: {added:,} added, {changed:,} changed, {removed:,} removed, {unchanged:,} unchanged."
    say_change(answer, text.format_map(answer), as_json)


@app.command()
def export(
    to: To = "all",
    output: Output = None,
    state: State = DEFAULT_STATE,
    as_json: Json = False,
    _file: IgnoredFleetFile = None,
) -> None:
    """Write the devices as CSV, in the form that `import` takes."""
    from emcm.controller.inventory.snapshot import DEVICE_COLUMNS, list_devices
    from emcm.formats.spreadsheet import to_csv

    devices = query(state, lambda store: list_devices(store, to))
    text = to_csv(DEVICE_COLUMNS, ([device[column] for column in DEVICE_COLUMNS] for device in devices))
    write_export(text, devices, output, as_json)


@app.command("list")
def list_(
    to: To = "all", state: State = DEFAULT_STATE, as_json: Json = False, _file: IgnoredFleetFile = None
) -> None:
    """List the devices."""
    from emcm.controller.inventory.snapshot import DEVICE_COLUMNS, list_devices

    devices = query(state, lambda store: list_devices(store, to))
    say_rows(devices, (*DEVICE_COLUMNS, "group"), "There are no devices.", as_json)
