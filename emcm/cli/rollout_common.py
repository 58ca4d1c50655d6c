"""What `fleetctl audit` and `fleetctl rollout` share: reaching a live or a virtual fleet, and the reports."""

import os
import shutil
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, replace
from datetime import tzinfo
from pathlib import Path
from shlex import quote
from tempfile import mkdtemp
from typing import TYPE_CHECKING, Annotated, Any

from typer import Exit, Option

from emcm.cli.options import DEFAULT_STATE, Jobs, with_flags
from emcm.cli.output import note, say, say_json
from emcm.cli.shared import live_fleet_zone, load_fleet_file, progress_bar
from emcm.cli.stopping import deferring_signals
from emcm.formats.values import parse_time
from emcm.kernel.clock import system_time_us
from emcm.kernel.errors import InputError
from emcm.runtime import socket_client
from emcm.runtime.state_queries import query
from emcm.views import rollout_text

if TYPE_CHECKING:
    from emcm.fleet.config import FleetConfig
    from emcm.rollout.run_context import Progress
    from emcm.rollout.stored import RolloutRecord
    from emcm.runtime.rollout_commands import Accepted

InFull = Annotated[bool, Option("--all", help="Leave nothing out of the report, however long it gets.")]
NoWait = Annotated[bool, Option("--no-wait", help="Start it, and return at once.")]
ReadTimeout = Annotated[
    str,
    Option(
        metavar="D", help="Give silent meters up as unread once none has answered for this much fleet time."
    ),
]
DEFAULT_READ_TIMEOUT = "30m"


@dataclass(frozen=True)
class FleetFlags:
    """Which fleet a command works on. Each field is a flag."""

    file: Annotated[
        Path | None,
        Option(
            "-f", "--file", metavar="FILE", help="Build this fleet in virtual time, in place of the live one."
        ),
    ] = None
    state: Annotated[
        Path | None,
        Option(metavar="DIR", help="The fleet's state. With -f, the default is a temporary one."),
    ] = None
    jobs: Jobs = 1

    @property
    def live_state(self) -> Path:
        return self.state or Path(os.environ.get("EMCM_STATE") or DEFAULT_STATE)

    def as_typed(self) -> str:
        """Return them as a later command would give them, each behind a space."""
        given = {"-f": self.file, "--state": self.state}
        return "".join(f" {flag} {quote(str(path))}" for flag, path in given.items() if path is not None)

    def check_state_is_kept(self) -> None:
        """Raise InputError if the state would be a temporary one, which has no earlier rollouts."""
        if self.file is not None and self.state is None:
            raise InputError("a temporary state has no rollouts", "give the --state that `apply` was given")

    def stored_state(self) -> Path:
        """Return the state for a command about an earlier rollout. Raises InputError."""
        self.check_state_is_kept()
        return self.live_state


# Gives a command the flags of `FleetFlags`, which it receives as its parameter `fleet`.
with_fleet = with_flags("fleet", FleetFlags)


class FleetCaller:
    """Makes calls on the live fleet, or with `config` on one that is built for each call."""

    def __init__(
        self, flags: FleetFlags, config: "FleetConfig | None", *, is_temporary: bool = False
    ) -> None:
        self.state = flags.live_state
        # What a later command needs to reach this fleet, if any can.
        self.later_flags = None if is_temporary else flags.as_typed()
        self._config = config
        self._jobs = flags.jobs
        self._is_temporary = is_temporary

    @property
    def is_live(self) -> bool:
        return self._config is None

    def zone(self) -> tzinfo | None:
        return live_fleet_zone(self.state) if self._config is None else self._config.zone

    def now_us(self) -> int:
        from emcm.fleet.fleet import time_reached_us

        if self._config is None:
            return parse_time(socket_client.call(self.state, status={})["time"])
        if self._config.has_real_meter:
            return system_time_us()
        return time_reached_us(self._config, self.state)

    def call(self, *, wait: bool, **call: Any) -> "Accepted":
        """Make a call of rollout.proto. With `wait`, show its progress until it has stopped."""
        if self._is_temporary and not wait:
            raise InputError("--no-wait would lose the work with the temporary state", "give --state too")
        if self._config is not None:
            return self._call_virtual_fleet(self._config, call, wait)
        accepted: Accepted = socket_client.call(self.state, rollout=call)
        if wait:
            self._wait_for_live_fleet(accepted)
        return accepted

    def _wait_for_live_fleet(self, accepted: "Accepted") -> None:
        from emcm.runtime.following import follow_rollout

        with (
            _showing_progress() as show,
            deferring_signals(lambda: self._how_to_go_on(accepted)) as checkpoint,
        ):
            for progress in follow_rollout(self.state, accepted["id"]):
                checkpoint()
                show(progress)

    def _call_virtual_fleet(self, config: "FleetConfig", call: dict[str, Any], wait: bool) -> "Accepted":
        from emcm.protocols.pb.rollout_pb2 import Call
        from emcm.runtime.virtual_rollout import VirtualCall, divide_for_call

        message = Call(**call)
        division = divide_for_call(config, self.state, message, self._jobs, note)
        accepted: list[Accepted] = []

        def describe() -> str:
            is_kept = accepted and not self._is_temporary and division is None
            if not is_kept:
                return "nothing of this run was kept; run the command again"
            return self._how_to_go_on(accepted[0])

        with _showing_progress() as show, deferring_signals(describe) as checkpoint:
            virtual_call = VirtualCall(config, message, accepted.append, on_progress=show if wait else None)
            return virtual_call.run(self.state, division, checkpoint)

    def _how_to_go_on(self, accepted: "Accepted") -> str:
        command = f"{follow_command(accepted)}{self.later_flags}"
        if self._config is None:
            return f"it goes on in the fleet; follow it with `{command}`"
        warning = "a real meter may be half programmed; " if self._config.has_real_meter else ""
        return f"{warning}it is kept; go on with `{command}`"


