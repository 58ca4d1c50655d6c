"""Steps that break things, and heal them."""

from typing import Annotated

from pydantic import Field

from emcm.fleet.faults.form import Fault
from emcm.formats.forms import Bool, Text, one_of
from emcm.scenario.context import ScenarioContext
from emcm.scenario.steps import Step


class Inject(Step, Fault):
    # A scenario whose fault never struck has not tested what it says.
    may_miss: Bool = False

    @classmethod
    def verb(cls) -> str:
        return "fault"

    async def play(self, stage: ScenarioContext) -> None:
        injection = stage.injector.inject(self)
        if not self.may_miss and self.chance and self.rate != 0:
            stage.injections.append((self.line, injection))


class Heal(Step):
    what: Annotated[str, one_of("all")] = Field(alias="heal")

    async def play(self, stage: ScenarioContext) -> None:
        stage.injector.heal()


class Unlock(Step):
    """Let endpoints send their passwords again, as `fleetctl endpoint unlock` does."""

    to: Text = Field(alias="unlock")

    async def play(self, stage: ScenarioContext) -> None:
        for address in stage.fleet.resolve(self.to):
            stage.injector.unlock(address)


STEPS = Inject, Heal, Unlock
