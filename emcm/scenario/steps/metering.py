"""Steps that ask things of endpoints, and that act on the meters' everyday life."""

from collections.abc import Sequence
from typing import Annotated, Any

from pydantic import Field

from emcm.controller.metering.order_form import OrderForm
from emcm.controller.metering.request_form import RequestForm
from emcm.controller.metering.requests import RequestReply
from emcm.formats.forms import Text, between, one_of
from emcm.kernel.clock import SECOND
from emcm.kernel.errors import InputError
from emcm.meter import metrology
from emcm.protocols.c1219.paths import locate
from emcm.protocols.pb import metering_pb2 as pb
from emcm.protocols.quantities import QUALITY_EVENTS
from emcm.runtime import metering_commands
from emcm.scenario.context import ScenarioContext
from emcm.scenario.steps import Step, StepSource
from emcm.scenario.steps.meters import meters

_STATUSES = tuple(name.lower() for name in pb.Status.keys())  # noqa: SIM118
_CODES = {name: code for code, name in QUALITY_EVENTS.items()}


class MeteringStep(Step):
    def prepare(self, setting: StepSource) -> None:
        super().prepare(setting)
        if not setting.layout.metering:
            raise InputError(f"`{self.verb()}` needs metering", "put `metering: true` in the fleet")


class SendRequest(MeteringStep, RequestForm):
    to: Text = "all"
    # What each reply must have. With none of these, the step goes on without waiting.
    status: Annotated[str, one_of(*_STATUSES)] | None = None
    says: Text | None = None
    readings: Annotated[int | None, between(0, 10_000)] = None

    @classmethod
    def verb(cls) -> str:
        return "request"

    def prepare(self, setting: StepSource) -> None:
        super().prepare(setting)
        self.build(setting.layout.zone, SECOND)
        if self.says is not None and not self.says.strip():
            raise InputError("`says` is empty, so any reply would do", "give some words, or remove it")

    @property
    def is_check(self) -> bool:
        return (self.status, self.says, self.readings) != (None, None, None)

    async def play(self, stage: ScenarioContext) -> None:
        fleet = stage.fleet
        await fleet.controller_host.up()
        addresses, request = fleet.resolve(self.to), self.build(fleet.config.zone, fleet.clock.now_us)
        if not self.is_check:
            metering_commands.check_request(fleet, addresses, request)
            metering_commands.hub_of(fleet).requests.start(
                addresses, request, lambda reply: self._note(stage, reply)
            )
            return
        for address, reply in (await metering_commands.ask(fleet, addresses, request)).items():
            text = self._note(stage, reply)
            stage.expect(
                f"the status ({reply.answer.reason or self.request})",
                (self.status or "ok").upper(),
                reply.status,
                address,
            )
            if self.says is not None and self.says not in text:
                stage.expect("in the reply", self.says, text, address)
            if self.readings is not None:
                stage.expect("the number of readings", self.readings, len(reply.readings), address)

    def _note(self, stage: ScenarioContext, reply: RequestReply) -> str:
        stage.timeline.note(reply.endpoint, f"{self.request}: {reply.status} {reply.answer.reason}".strip())
        return _in_words(reply.plain())


def _in_words(value: Any) -> str:
    if isinstance(value, dict):
        return " ".join(f"{key} {_in_words(item)}" for key, item in value.items())
    return " ".join(map(_in_words, value)) or "none" if isinstance(value, list) else str(value)


class SetOrder(MeteringStep):
    order: OrderForm
    to: Text = "all"

    async def play(self, stage: ScenarioContext) -> None:
        await stage.fleet.controller_host.up()
        await metering_commands.apply_order(stage.fleet, stage.fleet.resolve(self.to), self.order.order())


class Marry(MeteringStep):
    to: Text = Field(alias="marry")
    serial: Text | None = None

    async def play(self, stage: ScenarioContext) -> None:
        await stage.fleet.controller_host.up()
        for address in stage.fleet.resolve(self.to):
            metering_commands.hub_of(stage.fleet).boot.marry(address, self.serial)


class PressButton(Step):
    to: Text = Field(alias="press_button")

    async def play(self, stage: ScenarioContext) -> None:
        for address in stage.fleet.resolve(self.to):
            stage.fleet.radio.press_button(address)


class Disturb(Step):
    kind: Annotated[str, one_of(*_CODES)] = Field(alias="disturb")
    to: Text = "all"
    count: Annotated[int, between(1, 1000)] = 1

    async def play(self, stage: ScenarioContext) -> None:
        percent = {"sag": 80, "swell": 115}.get(self.kind, 100)
        for _, meter in meters(stage, self.to):
            for _ in range(self.count):
                meter.disturb(stage.fleet.clock.now_us, _CODES[self.kind], percent=percent)


class SetCounter(Step):
    """Set the meter's count of sags or swells, as if it had seen that many."""

    kind: Annotated[str, one_of("sag", "swell")] = Field(alias="set_counter")
    value: Annotated[int, between(0, 0xFFFF)]
    to: Text = "all"

    async def play(self, stage: ScenarioContext) -> None:
        for _, meter in meters(stage, self.to):
            life = metrology.catch_up(meter, stage.fleet.clock.now_us // SECOND)
            if life is None:
                raise InputError("this meter counts nothing", "use a profile that has live tables")
            if self.kind == "sag":
                life.sags = self.value
            else:
                life.swells = self.value
            metrology.save(meter)


class SetField(Step):
    """As the meter's own firmware would, so it also reaches tables that can't be written."""

    path: Text = Field(alias="set_field")
    value: Text
    to: Text = "all"

    async def play(self, stage: ScenarioContext) -> None:
        for _, meter in meters(stage, self.to):
            meter.read(23, stage.fleet.clock.now_us)  # up to now, the old value holds
            meter.set_field(self.path, locate(meter.setup.layouts, self.path)[1].parse(self.value))


class ExpectField(Step):
    path: Text = Field(alias="expect_field")
    value: Text
    to: Text = "all"

    async def play(self, stage: ScenarioContext) -> None:
        for address, meter in meters(stage, self.to):
            table, place = locate(meter.setup.layouts, self.path)
            found = place.decode(meter.read(table, stage.fleet.clock.now_us) or b"")
            stage.expect(self.path, place.parse(self.value), found, address)


STEPS: Sequence[type[Step]] = (
    SendRequest,
    SetOrder,
    Marry,
    PressButton,
    Disturb,
    SetCounter,
    SetField,
    ExpectField,
)
