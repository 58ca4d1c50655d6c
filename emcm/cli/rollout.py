"""`fleetctl rollout`: planning a change, applying it, checking it, and going back."""

from dataclasses import asdict, dataclass
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

from typer import Argument, Exit, Option

from emcm.cli.campaign_common import Gate, HaltOn, Waves, WaveTimeout
from emcm.cli.options import Json, Output, To, group, with_flags
from emcm.cli.output import say, say_json
from emcm.cli.rollout_common import (
    DEFAULT_READ_TIMEOUT,
    FleetCaller,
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
from emcm.cli.shared import say_rows, write_export
from emcm.formats.files import check_writable
from emcm.runtime.state_queries import query
from emcm.views import rollout_text

if TYPE_CHECKING:
    from emcm.rollout.reports import RolloutReport
    from emcm.rollout.request import Kind, Request, RolloutPolicy

app = group("Plan a change, apply it and check each meter, or roll it back.")
ChangeFile = Annotated[
    Path, Argument(metavar="FILE", help="A target, or an ordinary program.", show_default=False)
]
Id = Annotated[int, Argument(metavar="ID", min=0, max=1 << 62, help="The rollout.", show_default=False)]


@dataclass(frozen=True)
class WaveFlags:
    """How a rollout or a rollback goes out. Each field is a flag."""

    waves: Waves = None
    halt_on: HaltOn = None
    wave_timeout: WaveTimeout = None
    gate: Gate = False
    start: Annotated[
        str | None, Option(metavar="T", help="Write no sooner: a time, or how long from now, like 6h.")
    ] = None
    expiry: Annotated[str | None, Option(metavar="T", help="Begin no write from then on.")] = None
    read_timeout: ReadTimeout = DEFAULT_READ_TIMEOUT

    def policy(self, caller: FleetCaller, *, skip_blocked: bool = False) -> "RolloutPolicy":
        from emcm.controller.times import parse_moment
        from emcm.runtime.arguments.rollouts import parse_rollout_policy

        def parse_when(text: str) -> int:
            return parse_moment(text, caller.zone(), caller.now_us())

        return parse_rollout_policy(parse_when, skip_blocked=skip_blocked, **asdict(self))


with_waves = with_flags("going_out", WaveFlags)


@app.command()
@with_fleet
def plan(
    change_file: ChangeFile,
    fleet: FleetFlags,
    to: To = "all",
    read_timeout: ReadTimeout = DEFAULT_READ_TIMEOUT,
    no_wait: NoWait = False,
    in_full: InFull = False,
    as_json: Json = False,
) -> None:
    """Show what a change would do, and write to no meter. It is rehearsed on a clone of each variant."""
    from emcm.rollout.request import Kind
    from emcm.runtime.arguments.rollouts import parse_reading_policy

    policy = parse_reading_policy(read_timeout)
    with reaching_fleet(fleet) as caller:
        request = _to_request(Kind.PLAN, change_file, to, policy, caller)
        accepted = caller.call(wait=not no_wait, start=request.to_json())
        if no_wait:
            say_accepted(accepted, caller, as_json)
        else:
            say_plan(read_record(caller.state, accepted["id"]), in_full, as_json)


@app.command()
@with_fleet
@with_waves
def apply(
    change_file: ChangeFile,
    going_out: WaveFlags,
    fleet: FleetFlags,
    to: To = "all",
    skip_blocked: Annotated[
        bool, Option("--skip-blocked", help="Change the other meters, though some are blocked.")
    ] = False,
    no_wait: NoWait = False,
    in_full: InFull = False,
    as_json: Json = False,
) -> None:
    """Plan a change, keep each meter's old bytes, write in waves, and read each meter back."""
    from emcm.rollout.request import Kind

    with reaching_fleet(fleet, writes=True) as caller:
        policy = going_out.policy(caller, skip_blocked=skip_blocked)
        request = _to_request(Kind.APPLY, change_file, to, policy, caller)
        _call_and_report(caller, {"start": request.to_json()}, no_wait, in_full, as_json)


@app.command()
@with_fleet
@with_waves
def rollback(
    rollout_id: Id,
    going_out: WaveFlags,
    fleet: FleetFlags,
    to: To = "all",
    no_wait: NoWait = False,
    in_full: InFull = False,
    as_json: Json = False,
) -> None:
    """Give each meter of a rollout its own old bytes back. That is a rollout too, with its own number."""
    from emcm.rollout.request import Kind, Request

    fleet.check_state_is_kept()
    with reaching_fleet(fleet) as caller:
        request = Request(Kind.ROLLBACK, to=to, policy=going_out.policy(caller), undoes=rollout_id)
        _call_and_report(caller, {"start": request.to_json()}, no_wait, in_full, as_json)


@app.command()
@with_fleet
def check(
    rollout_id: Id,
    fleet: FleetFlags,
    every_meter: Annotated[bool, Option("--every-meter", help="Read those that are done, too.")] = False,
    no_wait: NoWait = False,
    in_full: InFull = False,
    as_json: Json = False,
) -> None:
    """Read again the meters whose verdict is unknown, partial or untouched. It writes to none."""
    _steer(fleet, {"check": {"rollout": rollout_id, "every_meter": every_meter}}, no_wait, in_full, as_json)


@app.command()
@with_fleet
def resume(
    rollout_id: Id, fleet: FleetFlags, no_wait: NoWait = False, in_full: InFull = False, as_json: Json = False
) -> None:
    """Send the next wave of a halted rollout, or go on with one that was interrupted."""
    _steer(fleet, {"resume": rollout_id}, no_wait, in_full, as_json)


@app.command()
@with_fleet
def abort(
    rollout_id: Id, fleet: FleetFlags, no_wait: NoWait = False, in_full: InFull = False, as_json: Json = False
) -> None:
    """Send nothing more, withdraw the programs that have not run, and read back. It undoes nothing."""
    _steer(fleet, {"abort": rollout_id}, no_wait, in_full, as_json)


@app.command()
@with_fleet
def wait(rollout_id: Id, fleet: FleetFlags, in_full: InFull = False, as_json: Json = False) -> None:
    """Wait until a rollout has stopped, and print its report."""
    _steer(fleet, {"find": {"number": rollout_id}}, False, in_full, as_json)


@app.command()
@with_fleet
def status(rollout_id: Id, fleet: FleetFlags, in_full: InFull = False, as_json: Json = False) -> None:
    """Print a rollout's report as it stands."""
    state = fleet.stored_state()
    _say_report(state, _find(state, rollout_id), fleet.as_typed(), in_full, as_json)


@app.command("list")
@with_fleet
def list_(fleet: FleetFlags, as_json: Json = False) -> None:
    """List the rollouts and rollbacks."""
    from emcm.rollout.reports import list_rollouts

    rollouts = query(fleet.stored_state(), list_rollouts)
    in_words = [{**each, "meters": rollout_text.counts_in_words(each["meters"])} for each in rollouts]
    columns = ("rollout", "file", "rollback_of", "state", "started", "meters")
    say_rows(rollouts if as_json else in_words, columns, "There are no rollouts.", as_json)


@app.command()
@with_fleet
def results(rollout_id: Id, fleet: FleetFlags, output: Output = None, as_json: Json = False) -> None:
    """Write CSV with a row for each meter: its verdict, and its values before and after."""
    from emcm.rollout.results import rollout_csv, rollout_results

    if output is not None:
        check_writable(output)
    state = fleet.stored_state()
    meters = rollout_results(read_record(state, _find(state, rollout_id), with_snapshots=True))
    write_export(rollout_csv(meters), meters, output, as_json)


@app.command()
def schema(_as_json: Json = False) -> None:
    """Print the JSON Schema of a target file."""
    from emcm.rollout.target import target_schema

    say(target_schema())


def _to_request(kind: "Kind", file: Path, to: str, policy: "RolloutPolicy", caller: FleetCaller) -> "Request":
    from emcm.rollout.request import Request, load_change
    from emcm.runtime.arguments.campaigns import shown_name

    return Request(kind, shown_name(file), to, load_change(file, caller.zone), policy)


def _find(state: Path, number: int) -> int:
    """Return the stored id of the rollout that users know by a number."""
    from emcm.rollout.stored import find_rollout

    return query(state, partial(find_rollout, number=number)).id


def _steer(fleet: FleetFlags, call: dict[str, Any], no_wait: bool, in_full: bool, as_json: bool) -> None:
    fleet.check_state_is_kept()
    with reaching_fleet(fleet) as caller:
        _call_and_report(caller, call, no_wait, in_full, as_json)


def _call_and_report(
    caller: FleetCaller, call: dict[str, Any], no_wait: bool, in_full: bool, as_json: bool
) -> None:
    """Make a call, wait for its rollout, and print the report. Exit with 1 unless it has succeeded."""
    from emcm.rollout.reports import has_succeeded

    accepted = caller.call(wait=not no_wait, **call)
    if no_wait:
        say_accepted(accepted, caller, as_json)
    elif not has_succeeded(_say_report(caller.state, accepted["id"], caller.later_flags, in_full, as_json)):
        raise Exit(1)


def _say_report(state: Path, id_: int, flags: str | None, in_full: bool, as_json: bool) -> "RolloutReport":
    from emcm.rollout.reports import rollout_report

    report = query(state, lambda store: rollout_report(store, id_))
    if as_json:
        say_json(report)
    else:
        say(rollout_text.describe_rollout(report, in_full=in_full, flags=flags))
    return report
