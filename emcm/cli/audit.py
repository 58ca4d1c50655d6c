"""`fleetctl audit`: finding out what is in the meters."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from typer import Exit, Option

from emcm.cli.options import Json, To, parsed
from emcm.cli.output import note, say, say_json
from emcm.cli.rollout_common import (
    DEFAULT_READ_TIMEOUT,
    FleetFlags,
    InFull,
    NoWait,
    ReadTimeout,
    parse_read_timeout,
    reaching_fleet,
    read_record,
    say_accepted,
    say_plan,
    with_fleet,
)
from emcm.formats.files import check_writable, write_file
from emcm.formats.values import printable, storable
from emcm.kernel.errors import InputError
from emcm.views import rollout_text

if TYPE_CHECKING:
    from emcm.rollout.request import Request
    from emcm.rollout.stored import RolloutRecord


@with_fleet
def audit(
    fleet: FleetFlags,
    to: To = "all",
    tables: Annotated[
        str | None, Option(metavar="LIST", help="Read these, like ST13,ST54, in place of the usual ones.")
    ] = None,
    golden: Annotated[
        str | None, Option(metavar="PROFILE", help="Compare each meter with this profile or clone.")
    ] = None,
    target: Annotated[
        Path | None, Option(metavar="FILE", help="Compare each meter with this target.")
    ] = None,
    output: Annotated[
        Path | None, Option("-o", "--output", metavar="FILE", help="Write CSV, with a row for each meter.")
    ] = None,
    save_groups: Annotated[
        str | None,
        Option(metavar="PREFIX", help="Save each variant as a group: PREFIX-1, PREFIX-2 and so on."),
    ] = None,
    read_timeout: ReadTimeout = DEFAULT_READ_TIMEOUT,
    no_wait: NoWait = False,
    result: Annotated[
        int | None,
        Option(metavar="N", min=1, max=1 << 62, help="Wait for an audit or plan that --no-wait started."),
    ] = None,
    in_full: InFull = False,
    as_json: Json = False,
) -> None:
    """Read each meter's configuration, group equal meters into variants, and say how those differ."""
    if output is not None:
        if no_wait:
            raise InputError(
                "-o needs the audit's result, and --no-wait returns before that", "give it to --result"
            )
        check_writable(output)
    call: dict[str, object]
    if result is None:
        call = {"start": _to_request(to, tables, golden, target, save_groups, read_timeout).to_json()}
    elif tables or golden or target or save_groups or to != "all":
        raise InputError(
            "--result shows an audit as it was asked for", "leave out the flags that ask for one"
        )
    else:
        fleet.check_state_is_kept()
        call = {"find": {"number": result, "is_audit": True}}
    with reaching_fleet(fleet) as caller:
        accepted = caller.call(wait=not no_wait, **call)
        if no_wait:
            say_accepted(accepted, caller, as_json)
            return
        record = read_record(caller.state, accepted["id"])
    if accepted["kind"] == "plan":
        say_plan(record, in_full, as_json)
    else:
        _say_audit(record, output, in_full, as_json)


def _to_request(
    to: str,
    tables: str | None,
    golden: str | None,
    target: Path | None,
    prefix: str | None,
    read_timeout: str,
) -> "Request":
    from emcm.models.profile_file import load_profile
    from emcm.rollout.request import GoldenMeter, Kind, Request, RolloutPolicy
    from emcm.rollout.target import load_target
    from emcm.rollout.target_change import TargetChange

    if golden is not None and target is not None:
        raise InputError("--golden and --target each say what to compare with", "give one of them")
    return Request(
        Kind.AUDIT,
        name=printable(storable(Path(golden or target or "").name)),
        to=to,
        change=None if target is None else TargetChange(load_target(target)),
        policy=RolloutPolicy(read_timeout_us=parse_read_timeout(read_timeout)),
        tables=parsed("--tables", _parse_tables, tables) or (),
        golden=None if golden is None else GoldenMeter.of(load_profile(golden)),
        group_prefix=prefix,
    )


def _parse_tables(text: str) -> list[int]:
    from emcm.protocols.c1219.ids import parse_table, table_name
    from emcm.rollout.configuration import READING_TABLES

    tables = [parse_table(name) for name in text.split(",")]
    readings = [table_name(table) for table in tables if table in READING_TABLES]
    if len(readings) == len(tables):
        raise InputError(
            f"a meter changes {readings[0]} by itself, so no audit compares it", "see `fleetctl read`"
        )
    if readings:
        note(f"warning: left aside, as a meter changes it by itself: {', '.join(readings)}")
    return tables


def _say_audit(record: "RolloutRecord", output: Path | None, in_full: bool, as_json: bool) -> None:
    """Print an audit and write its CSV. Exit with 1 if anything differs, is unread, or went wrong."""
    from emcm.rollout.reports import audit_report, is_clean
    from emcm.rollout.results import audit_csv

    report = audit_report(record)
    if as_json:
        say_json(report)
    else:
        say(rollout_text.describe_audit(report, in_full=in_full))
    if output is not None:
        write_file(output, audit_csv(record).encode())
    if not is_clean(report):
        raise Exit(1)
