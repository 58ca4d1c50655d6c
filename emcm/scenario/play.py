"""Running a scenario to its result.

After its own steps, every fault is healed. Each campaign and each rollout then has to end, and each endpoint
has to answer one ordinary request. The checkers watch throughout.
"""

from collections import Counter
from collections.abc import Callable, Iterable, Mapping
from contextlib import suppress
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path
from tempfile import TemporaryDirectory

from emcm.client.trace import tap_for
from emcm.controller import queries, reports
from emcm.controller.stored import DOUBTFUL, HALTED, RUNNING, SUCCESS
from emcm.fleet.fleet import RunningFleet, open_fleet
from emcm.kernel import event_loop
from emcm.kernel.clock import DAY, MINUTE
from emcm.kernel.errors import EmcmError, InputError, where_raised
from emcm.kernel.notation import format_endpoint
from emcm.protocols import ota
from emcm.protocols.pb import program_pb2 as pb
from emcm.scenario.checkers import Checker, Violation, limits
from emcm.scenario.checkers.verdicts import MemberVerdict, VerdictChecker
from emcm.scenario.context import EXPECTATION, ScenarioContext
from emcm.scenario.file import Scenario
from emcm.scenario.steps import Step
from emcm.scenario.steps.outcomes import PATIENCE_US, await_campaign
from emcm.scenario.timeline import Timeline

RECOVERY = "recovers"
CRASH = "no_crash"
_READ = pb.Operation(action=pb.C1219_ACTION_READ, tableType=pb.STD_TBL, tableNum=1)
# A retry lets it outlast a session that a fault left open on the meter.
_ORDINARY_REQUEST = ota.seal(
    ota.Opcode.REQUEST, pb.C1219Req(numRetries=1, operations=[_READ]).SerializeToString()
)
_LINES_SHOWN = 30


@dataclass(slots=True)
class ScenarioResult:
    """How a scenario went. It passed if it has no `violation`; otherwise `place` says where that arose."""

    name: str
    timeline: Timeline
    violation: Violation | None = None
    place: str = ""
    fired: Counter[str] | None = None
    attempts: int = 0  # that endpoints made at the scenario's programs
    g3_polls: int = 0
    # If they were asked for, and the scenario ran to its end.
    verdicts: list[MemberVerdict] = field(default_factory=list)
    # How many of each verdict that its rollouts gave were held against the meters.
    rollout_verdicts: Counter[str] = field(default_factory=Counter)

    def explain(self) -> str:
        """Say what failed, with the timeline of the endpoint concerned."""
        assert self.violation is not None
        head = f"{self.place}: {self.violation.invariant}: {self.violation.describe()}"
        return "\n".join((head, *self.timeline.lines(self.violation.address, _LINES_SHOWN)))


def play(
    scenario: Scenario, trace: int | None = None, *, with_verdicts: bool = False, in_memory: bool = False
) -> ScenarioResult:
    """Run a scenario in a temporary state. `trace` is an endpoint whose packets go into the timeline.

    `with_verdicts` asks what each request did to its meter. A strict scenario always asks that.
    `in_memory` keeps the database off the disk, which is quicker and gives the same result.
    """
    with_verdicts = with_verdicts or scenario.is_strict
    if in_memory:
        return event_loop.run(_play(scenario, None, trace, with_verdicts))
    with TemporaryDirectory(prefix="emcm-") as folder:
        return event_loop.run(_play(scenario, Path(folder), trace, with_verdicts))


async def _play(
    scenario: Scenario, state: Path | None, trace: int | None, with_verdicts: bool
) -> ScenarioResult:
    """Run the scenario in `state` or in memory, and turn whatever stops it into a violation."""
    result = ScenarioResult(scenario.name, Timeline(), place=scenario.file)
    async with open_fleet(
        scenario.config, state, log_level="debug", listener=result.timeline.on_event
    ) as fleet:
        context = ScenarioContext(fleet, result.timeline, extra=_extra_checkers(scenario, with_verdicts))
        result.fired = context.injector.fired
        if trace is not None:
            fleet.radio.meter_lines.taps[trace] = tap_for(partial(result.timeline.show, trace))
        try:
            await fleet.run(_play_to_the_end(context, scenario, result))
            if with_verdicts:
                await fleet.run(_give_verdicts(context, scenario, result))
        except Violation as violation:
            result.violation = violation
        except InputError:
            raise
        except Exception as error:
            # A crash is a finding like any other, to be replayed and shrunk.
            result.violation = Violation(CRASH, f"{error!r} in {where_raised(error)}")
        finally:
            await context.close()
        if context.violations:
            # What a checker has reported is the cause of whatever else has failed.
            result.violation = context.violations[0]
        if scenario.has_rollouts:
            from emcm.scenario.rollouts.checker import RolloutChecker

            result.rollout_verdicts = context.checker(RolloutChecker).verdicts_checked
    return result


def _extra_checkers(scenario: Scenario, with_verdicts: bool) -> list[type[Checker]]:
    """Return the checkers that only some scenarios need."""
    extra: list[type[Checker]] = [VerdictChecker] if with_verdicts else []
    if scenario.has_rollouts:
        from emcm.scenario.rollouts.checker import RolloutChecker

        extra.append(RolloutChecker)
    return extra


