"""Steps that break things, and heal them."""

from typing import Annotated

from pydantic import Field, PrivateAttr

from emcm.fleet.faults.choosing import choose_endpoints
from emcm.fleet.faults.form import Fault
from emcm.fleet.faults.needs import CannotShowError
from emcm.formats.forms import Bool, Text, one_of
from emcm.scenario.context import ScenarioContext
from emcm.scenario.steps import Step, StepSource


class Inject(Step, Fault):
    """Inject a fault."""

    verb = "fault"
    # A scenario whose fault never struck has not tested what it says.
    may_miss: Bool = False
    _can_be_shown: bool = PrivateAttr(True)

    def prepare(self, source: StepSource) -> None:
        super().prepare(source)
        config = source.config
        try:
            choose_endpoints(self, config, config.resolve(self.to, with_g3=True), config.g3_roster())
        except CannotShowError:
            if not self.may_miss:
                raise
            self._can_be_shown = False

    async def play(self, context: ScenarioContext) -> None:
        if not self._can_be_shown:
            return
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
