"""Running a scenario: its steps, then healing, an ending, and one ordinary request."""

import traceback
from collections import Counter
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from tempfile import TemporaryDirectory

from emcm.client.trace import TracedLine
from emcm.controller import reports
from emcm.controller.stored import DOUBTFUL, HALTED, RUNNING, SUCCESS
from emcm.fleet.fleet import Fleet, open_fleet
from emcm.kernel import event_loop
from emcm.kernel.clock import DAY, MINUTE
from emcm.kernel.errors import EmcmError, InputError
from emcm.kernel.notation import format_endpoint
from emcm.protocols import ota
from emcm.protocols.pb import program_pb2 as pb
from emcm.scenario.checkers import Violation, limits
from emcm.scenario.context import EXPECTATION, ScenarioContext
from emcm.scenario.file import Scenario
from emcm.scenario.steps import Step
from emcm.scenario.steps.outcomes import PATIENCE_US, await_campaign
from emcm.scenario.timeline import Timeline

RECOVERY, CRASH = "recovers", "no_crash"
_READ = pb.Operation(action=pb.C1219_ACTION_READ, tableType=pb.STD_TBL, tableNum=1)
# A retry lets it outlast a session that a fault left open on the meter.
_ORDINARY = ota.seal(ota.Opcode.REQUEST, pb.C1219Req(numRetries=1, operations=[_READ]).SerializeToString())
_LINES_SHOWN = 30


@dataclass(slots=True)
class ScenarioResult:
    name: str
    timeline: Timeline
    breach: Violation | None = None
    place: str = ""
    fired: Counter[str] | None = None
    attempts: int = 0  # that endpoints made at the scenario's programs
    g3_polls: int = 0

    def explain(self) -> str:
        """What failed, and the timeline of the endpoint concerned."""
        assert self.breach is not None
        address = self.breach.address
        who = "" if address is None else f"{format_endpoint(address)}: "
        head = f"{self.place}: {self.breach.invariant}: {who}{self.breach.detail}"
        return "\n".join((head, *self.timeline.lines(address, _LINES_SHOWN)))


def play(scenario: Scenario, trace: int | None = None) -> ScenarioResult:
    with TemporaryDirectory(prefix="emcm-") as folder:
        return event_loop.run(_play(scenario, Path(folder), trace))


async def _play(scenario: Scenario, state: Path, trace: int | None) -> ScenarioResult:
    verdict = ScenarioResult(scenario.name, Timeline(), place=scenario.file)
    async with open_fleet(
        scenario.layout, state, log_level="debug", listener=verdict.timeline.on_event
    ) as fleet:
        stage = ScenarioContext(fleet, verdict.timeline)
        verdict.fired = stage.injector.fired
        if trace is not None:
            fleet.radio.meter_lines.taps[trace] = partial(
                TracedLine, report=partial(verdict.timeline.show, trace)
            )
        try:
            await fleet.run(_whole(stage, scenario, verdict))
        except Violation as breach:
            verdict.breach = breach
        except InputError:
            raise
        except Exception as error:
            # A crash is a finding like any other, to be replayed and shrunk.
            frame = traceback.extract_tb(error.__traceback__)[-1]
            verdict.breach = Violation(CRASH, f"{error!r} in {Path(frame.filename).name}:{frame.lineno}")
        verdict.breach = next(iter(stage.breaches), verdict.breach)
    return verdict


async def play_steps(
    stage: ScenarioContext, file: str, steps: Iterable[Step], on_step: Callable[[Step], None] = lambda _: None
) -> None:
    """Call it while the fleet's clock runs."""
    for step in steps:
        on_step(step)
        stage.timeline.note(None, f"step: {step.verb()}")
        try:
            await step.play(stage)
        except InputError as error:
            raise error.at(file, step.line) from None
        except EmcmError as error:
            raise Violation(EXPECTATION, str(error)) from None
        for checker in stage.checkers:
            await checker.between_steps()
        if stage.breaches:
            raise stage.breaches[0]


