"""Steps that look at the readings and events that the controller has stored."""

from typing import Annotated

from pydantic import Field

from emcm.controller.metering import queries
from emcm.kernel.forms import Duration, Text, between, one_of
from emcm.lab.scenario.stage import Stage
from emcm.lab.scenario.steps import Step

_Count = Annotated[int | None, between(0, 10**9)]


class _Counting(Step):
    def _compare(
        self, stage: Stage, what: str, count: int | None, least: int | None, found: int, address: int
    ) -> None:
        if count is not None:
            stage.expect(f"the number of {what}", count, found, address)
        elif found < (least := 1 if least is None else least):
            stage.expect(f"the number of {what}", f"at least {least}", found, address)

    @staticmethod
    def _since_us(stage: Stage, within_us: int | None) -> int:
        return 0 if within_us is None else max(0, stage.fleet.clock.now_us - within_us)


class ExpectEvents(_Counting):
    name: Text = Field(alias="expect_events")
    to: Text = "all"
    state: Annotated[str, one_of("set", "clear")] | None = None
    within: Duration | None = None
    count: _Count = None
    at_least: _Count = None

    async def play(self, stage: Stage) -> None:
        addresses = stage.fleet.resolve(self.to)
        counts = dict.fromkeys(addresses, 0)
        for event in await queries.events(stage.fleet.store, addresses, self._since_us(stage, self.within)):
            if event.name == self.name and self.state in (None, event.state):
                counts[event.endpoint] += event.detail.get("count", 1)
        for address, found in counts.items():
            self._compare(stage, f"{self.name} events", self.count, self.at_least, found, address)


class ExpectReadings(_Counting):
    quantity: Text = Field(alias="expect_readings")
    to: Text = "all"
    kind: Annotated[str, one_of("register", "interval")] = "interval"
    tier: Annotated[int | None, between(0, 7)] = None
    quality: Text | None = None
    within: Duration | None = None
    count: _Count = None
    at_least: _Count = None

    async def play(self, stage: Stage) -> None:
        addresses, wanted = stage.fleet.resolve(self.to), (self.kind, self.quantity, self.tier)
        counts = dict.fromkeys(addresses, 0)
        async for own in queries.readings(stage.fleet.store, addresses, self._since_us(stage, self.within)):
            counts[own[0].endpoint] = sum(
                (each.kind, each.quantity, each.tier) == wanted and self.quality in (None, *each.quality)
                for each in own
            )
        for address, found in counts.items():
            self._compare(
                stage, f"{self.kind} readings of {self.quantity}", self.count, self.at_least, found, address
            )


STEPS = ExpectEvents, ExpectReadings
