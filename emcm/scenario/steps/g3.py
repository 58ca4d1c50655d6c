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
    """Wait until G3 endpoints have joined, have left or have been polled. Fail if that takes too long."""

    verb = "expect_g3"
    what: Annotated[str, one_of("joined", "not_joined", "polled")] = Field(alias="expect_g3")
    to: Text = "all"
    within: Duration = 2 * HOUR

    def prepare(self, source: StepSource) -> None:
        super().prepare(source)
        if (plan := source.config.g3) is None:
            raise no_network()
        if not plan.by_address().keys() & set(plan.resolve(self.to, source.config.groups())):
            raise InputError("this expectation is for G3 endpoints", "name one with `to`")

    async def play(self, context: ScenarioContext) -> None:
        network = context.fleet.g3
        since_us = context.fleet.clock.now_us
        assert network is not None
        named = network.config.resolve(self.to, context.fleet.groups)
        addresses = [address for address in named if address in network.endpoints]

        def failing() -> list[int]:
            if self.what == "polled":
                return waiting.unpolled(network, addresses, since_us)
            must_be_joined = self.what == "joined"
            return [each for each in addresses if network.endpoints[each].is_joined != must_be_joined]

        if not await waiting.until(network, lambda: not failing(), self.within):
            address = failing()[0]
            wanted = f"{self.what} within {format_duration(self.within)}"
            raise Violation(
                EXPECTATION, f"expected {wanted}, and it is {network.endpoints[address].state}", address
            )


STEPS = (ExpectG3,)