async def _whole(stage: ScenarioContext, scenario: Scenario, verdict: ScenarioResult) -> None:
    def on_step(step: Step) -> None:
        verdict.place = f"{scenario.file}:{step.line}"

    def on_event(event: Mapping[str, object]) -> None:
        verdict.attempts += event["event"] == "operation" and event["index"] == 0
        verdict.g3_polls += event["event"] == "polled"

    stage.timeline.listeners.append(on_event)
    await play_steps(stage, scenario.file, scenario.steps, on_step)
    for line, injection in stage.injections:
        if not injection.fired:
            verdict.place = f"{scenario.file}:{line}"
            raise Violation(EXPECTATION, "this fault never struck; correct it, or add `may_miss: true`")
    verdict.place = f"{scenario.file}, after healing"
    await _demand_an_ending(stage)
    stage.timeline.listeners.remove(on_event)
    await _send_an_ordinary_request(stage)
    for checker in stage.checkers:
        await checker.at_end()


async def _demand_an_ending(stage: ScenarioContext) -> None:
    fleet = stage.fleet
    stage.timeline.note(None, "healing")
    stage.injector.heal()
    _end_radio_loss(fleet)
    began_us = fleet.clock.now_us
    # A password that was on the line just then can still lock its endpoint.
    await fleet.advance(MINUTE)
    stage.injector.heal()
    while len(fleet.radio.endpoints) < len(fleet.radio.specs) and fleet.clock.now_us < began_us + PATIENCE_US:
        await fleet.advance(max(MINUTE, min(DAY, (fleet.clock.now_us - began_us) // 4)))
    for id_ in list((await fleet.controller_host.up()).campaigns.known):
        while (campaign := fleet.campaigns.known.get(id_)) and campaign.state in (RUNNING, HALTED):
            if campaign.state == HALTED:
                fleet.campaigns.resume(id_)
            await await_campaign(stage, id_, PATIENCE_US)
            if campaign.state == RUNNING:
                break
    for checker in stage.checkers:
        await checker.between_steps()
    # Silence is an outcome only if something was out of action for about that long.
    if limits.has_time_to_deliver(fleet.config, after_us=began_us - stage.timeline.start_us):
        for campaign_id, address, outcome in await fleet.store.read(
            f"SELECT campaign, endpoint, outcome FROM members WHERE outcome IN {DOUBTFUL}"
        ):
            raise Violation(
                RECOVERY, f"campaign {campaign_id} ended in {outcome}, though all was healed", address
            )


def _end_radio_loss(fleet: Fleet) -> None:
    """Heal the fleet file's own radio too, as nobody can promise an ending while frames are lost."""
    for cell in fleet.radio.cells:
        for channel in (cell.access_point.up, cell.access_point.down):
            channel.conditions = replace(channel.conditions, loss=0, corrupt=0)


async def _send_an_ordinary_request(stage: ScenarioContext) -> None:
    fleet = stage.fleet
    idle = [format_endpoint(a) for a in fleet.radio.specs if not fleet.controller.busy_with(a)]
    if not idle:
        return
    stage.timeline.note(None, "an ordinary request")
    id_ = await fleet.start_campaign("ordinary", _ORDINARY, ",".join(idle))
    await await_campaign(stage, id_, PATIENCE_US)
    for result in await reports.results(fleet.store, id_):
        if not _is_as_good_as_can_be(fleet, result):
            raise Violation(
                RECOVERY, f"an ordinary read of ST1 gave {result.outcome or result.state}", result.address
            )


def _is_as_good_as_can_be(fleet: Fleet, result: reports.MemberResult) -> bool:
    """Whether the ordinary request succeeded, or failed in a way that the fleet file accounts for."""
    if result.outcome in DOUBTFUL:
        return not limits.has_time_to_deliver(fleet.config)
    meter = fleet.radio.meter(result.address)
    if meter is not None and not limits.gives_identity(meter.profile):
        return result.outcome is not None
    return result.outcome == SUCCESS
