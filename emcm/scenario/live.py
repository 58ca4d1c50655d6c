"""`fleetctl up --scenario`: a scenario's steps, played on a live fleet as its time passes.

No checker watches, and nothing is healed at the end. A step that fails ends the scenario, and the fleet goes
on. How far the scenario has got is not stored.
"""

from pathlib import Path

from emcm.fleet.config import FleetConfig
from emcm.kernel.errors import InputError
from emcm.runtime.commands import CallContext
from emcm.runtime.results import ScenarioStatus
from emcm.scenario.checkers import Violation
from emcm.scenario.context import ScenarioContext
from emcm.scenario.file import load_scenario
from emcm.scenario.play import play_steps
from emcm.scenario.steps import Step
from emcm.scenario.timeline import Timeline

_USE_SCENARIO_RUN = "remove it, or use `fleetctl scenario run`"


class LiveScenario:
    """One scenario for one live fleet. It is the `FleetScript` that `emcm.runtime.live` runs."""

    def __init__(self, path: Path, config: FleetConfig) -> None:
        """Read the file, for the fleet `config`. Raises InputError if it can't be played live."""
        self._scenario = scenario = load_scenario(path, config)
        if scenario.is_strict:
            cause = "`strict` needs the checkers, and a live fleet has none"
            raise InputError(cause, _USE_SCENARIO_RUN, file=scenario.file)
        for step in scenario.steps:
            if keys := step.keys_for_checkers:
                cause = f"`{keys[0]}` needs the checkers, and a live fleet has none"
                raise InputError(cause, _USE_SCENARIO_RUN).at(scenario.file, step.line)
        # Why it has failed, if it has.
        self.failure: str | None = None
        self._context: ScenarioContext | None = None
        self._steps_ended = 0

    async def play(self, live: CallContext) -> None:
        """Play the steps, with the faults and the rollouts that the fleet's commands use too."""
        scenario = self._scenario
        log = live.fleet.log
        self._context = ScenarioContext(live.fleet, Timeline(), checked=False, live=live)
        for step in scenario.steps:
            log.info("scenario step", step=self._describe(step))
            try:
                await play_steps(self._context, scenario.file, [step])
            except Violation as violation:
                self.failure = f"{scenario.file}:{step.line}: {violation.describe()}"
            except InputError as error:
                self.failure = str(error)
            if self.failure is not None:
                log.error("the scenario has failed, and the fleet goes on", cause=self.failure)
                return
            self._steps_ended += 1
        log.warning("the scenario has ended, and the fleet goes on", scenario=scenario.file)

    def status(self) -> ScenarioStatus:
        """Say how far it has got, for `fleetctl status`."""
        steps = self._scenario.steps
        status = ScenarioStatus(scenario=self._scenario.file, scenario_state="done")
        if self._steps_ended < len(steps):
            status["scenario_state"] = "running"
            status["scenario_step"] = self._describe(steps[self._steps_ended])
        if self.failure is not None:
            status["scenario_state"] = "failed"
            status["scenario_failure"] = self.failure
        injections = self._context.injections if self._context else []
        if lines := [line for line, injection in injections if not injection.fired]:
            status["scenario_faults_not_struck"] = lines
        return status

    def _describe(self, step: Step) -> str:
        """Describe the step that is under way."""
        return f"{self._steps_ended + 1} of {len(self._scenario.steps)}: {step.verb}, on line {step.line}"