@contextmanager
def reaching_fleet(flags: FleetFlags, *, writes: bool = False) -> Iterator[FleetCaller]:
    """Yield the way to the fleet that the flags name. A temporary state lasts until the block ends."""
    if flags.file is None:
        if flags.jobs != 1:
            raise InputError(
                "--jobs splits a fleet in virtual time, not the live one", "give -f, or leave it out"
            )
        try:
            yield FleetCaller(flags, None)
        except socket_client.NoFleetError as error:
            error.fix += ", or give -f FILE to build one in virtual time"
            raise
        return
    config = load_fleet_file(flags.file, None)
    if flags.state is not None:
        yield FleetCaller(flags, config)
        return
    folder = Path(mkdtemp(prefix="emcm-"))
    if writes and config.has_real_meter:
        note(f"a rollback of a real meter needs its old bytes, so the state is kept: --state {folder}")
        yield FleetCaller(replace(flags, state=folder), config)
        return
    try:
        yield FleetCaller(replace(flags, state=folder), config, is_temporary=True)
    finally:
        shutil.rmtree(folder, ignore_errors=True)


def follow_command(accepted: "Accepted") -> str:
    if accepted["kind"] in ("audit", "plan"):
        return f"fleetctl audit --result {accepted['number']}"
    return f"fleetctl rollout wait {accepted['number']}"


def say_accepted(accepted: "Accepted", caller: FleetCaller, as_json: bool) -> None:
    """Print what `--no-wait` has started."""
    noun = "audit" if accepted["kind"] in ("audit", "plan") else "rollout"
    if as_json:
        say_json({noun: accepted["number"], "state": accepted["state"]})
    else:
        command = f"{follow_command(accepted)}{caller.later_flags}"
        if caller.is_live:
            say(f"{noun.title()} {accepted['number']} is {accepted['state']}. Follow it with: {command}")
        else:
            say(f"{noun.title()} {accepted['number']} is stored. Run it with: {command}")


def read_record(state: Path, id_: int, *, with_snapshots: bool = False) -> "RolloutRecord":
    from emcm.rollout.stored import load_record

    return query(state, lambda store: load_record(store, id_, with_snapshots=with_snapshots))


def say_plan(record: "RolloutRecord", in_full: bool, as_json: bool) -> None:
    """Print a plan, and exit with 1 if a meter is blocked or unread."""
    from emcm.rollout.reports import plan_report

    report = plan_report(record)
    if as_json:
        say_json(report)
    else:
        say(rollout_text.describe_plan(report, in_full=in_full))
    if report["state"] != "done" or report["meters"]["blocked"] or report["meters"]["unread"]:
        raise Exit(1)


@contextmanager
def _showing_progress() -> Iterator[Callable[["Progress"], None]]:
    """Yield a function that shows a rollout's progress, with a new bar for each thing that it does."""
    with ExitStack() as stack:
        bars: dict[str, Callable[[int, int], None]] = {}

        def show(progress: "Progress") -> None:
            doing = progress["doing"]
            if doing not in bars:
                stack.close()
                bars.clear()
                bars[doing] = stack.enter_context(progress_bar(doing, progress["unit"]))
            bars[doing](progress["done"], progress["total"])

        yield show
