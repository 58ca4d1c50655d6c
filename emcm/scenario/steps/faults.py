"""Steps that break things, and heal them."""

from typing import Annotated

from pydantic import Field

from emcm.fleet.faults.form import Fault
from emcm.formats.forms import Bool, Text, one_of
from emcm.scenario.context import ScenarioContext
from emcm.scenario.steps import Step


class Inject(Step, Fault):
    """Inject a fault."""

    verb = "fault"
    # A scenario whose fault never struck has not tested what it says.
    may_miss: Bool = False

    async def play(self, context: ScenarioContext) -> None:
        injection = context.injector.inject(self)
        can_strike = self.chance and self.rate != 0
        if can_strike and not self.may_miss:
            context.injections.append((self.line, injection))


class Heal(Step):
    """End every fault."""

    verb = "heal"
    what: Annotated[str, one_of("all")] = Field(alias="heal")

    async def play(self, context: ScenarioContext) -> None:
        context.injector.heal()


class Unlock(Step):
    """Let endpoints send their passwords again, as `fleetctl endpoint unlock` does."""

    verb = "unlock"
    to: Text = Field(alias="unlock")

    async def play(self, context: ScenarioContext) -> None:
        for address in context.fleet.resolve(self.to):
            context.injector.unlock(address)


STEPS = Inject, Heal, Unlock
