"""Steps that look at the readings and events that the controller has stored."""

import re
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

_Count = Annotated[int | None, between(0, 10**9)]
# At least none would always hold.
_Least = Annotated[int | None, between(1, 10**9)]


def _parse_quality(text: str) -> str:
    if not re.fullmatch(r"\d+\.\d+\.\d+", text):
        raise InputError(f"{quoted(text)} is not a quality code", "give one, like 1.4.16")
    return text


class _CountingStep(Step):
    """A step that counts stored records."""

    def _compare(
        self,
        context: ScenarioContext,
        what: str,
        count: int | None,
        least: int | None,
        found: int,
        address: int,
    ) -> None:
        """Check what was found against `count` and `least`. With neither, at least one has to be found."""
        if count is not None:
            context.expect(f"the number of {what}", count, found, address)
        if count is None and least is None:
            least = 1
        if least is not None and found < least:
            context.expect(f"the number of {what}", f"at least {least}", found, address)

    @staticmethod
    def _since_us(context: ScenarioContext, within_us: int | None) -> int:
        return 0 if within_us is None else max(0, context.fleet.clock.now_us - within_us)


class ExpectEvents(_CountingStep):
    """Count the stored events of one name, for each endpoint."""

    verb = "expect_events"
    name: Text = Field(alias="expect_events")
    to: Text = "all"
    state: Annotated[str, one_of("set", "clear")] | None = None
    within: Duration | None = None
    count: _Count = None
    at_least: _Least = None

    def prepare(self, source: StepSource) -> None:
        super().prepare(source)
        if not source.config.metering:
            raise InputError("no event is stored without metering", "put `metering: true` in the fleet")
        if self.count == 0:
            check_event_name(self.name)

    async def play(self, context: ScenarioContext) -> None:
        addresses = context.fleet.resolve(self.to)
        counts = dict.fromkeys(addresses, 0)
        for event in await queries.events(
            context.fleet.store, addresses, self._since_us(context, self.within)
        ):
            if event.name == self.name and self.state in (None, event.state):
                counts[event.endpoint] += event.detail.get("count", 1)
        for address, found in counts.items():
            self._compare(context, f"{self.name} events", self.count, self.at_least, found, address)


class ExpectReadings(_CountingStep):
    """Count the stored readings of one quantity, for each endpoint."""

    verb = "expect_readings"
    quantity: Text = Field(alias="expect_readings")
    to: Text = "all"
    kind: Annotated[str, one_of("register", "interval")] = "interval"
    tier: Annotated[int | None, between(0, 7)] = None
    quality: Annotated[str, typed(_parse_quality)] | None = None
    within: Duration | None = None
    count: _Count = None
    at_least: _Least = None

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
        async for readings in queries.readings(
            context.fleet.store, addresses, self._since_us(context, self.within)
        ):
            counts[readings[0].endpoint] = sum(
                (each.kind, each.quantity, each.tier) == wanted and self.quality in (None, *each.quality)
                for each in readings
            )
        for address, found in counts.items():
            self._compare(
                context, f"{self.kind} readings of {self.quantity}", self.count, self.at_least, found, address
            )

    def _is_for_g3(self, config: FleetConfig) -> bool:
        """Say whether `to` may name G3 endpoints. In a mixed fleet `all` means the ANSI ones, as in other
        steps.
        """
        return not config.specs or self.to.strip().lower() != ALL


STEPS = ExpectEvents, ExpectReadings
