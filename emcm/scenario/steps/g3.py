"""Expectations about G3 endpoints."""

from typing import Annotated

from pydantic import Field

from emcm.fleet.g3 import waiting
from emcm.fleet.g3.report import no_network
from emcm.formats.forms import Duration, Text, one_of
from emcm.formats.values import format_duration
from emcm.kernel.clock import HOUR
from emcm.kernel.errors import InputError
from emcm.scenario.checkers import Violation
from emcm.scenario.context import EXPECTATION, ScenarioContext
from emcm.scenario.steps import Step, StepSource


class ExpectG3(Step):
    """Time passes until it holds."""

    what: Annotated[str, one_of("joined", "not_joined", "polled")] = Field(alias="expect_g3")
    to: Text = "all"
    within: Duration = 2 * HOUR

    def prepare(self, setting: StepSource) -> None:
        super().prepare(setting)
        if (plan := setting.layout.g3) is None:
            raise no_network()
        if not plan.by_address().keys() & set(plan.resolve(self.to, setting.layout.groups())):
            raise InputError("this expectation is for G3 endpoints", "name one with `to`")

    async def play(self, stage: ScenarioContext) -> None:
        network, since_us = stage.fleet.g3, stage.fleet.clock.now_us
        assert network is not None
        addresses = [a for a in network.plan.resolve(self.to, stage.fleet.groups) if a in network.sites]

        def failing() -> list[int]:
            if self.what == "polled":
                return waiting.unpolled(network, addresses, since_us)
            return [a for a in addresses if network.sites[a].is_joined != (self.what == "joined")]

        if not await waiting.until(network, lambda: not failing(), self.within):
            address, wanted = failing()[0], f"{self.what} within {format_duration(self.within)}"
            raise Violation(
                EXPECTATION, f"expected {wanted}, and it is {network.sites[address].state}", address
            )


STEPS = (ExpectG3,)