async def play_steps(
    context: ScenarioContext,
    file: str,
    steps: Iterable[Step],
    on_step: Callable[[Step], None] = lambda _: None,
) -> None:
    """Play steps in order, with the checkers after each. Call it while the fleet's clock runs."""
    for step in steps:
        on_step(step)
        context.timeline.note(None, f"step: {step.verb}")
        try:
            await step.play(context)
        except InputError as error:
            raise error.at(file, step.line) from None
        except EmcmError as error:
            raise Violation(EXPECTATION, str(error)) from None
        for checker in context.checkers:
            await checker.between_steps()
        if context.violations:
            raise context.violations[0]


async def _play_to_the_end(context: ScenarioContext, scenario: Scenario, result: ScenarioResult) -> None:
    """Play the steps, heal, demand an ending and an ordinary request, and let the checkers finish."""

    def on_step(step: Step) -> None:
        result.place = f"{scenario.file}:{step.line}"

    def on_event(event: Mapping[str, object]) -> None:
        if event["event"] == "operation" and event["index"] == 0:
            result.attempts += 1
        elif event["event"] == "polled":
            result.g3_polls += 1

    context.timeline.listeners.append(on_event)
    await play_steps(context, scenario.file, scenario.steps, on_step)
    for line, injection in context.injections:
        if not injection.fired:
            result.place = f"{scenario.file}:{line}"
            raise Violation(EXPECTATION, "this fault never struck; correct it, or add `may_miss: true`")
    result.place = f"{scenario.file}, after healing"
    await _demand_an_ending(context, scenario)
    context.timeline.listeners.remove(on_event)
    await _send_an_ordinary_request(context)
    for checker in context.checkers:
        await checker.at_end()


async def _give_verdicts(context: ScenarioContext, scenario: Scenario, result: ScenarioResult) -> None:
    """Say what the programs did to the meters. It comes last, so that it hides no fault of emcm's own."""
    checker = context.checker(VerdictChecker)
    result.verdicts = await checker.member_verdicts()
    if scenario.is_strict:
        checker.demand_whole_changes()


async def _demand_an_ending(context: ScenarioContext, scenario: Scenario) -> None:
    """Heal every fault, and let time pass until each endpoint has power and all work has ended."""
    fleet = context.fleet
    context.timeline.note(None, "healing")
    context.injector.heal()
    _end_radio_loss(fleet)
    began_us = fleet.clock.now_us
    # A password that was on the line just then can still lock its endpoint.
    await fleet.advance(MINUTE)
    context.injector.heal()
    while len(fleet.radio.endpoints) < len(fleet.radio.specs) and fleet.clock.now_us < began_us + PATIENCE_US:
        await fleet.advance(max(MINUTE, min(DAY, (fleet.clock.now_us - began_us) // 4)))
    if scenario.has_rollouts:
        await _end_rollouts(context)
    await _end_campaigns(context)
    for checker in context.checkers:
        await checker.between_steps()
    # Silence is an outcome only if something was out of action for about that long.
    if limits.has_time_to_deliver(fleet.config, after_us=began_us - context.timeline.start_us):
        for member in await queries.doubtful_members(fleet.store):
            finding = f"campaign {member.campaign} ended in {member.outcome}, though all was healed"
            raise Violation(RECOVERY, finding, member.address)


async def _end_campaigns(context: ScenarioContext) -> None:
    """Resume each halted campaign, and wait for each to end."""
    fleet = context.fleet
    for id_ in list((await fleet.controller_host.up()).campaigns.known):
        while (campaign := fleet.campaigns.known.get(id_)) and campaign.state in (RUNNING, HALTED):
            if campaign.state == HALTED:
                fleet.campaigns.resume(id_)
            with suppress(InputError):  # a rollout's read is deleted as soon as it is done
                await await_campaign(context, id_, PATIENCE_US)
            if campaign.state == RUNNING:
                break


async def _end_rollouts(context: ScenarioContext) -> None:
    """Take each rollout to its end, and check those that have a meter which is `unknown`."""
    rollouts = context.rollouts()
    if not await rollouts.let_all_stop(PATIENCE_US):
        return  # the checker reports it
    await rollouts.resume_all(PATIENCE_US)
    # A check gives up a meter that is busy, or that still has to run its program.
    await _end_campaigns(context)
    await rollouts.check_all(PATIENCE_US)


def _end_radio_loss(fleet: RunningFleet) -> None:
    """Heal the fleet file's own radio too, as nobody can promise an ending while frames are lost."""
    for cell in fleet.radio.cells:
        cell.access_point.end_loss()


async def _send_an_ordinary_request(context: ScenarioContext) -> None:
    """Check that each idle endpoint can still read ST1."""
    fleet = context.fleet
    idle = [format_endpoint(a) for a in fleet.radio.specs if not fleet.controller.busy_with(a)]
    if not idle:
        return
    context.timeline.note(None, "an ordinary request")
    id_ = await fleet.start_campaign("ordinary", _ORDINARY_REQUEST, ",".join(idle))
    await await_campaign(context, id_, PATIENCE_US)
    for member_result in await reports.results(fleet.store, id_):
        if not _is_as_good_as_can_be(fleet, member_result):
            raise Violation(
                RECOVERY,
                f"an ordinary read of ST1 gave {member_result.outcome or member_result.state}",
                member_result.address,
            )


def _is_as_good_as_can_be(fleet: RunningFleet, member_result: reports.MemberResult) -> bool:
    """Whether the ordinary request succeeded, or failed in a way that the fleet file accounts for."""
    if member_result.outcome in DOUBTFUL:
        return not limits.has_time_to_deliver(fleet.config)
    meter = fleet.radio.meter(member_result.address)
    if meter is not None and not limits.gives_identity(meter.profile):
        return member_result.outcome is not None
    return member_result.outcome == SUCCESS
