"""`fleetctl audit`: finding out what is in the meters."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from typer import Exit, Option

from emcm.cli.options import Json, To
from emcm.cli.output import note, say, say_json
from emcm.cli.rollout_common import (
    DEFAULT_READ_TIMEOUT,
    FleetFlags,
    InFull,
    NoWait,
    ReadTimeout,
    reaching_fleet,
    read_record,
    say_accepted,
    say_plan,
    with_fleet,
)
from emcm.formats.files import check_writable, write_file
from emcm.kernel.errors import InputError
from emcm.views import rollout_text

if TYPE_CHECKING:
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
    """Read each meter's configuration, and show how the meters differ. Equal ones form a variant."""
    from emcm.rollout.target import load_target
    from emcm.runtime.arguments.rollouts import to_audit_request

    if output is not None:
        if no_wait:
            raise InputError(
                "-o needs the audit's result, and --no-wait returns before that", "give it to --result"
            )
        check_writable(output)
    call: dict[str, object]
    if result is None:
        request = to_audit_request(
            to,
            tables=tables,
            golden=golden,
            target=None if target is None else load_target(target),
            save_groups=save_groups,
            read_timeout=read_timeout,
            on_warning=lambda text: note(f"warning: {text}"),
        )
        call = {"start": request.to_json()}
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
