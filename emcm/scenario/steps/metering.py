"""Steps that send requests to endpoints, and steps that make things happen to their meters."""

from collections.abc import Sequence
from typing import Annotated, Any

from pydantic import Field

from emcm.controller.metering.order_form import OrderForm
from emcm.controller.metering.reply import RequestReply
from emcm.controller.metering.request_form import RequestForm
from emcm.formats.forms import Text, between, one_of
from emcm.kernel.clock import SECOND
from emcm.kernel.errors import InputError
from emcm.meter import metrology
from emcm.protocols.c1219.config import REGISTERS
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
    """A step that needs `metering: true`."""

    def prepare(self, source: StepSource) -> None:
        super().prepare(source)
        if not source.config.metering:
            raise InputError(f"`{self.verb}` needs metering", "put `metering: true` in the fleet")


class SendRequest(MeteringStep, RequestForm):
    """Send a request or a command to endpoints, and check their replies if asked to."""

    verb = "request"
    to: Text = "all"
    # What each reply must have. With none of these, the step goes on without waiting.
    status: Annotated[str, one_of(*_STATUSES)] | None = None
    says: Text | None = None
    readings: Annotated[int | None, between(0, 10_000)] = None

    def prepare(self, source: StepSource) -> None:
        super().prepare(source)
        self.build(source.config.zone, SECOND)
        if self.says is not None and not self.says.strip():
            raise InputError("`says` is empty, so any reply would do", "give some words, or remove it")

    @property
    def is_check(self) -> bool:
        return (self.status, self.says, self.readings) != (None, None, None)

    async def play(self, context: ScenarioContext) -> None:
        fleet = context.fleet
        await fleet.controller_host.up()
        addresses = fleet.resolve(self.to)
        request = self.build(fleet.config.zone, fleet.clock.now_us)
        if not self.is_check:
            operations = metering_commands.operations_of(fleet)
            operations.check_request(addresses, request)
            operations.service.requests.start(addresses, request, lambda reply: self._note(context, reply))
            return
        for address, reply in (await metering_commands.ask(fleet, addresses, request)).items():
            text = self._note(context, reply)
            context.expect(
                f"the status ({reply.answer.reason or self.request})",
                (self.status or "ok").upper(),
                reply.status,
                address,
            )
            if self.says is not None and self.says not in text:
                context.expect("in the reply", self.says, text, address)
            if self.readings is not None:
                context.expect("the number of readings", self.readings, len(reply.readings), address)

    def _note(self, context: ScenarioContext, reply: RequestReply) -> str:
        context.timeline.note(reply.endpoint, f"{self.request}: {reply.status} {reply.answer.reason}".strip())
        return _in_words(reply.to_json())


def _in_words(value: Any) -> str:
    """Flatten a reply's JSON into words, for `says` to search."""
    if isinstance(value, dict):
        return " ".join(f"{key} {_in_words(item)}" for key, item in value.items())
    if isinstance(value, list):
        return " ".join(map(_in_words, value)) or "none"
    return str(value)


class SetOrder(MeteringStep):
    """Give endpoints a data order."""

    verb = "order"
    order: OrderForm
    to: Text = "all"

    async def play(self, context: ScenarioContext) -> None:
        await context.fleet.controller_host.up()
        await metering_commands.apply_order(context.fleet, context.fleet.resolve(self.to), self.order.order())


class Marry(MeteringStep):
    """Marry endpoints to a serial number, or to the meter that each has now."""

    verb = "marry"
    to: Text = Field(alias="marry")
    serial: Text | None = None

    async def play(self, context: ScenarioContext) -> None:
        await context.fleet.controller_host.up()
        for address in context.fleet.resolve(self.to):
            metering_commands.operations_of(context.fleet).service.boot.marry(address, self.serial)


class PressButton(Step):
    """Press the meter's button, which closes its armed relays."""

    verb = "press_button"
    to: Text = Field(alias="press_button")

    async def play(self, context: ScenarioContext) -> None:
        for address in context.fleet.resolve(self.to):
            context.fleet.radio.press_button(address)


class Disturb(Step):
    """Make meters see a sag, a swell or another power quality event."""

    verb = "disturb"
    kind: Annotated[str, one_of(*_CODES)] = Field(alias="disturb")
    to: Text = "all"
    count: Annotated[int, between(1, 1000)] = 1

    async def play(self, context: ScenarioContext) -> None:
        percent = {"sag": 80, "swell": 115}.get(self.kind, 100)
        for _, meter in meters(context, self.to):
            for _ in range(self.count):
                meter.disturb(context.fleet.clock.now_us, _CODES[self.kind], percent=percent)


class SetCounter(Step):
    """Set the meter's count of sags or swells, as if it had seen that many."""

    verb = "set_counter"
    kind: Annotated[str, one_of("sag", "swell")] = Field(alias="set_counter")
    value: Annotated[int, between(0, 0xFFFF)]
    to: Text = "all"

    async def play(self, context: ScenarioContext) -> None:
        for _, meter in meters(context, self.to):
            counters = metrology.catch_up(meter, context.fleet.clock.now_us // SECOND)
            if counters is None:
                raise InputError("this meter counts nothing", "use a profile that has live tables")
            if self.kind == "sag":
                counters.sags = self.value
            else:
                counters.swells = self.value
            metrology.save(meter)


class SetField(Step):
    """Set a field as the meter's own firmware would, so also in a table that can't be written."""

    verb = "set_field"
    path: Text = Field(alias="set_field")
    value: Text
    to: Text = "all"

    async def play(self, context: ScenarioContext) -> None:
        for _, meter in meters(context, self.to):
            # A read brings the meter up to now, so that the old value holds for all that went before.
            meter.read(REGISTERS, context.fleet.clock.now_us)
            _, place = locate(meter.setup.layouts, self.path)
            meter.set_field(self.path, place.parse(self.value))


class ExpectField(Step):
    """Check a field of the meters' tables."""

    verb = "expect_field"
    path: Text = Field(alias="expect_field")
    value: Text
    to: Text = "all"

    async def play(self, context: ScenarioContext) -> None:
        for address, meter in meters(context, self.to):
            table, place = locate(meter.setup.layouts, self.path)
            found = place.decode(meter.read(table, context.fleet.clock.now_us) or b"")
            context.expect(self.path, place.parse(self.value), found, address)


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
