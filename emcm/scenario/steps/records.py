"""Steps that look at the readings and events that the controller has stored."""

import re
from collections.abc import Mapping
from typing import Annotated

from pydantic import Field

from emcm.controller.metering import queries
from emcm.controller.targets import ALL
from emcm.fleet.config import FleetConfig
from emcm.formats.forms import Duration, Text, between, one_of, typed
from emcm.formats.values import quoted
from emcm.kernel.errors import InputError
from emcm.scenario.context import ScenarioContext
from emcm.scenario.steps import Step, StepSource
from emcm.scenario.steps.names import check_event_name, check_quantity_name


def _parse_quality(text: str) -> str:
    if not re.fullmatch(r"\d+\.\d+\.\d+", text):
        raise InputError(f"{quoted(text)} is not a quality code", "give one, like 1.4.16")
    return text


class _CountingStep(Step):
    """A step that counts each endpoint's stored records."""

    to: Text = "all"
    within: Duration | None = None
    count: Annotated[int | None, between(0, 10**9)] = None
    # At least none would always hold.
    at_least: Annotated[int | None, between(1, 10**9)] = None

    def _check_counts(self, context: ScenarioContext, what: str, counts: Mapping[int, int]) -> None:
        """Check each endpoint against `count` and `at_least`. With neither, it has to have at least one."""
        least = self.at_least
        if self.count is None and least is None:
            least = 1
        for address, found in counts.items():
            if self.count is not None:
                context.expect(f"the number of {what}", self.count, found, address)
            if least is not None and found < least:
                context.expect(f"the number of {what}", f"at least {least}", found, address)

    def _since_us(self, context: ScenarioContext) -> int:
        if self.within is None:
            return 0
        return max(0, context.fleet.clock.now_us - self.within)


class ExpectEvents(_CountingStep):
    """Count the stored events of one name, for each endpoint."""

    verb = "expect_events"
    name: Text = Field(alias="expect_events")
    state: Annotated[str, one_of("set", "clear")] | None = None

    def prepare(self, source: StepSource) -> None:
        super().prepare(source)
        if not source.config.metering:
            raise InputError("no event is stored without metering", "put `metering: true` in the fleet")
        if self.count == 0:
            check_event_name(self.name)

    async def play(self, context: ScenarioContext) -> None:
        addresses = context.fleet.resolve(self.to)
        counts = dict.fromkeys(addresses, 0)
        for event in await queries.events(context.fleet.store, addresses, self._since_us(context)):
            if event.name == self.name and self.state in (None, event.state):
                counts[event.endpoint] += event.detail.get("count", 1)
        self._check_counts(context, f"{self.name} events", counts)


class ExpectReadings(_CountingStep):
    """Count the stored readings of one quantity, for each endpoint."""

    verb = "expect_readings"
    quantity: Text = Field(alias="expect_readings")
    kind: Annotated[str, one_of("register", "interval")] = "interval"
    tier: Annotated[int | None, between(0, 7)] = None
    quality: Annotated[str, typed(_parse_quality)] | None = None

    def prepare(self, source: StepSource) -> None:
        super().prepare(source)
        if not source.config.metering and source.config.g3 is None:
            raise InputError("no reading is stored without metering", "put `metering: true` in the fleet")

    async def play(self, context: ScenarioContext) -> None:
        fleet = context.fleet
        wanted = (self.kind, self.quantity, self.tier)
        addresses = fleet.config.resolve(self.to, with_g3=self._is_for_g3(fleet.config))
        if self.count == 0 and fleet.config.g3 is None:
            metering = (await fleet.controller_host.up()).metering
            assert metering is not None
            check_quantity_name(self.quantity, metering)
        counts = dict.fromkeys(addresses, 0)
        async for readings in queries.readings(context.fleet.store, addresses, self._since_us(context)):
            counts[readings[0].endpoint] = sum(
                (each.kind, each.quantity, each.tier) == wanted and self.quality in (None, *each.quality)
                for each in readings
            )
        self._check_counts(context, f"{self.kind} readings of {self.quantity}", counts)

    def _is_for_g3(self, config: FleetConfig) -> bool:
        """Whether `to` may name G3 endpoints. In a mixed fleet, `all` means the ANSI ones, as elsewhere."""
        return not config.specs or self.to.strip().lower() != ALL


STEPS = ExpectEvents, ExpectReadings
